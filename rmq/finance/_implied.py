"""Implied volatility."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._errors import AccuracyWarning
from rmq._types import Array
from rmq.finance._black_scholes import Vanillas
from rmq.finance._contracts import American, Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Tolerance, Valuation
from rmq.models import BlackScholes

_AMERICAN_ACCURACY = 1e-4
_MAX_DEVIATION = 8.0  # beyond it an American is at its upper bound
_NAMED_IN_A_WARNING = 10
_WORK_ARRAYS = 20  # of the quotes' size, held at once
_PRICER_NOISE, _ROUNDING = 1e-8, 4e-16  # of the spot and strike; a smaller time value is none
_MAX_ITERATIONS = 40  # enough for bisection alone
_BUMP = 1e-3  # of sigma, for vega
_SURE = 2  # a miss of this many errors has a known sign
_PRICE_SHARE = 0.4  # of the accuracy, left to the last price; the rest is for Newton's last step
_LAST_STEP, _LAST_SHARE = 5e-4, 2e-3  # a step this small, and this share of sigma, needs no check
# Looser prices are quicker, and need more iterations.
_FIRST_ACCURACY, _FIRST_ATOL = 1e-3, 1e-4  # in volatility; with no vega, of the spot
_TIGHTENING, _MAX_MISS = 0.02, 10  # the next atol over the miss, which counts up to ten atol
_LEAST_ATOL = 1e-9  # of the spot; the pricer's noise


class Implied(NamedTuple):
    volatilities: Array
    vegas: Array
    faults: dict[int, str]


def implied_volatility(
    contracts: Contract | Iterable[Contract],
    prices: ArrayLike,
    *,
    x0: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike = 0,
) -> float | Array:
    """Find the Black-Scholes volatility at which each contract is worth its price.

    Parameters
    ----------
    contracts : contract or iterable of contracts
        European or American puts and calls.
    prices, x0, rate, dividend : float or array_like
        They broadcast against the contracts.

    Returns
    -------
    float or ndarray
        Exact for Europeans, and within 1e-4 for Americans. NaN where there is none.

    Warns
    -----
    AccuracyWarning
        Once, naming the quotes that lie outside the no-arbitrage bounds or say too little
        about the volatility.
    """
    book = as_book(contracts)
    inputs = [
        np.arange(len(book)) if isinstance(contracts, Iterable) else np.array(0),
        _checks.real_array("prices", prices),
        *(
            _checks.finite_array(*named)
            for named in [("x0", x0), ("rate", rate), ("dividend", dividend)]
        ),
    ]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in inputs))
    except ValueError:
        raise ValueError(
            f"prices, x0, rate and dividend must each be one number, or one for each of the "
            f"{len(book)} contracts."
        ) from None
    _checks.entries("The volatilities", _WORK_ARRAYS * math.prod(shape), "pass fewer prices")
    index, quotes, *market = (np.broadcast_to(array, shape).ravel() for array in inputs)
    if np.any(market[0] <= 0):
        raise ValueError("x0 must be positive for a Black-Scholes volatility.")
    vanillas = Vanillas(*Vanillas.terms(book)[:, index], *market)
    found = solve([book[k] for k in index.tolist()], vanillas, quotes)
    if found.faults:
        warnings.warn(describe(found.faults), AccuracyWarning, stacklevel=2)
    return found.volatilities.reshape(shape) if shape else float(found.volatilities[0])


def describe(faults: dict[int, str]) -> str:
    named = [f"quote {k} {fault}" for k, fault in sorted(faults.items())[:_NAMED_IN_A_WARNING]]
    others = f"; and {len(faults) - len(named)} more" if len(faults) > len(named) else ""
    return f"No reliable implied volatility for {len(faults)} quote(s): {'; '.join(named)}{others}."


def solve(book: Sequence[Contract], vanillas: Vanillas, quotes: Array) -> Implied:
    with np.errstate(all="ignore"):
        # Early exercise is worthless unless waiting costs interest or dividends.
        gain = np.where(vanillas.sign > 0, vanillas.dividend, vanillas.rate)
        loss = np.where(vanillas.sign > 0, vanillas.rate, vanillas.dividend)
        is_early = np.array([isinstance(contract, American) for contract in book], dtype=bool)
        is_early &= (gain > 0) | (loss < gain)
        floor, ceiling = np.where(
            is_early, vanillas.american_bounds(), [vanillas.floor(), vanillas.ceiling()]
        )
        volatilities = vanillas.volatility(quotes - vanillas.floor())
        vegas = vanillas.time_value(volatilities)[1]
    # An American that is worth its payoff to within a pricer's noise is in the exercise region.
    rounding = (
        np.where(is_early, _PRICER_NOISE, _ROUNDING)
        * (vanillas.spot + np.abs(vanillas.strike))
        * (floor > 0)
    )
    is_clear = (floor + rounding < quotes) & (quotes < ceiling) & (vanillas.maturity > 0)
    faults = {}
    for k in np.flatnonzero(~is_clear).tolist():
        faults[k] = f"({quotes[k]:.8g}) {_fault(quotes[k], floor[k], ceiling[k], rounding[k])}"
        volatilities[k] = math.nan
    for k in np.flatnonzero(is_clear & is_early).tolist():
        model = BlackScholes(rate=vanillas.rate[k], sigma=0, dividend=vanillas.dividend[k])
        search = _AmericanSearch(book[k], model, vanillas.spot[k], vanillas.maturity[k])
        volatilities[k], vegas[k], error = search.solve(quotes[k], volatilities[k], vegas[k])
        if not error <= _AMERICAN_ACCURACY:
            faults[k] = f"({quotes[k]:.8g}) fixes the volatility only to within {error:.1g}"
    return Implied(volatilities, vegas, faults)


def _fault(quote: float, floor: float, ceiling: float, rounding: float) -> str:
    if math.isnan(quote):
        return "is missing"
    if quote < floor - rounding:
        return f"is below the intrinsic value {floor:.8g}, the no-arbitrage lower bound"
    if quote <= floor + rounding:
        return "equals the intrinsic value, which every small volatility gives"
    return (
        f"is not below the no-arbitrage upper bound {ceiling:.8g}"
        if quote >= ceiling
        else "has expired"
    )


class _AmericanSearch(NamedTuple):
    contract: Contract
    model: BlackScholes
    spot: float
    maturity: float

    def _setting(self, sigma: float) -> Setting:
        model = BlackScholes(rate=self.model.rate, sigma=sigma, dividend=self.model.dividend)
        return Setting(model, np.array(self.spot), None)

    def solve(self, quote: float, sigma: float, vega: float) -> tuple[float, float, float]:
        """Newton's method from the European volatility, which is an upper bound.

        Prices are only as accurate as the next step needs. Returns sigma, vega and the error.
        """
        low, high = 0.0, _MAX_DEVIATION / math.sqrt(self.maturity)
        sigma, atol = (
            min(sigma, 0.5 * high),
            _FIRST_ACCURACY * vega if vega > 0 else _FIRST_ATOL * self.spot,
        )
        for _ in range(_MAX_ITERATIONS):
            valuation = Valuation(self._setting(sigma), [self.contract], Tolerance(atol, 0))
            miss, error = valuation.results[0, 0] - quote, valuation.errors[0]
            vega = (valuation.repeat(self._setting((1 + _BUMP) * sigma))[0] - quote - miss) / (
                _BUMP * sigma
            )
            if abs(miss) > _SURE * error:
                low, high = (low, sigma) if miss > 0 else (sigma, high)
            step, needed = (
                (-miss / vega, _PRICE_SHARE * _AMERICAN_ACCURACY * vega)
                if vega > 0
                else (math.inf, 0)
            )
            is_finest = error <= needed or error > atol
            if is_finest and (
                abs(step) < min(_LAST_STEP, _LAST_SHARE * sigma) or abs(miss) <= _SURE * error
            ):
                return (
                    (sigma + step, vega, error / vega)
                    if low < sigma + step < high
                    else (sigma, vega, high - low)
                )
            if high - low < 0.5 * _AMERICAN_ACCURACY:
                break
            atol = max(
                needed, _TIGHTENING * min(abs(miss), _MAX_MISS * atol), _LEAST_ATOL * self.spot
            )
            sigma = sigma + step if low < sigma + step < high else 0.5 * (low + high)
        is_bracketed = high < _MAX_DEVIATION / math.sqrt(self.maturity)
        return (
            (0.5 * (low + high), vega, high - low) if is_bracketed else (math.nan, vega, math.inf)
        )
