"""Implied volatility."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.curve import Curve
from rmq._errors import AccuracyWarning
from rmq._progress import progress_bar
from rmq._types import Array
from rmq.finance._black_scholes import Vanillas
from rmq.finance._book import checked_map
from rmq.finance._contracts import American, Contract, as_book
from rmq.finance._engine.setting import checked_dividends
from rmq.finance._engine.valuation import Map, Options
from rmq.finance._volatility_search import ACCURACY, Market, search

_NAMED_IN_A_WARNING = 10
_WORK_ARRAYS = 20  # of the quotes' size, held at once
# Of the spot and strike, in a price that is mostly intrinsic. A smaller time value is none.
_PRICER_NOISE, _ROUNDING = 1e-8, 1e-11


class Implied(NamedTuple):
    volatilities: Array
    vegas: Array
    faults: dict[int, str]


def implied_volatility(
    contracts: Contract | Iterable[Contract],
    prices: ArrayLike,
    *,
    x0: ArrayLike,
    rate: ArrayLike | Curve,
    dividend: ArrayLike | Curve = 0,
    cash_dividends: Any = None,
    workers: Map | None = None,
    progress: bool = False,
) -> float | Array:
    """Find the Black-Scholes volatility at which each contract is worth its price.

    Parameters
    ----------
    contracts : contract or iterable of contracts
        European or American puts and calls.
    prices, x0, rate, dividend : float or array_like
        They broadcast against the contracts. `rate` and `dividend` may also be a `Curve`.
    cash_dividends, workers, progress
        As for `price`.

    Returns
    -------
    float or ndarray
        Exact for Europeans with no cash dividend, and else within 1e-4. NaN where there is none.

    Warns
    -----
    AccuracyWarning
        Once, naming the quotes that lie outside the no-arbitrage bounds or say too little
        about the volatility.
    """
    book = as_book(contracts)
    curves = [v if isinstance(v, Curve) else None for v in (rate, dividend)]
    market = Market(curves[0], curves[1], checked_dividends(cash_dividends, book))
    inputs = [
        np.arange(len(book)) if isinstance(contracts, Iterable) else np.array(0),
        _checks.real_array("prices", prices),
        *(
            _checks.finite_array(*named)
            for named in [
                ("x0", x0),
                ("rate", 0 if market.rate else rate),
                ("dividend", 0 if market.dividend else dividend),
            ]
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
    index, quotes, *terms = (np.broadcast_to(array, shape).ravel() for array in inputs)
    if np.any(terms[0] <= 0):
        raise ValueError("x0 must be positive for a Black-Scholes volatility.")
    vanillas = Vanillas(*Vanillas.terms(book)[:, index], *terms)
    with progress_bar(progress, "Inverting", "quote", len(quotes)) as report:
        options = Options(mapper=checked_map(workers), report=report)
        found = solve([book[k] for k in index.tolist()], vanillas, quotes, market, options)
    if found.faults:
        warnings.warn(describe(found.faults), AccuracyWarning, stacklevel=2)
    return found.volatilities.reshape(shape) if shape else float(found.volatilities[0])


def describe(faults: dict[int, str]) -> str:
    named = [f"quote {k} {fault}" for k, fault in sorted(faults.items())[:_NAMED_IN_A_WARNING]]
    others = f"; and {len(faults) - len(named)} more" if len(faults) > len(named) else ""
    return f"No reliable implied volatility for {len(faults)} quote(s): {'; '.join(named)}{others}."


def solve(
    book: Sequence[Contract],
    given: Vanillas,
    quotes: Array,
    market: Market,
    options: Options | None = None,
) -> Implied:
    """`given` holds the flat rates, where `market` has no curve in their place."""
    is_american = np.array([isinstance(contract, American) for contract in book], dtype=bool)
    with np.errstate(all="ignore"):
        vanillas = market.escrowed(given)
        # Early exercise is worthless unless waiting costs interest or dividends.
        gain = np.where(given.sign > 0, given.dividend, given.rate)
        loss = np.where(given.sign > 0, given.rate, given.dividend)
        is_flat = market == Market()
        is_early = is_american & ((gain > 0) | (loss < gain) | (not is_flat))
        floor, ceiling = vanillas.floor(), vanillas.ceiling()
        volatilities = vanillas.volatility(quotes - floor)
        vegas = vanillas.time_value(volatilities)[1]
        is_priced = is_early | (vanillas.spot != given.spot)
        now = given.floor(0 * given.maturity), given.ceiling(0 * given.maturity)
        early = given.american_bounds() if is_flat else np.maximum(now, [floor, ceiling])
        floor = np.where(is_early, early[0], floor)
        ceiling = np.where(is_priced, early[1], ceiling)
    rounding = np.where(is_early, _PRICER_NOISE, _ROUNDING) * (given.spot + np.abs(given.strike))
    rounding *= floor > 0
    is_clear = (floor + rounding < quotes) & (quotes < ceiling) & (given.maturity > 0)
    faults = {}
    for k in np.flatnonzero(~is_clear).tolist():
        faults[k] = f"({quotes[k]:.8g}) {_fault(quotes[k], floor[k], ceiling[k], rounding[k])}"
        volatilities[k] = math.nan
    options, members = options or Options(), np.flatnonzero(is_clear & is_priced)
    if options.report:
        options.report(len(book) - len(members))
    with np.errstate(all="ignore"):
        errors = np.where(is_clear, rounding / vegas, 0)
        if len(members):
            found = search(
                [book[k] for k in members.tolist()],
                given.take(members),
                market,
                quotes[members],
                volatilities[members],
                options,
            )
            volatilities[members], vegas[members], errors[members] = found
    for k in np.flatnonzero(errors > ACCURACY).tolist():
        fault = f"fixes the volatility only to within {errors[k]:.1g}"
        fault = "is given by no volatility" if math.isnan(volatilities[k]) else fault
        faults[k] = f"({quotes[k]:.8g}) {fault}"
    return Implied(volatilities, vegas, faults)


def _fault(quote: float, floor: float, ceiling: float, rounding: float) -> str:
    if math.isnan(quote):
        return "is missing"
    if quote < floor - rounding:
        return (
            f"is below the intrinsic value {floor:.8g}, the no-arbitrage lower bound, by "
            f"{floor - quote:.2g}"
        )
    if quote <= floor + rounding:
        return "equals the intrinsic value, which every small volatility gives"
    return (
        f"is not below the no-arbitrage upper bound {ceiling:.8g}"
        if quote >= ceiling
        else "has expired"
    )
