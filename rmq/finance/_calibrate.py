"""Fitting a model to quotes."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.model import EulerModel
from rmq._errors import AccuracyWarning
from rmq._induction.error_control import Tolerance
from rmq._progress import progress_bar
from rmq._types import Array, Coefficient
from rmq.finance._book import checked_map, checked_tolerance, legs_of, valuation_of
from rmq.finance._bumps import ONE_SIDED, jacobian, lasting_timeline
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options, Valuation
from rmq.finance._misfit import PriceMisfit, VolatilityMisfit
from rmq.finance._parameters import Parameters

_MAX_EVALUATIONS = 10**6
_NEAR_ZERO, _UNIT_AT_ZERO = 1e-3, 0.1  # a start this small says nothing of a parameter's scale
# The relative gain and move at which a pass stops. Less would chase the prices' own errors.
_ROUGH_STOP, _FINE_STOP = (1e-2, 1e-3), (1e-4, 1e-6)
_NO_GRADIENT = 1e-14  # so that only a gradient of nothing stops the search
_RESIDUAL_SHARE = 0.03  # of the usual residual, to which the last pass needs its prices
_FLAT = 1e-4  # slopes under this share of the residuals cannot remove them


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of `calibrate`.

    Attributes
    ----------
    model : EulerModel
        The fitted model, of the class that was given.
    residuals : ndarray
        The model less the quotes, in price or in volatility, with no weights.
    x0 : float or ndarray
        The start, which has changed only if the start of a later factor was fitted.
    """

    model: EulerModel
    residuals: Array
    x0: float | Array


def calibrate(
    model: EulerModel,
    contracts: Contract | Iterable[Contract],
    prices: ArrayLike,
    *,
    x0: ArrayLike,
    parameters: Iterable[str],
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    weights: ArrayLike = 1.0,
    residuals: str = "price",
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_evaluations: int = 100,
    workers: Map | None = None,
    cash_dividends: Any = None,
    progress: bool = False,
) -> Calibration:
    """Fit named parameters by least squares, starting from `model`. The minimum is local.

    Parameters
    ----------
    model, contracts, x0, rate, atol, rtol, cash_dividends, progress
        As for `price`. The search prices no more finely than its residuals call for.
    prices : array_like
        One quote per contract.
    parameters, workers
        As for `sensitivities`.
    bounds : dict, optional
        ``(lower, upper)`` by name. Built-in models already keep to their valid ranges.
    weights : float or array_like
        Each residual is multiplied by its weight before it is squared.
    residuals : {"price", "volatility"}
        The second needs puts and calls. It is exact for Europeans, and of first order in the
        price for Americans.
    max_evaluations : int
        How often the book may be priced, not counting derivatives.

    Returns
    -------
    Calibration

    Warns
    -----
    AccuracyWarning
        If the search is cut short or stuck, or the final prices miss their tolerance.
    """
    book = as_book(contracts)
    setting = Setting.checked(model, x0, rate, cash_dividends, book)
    named, tolerance = Parameters(setting, parameters), checked_tolerance(atol, rtol, setting)
    quotes = np.atleast_1d(_checks.finite_array("prices", prices))
    scales = _checks.finite_array("weights", weights)
    if not book or quotes.shape != (len(book),) or scales.shape not in ((), quotes.shape):
        raise ValueError(
            f"prices and weights must hold one number for each of the {len(book)} contracts, "
            "and there must be some."
        )
    if np.any(scales < 0) or not scales.any():
        raise ValueError("weights must not be negative, and one must be positive.")
    budget = _checks.integer("max_evaluations", max_evaluations, 2, _MAX_EVALUATIONS)
    limits, mapper = _limits(named, bounds), checked_map(workers)
    misfit = PriceMisfit(quotes)
    if _checks.choice("residuals", residuals, ("price", "volatility")) == "volatility":
        misfit = VolatilityMisfit(quotes, book, setting)
    legs = legs_of(book, setting)
    with progress_bar(progress, "Calibrating", "pricing", None) as report:
        options = Options(timeline=lasting_timeline(named, legs), mapper=mapper)
        search = _Search(named, legs, misfit, scales, options, report)
        # Most of the way is covered with rough prices.
        fit = search.run(misfit.rough_tolerance(), limits, *_ROUGH_STOP, budget)
        fit = search.run(search.enough(tolerance), limits, *_FINE_STOP, budget - fit.nfev)
    if not fit.success:
        message = (
            "The fit was still improving after max_evaluations. Raise it, or start again from here."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif np.abs(fit.jac).max() < _FLAT * np.abs(fit.fun).max():
        message = "The prices do not move with parameters here, so this is no fit. Start elsewhere."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    fitted = named.setting_at(search.best)
    valuation = valuation_of(fitted, legs, tolerance)
    valuation.warn_if_short()
    start = fitted.x0 if fitted.x0.ndim else float(fitted.x0)
    return Calibration(fitted.model, misfit(valuation.values)[0], start)


class _Search:
    """SciPy's least squares, on variables that start at 1 and move in each parameter's own unit.

    Its first step is as long as the variables are large, so a start at 0 would never move.
    """

    def __init__(
        self,
        named: Parameters,
        legs: Legs,
        misfit: PriceMisfit,
        weights: Array,
        options: Options,
        report: Callable[[int], object] | None,
    ) -> None:
        self._named, self._legs, self._misfit, self._options = named, legs, misfit, options
        self._report, self.best = report, named.start
        self._units = np.where(np.abs(self.best) > _NEAR_ZERO, np.abs(self.best), _UNIT_AT_ZERO)
        self._priced: dict[bytes, Valuation] = {}
        self._tolerance = misfit.rough_tolerance()
        # The optimiser's tolerances are absolute in the residuals, so those are made of order 1.
        first = misfit(self._valuation(self.best).values)[0]
        self._weights = weights / (float(np.linalg.norm(weights * first)) or 1.0)

    def _valuation(self, at: Array) -> Valuation:
        if at.tobytes() not in self._priced:
            setting = self._named.setting_at(at)
            found = valuation_of(
                setting, self._legs, self._tolerance, self._options._replace(mapper=map)
            )
            self._priced = {**dict(list(self._priced.items())[-1:]), at.tobytes(): found}
            if self._report:
                self._report(1)
        return self._priced[at.tobytes()]

    def enough(self, asked: Tolerance) -> Tolerance:
        """Errors that are small beside the residuals hardly move the fit."""
        valuation = self._valuation(self.best)
        residuals, slopes = self._misfit(valuation.values)
        usual = math.sqrt(np.mean(np.square(self._weights * residuals)))
        needed = _RESIDUAL_SHARE * usual / np.maximum(self._weights * slopes, _checks.TINY)
        return Tolerance(np.maximum(needed, asked.absolute(valuation.scales)), asked.rtol)

    def run(
        self, tolerance: Tolerance, limits: Array, gain: float, move: float, budget: int
    ) -> Any:
        from scipy.optimize import least_squares  # slow to import

        if np.any(tolerance.atol != self._tolerance.atol):
            self._tolerance, self._priced = tolerance, {}
        origin = self.best

        def parameters(variables: Array) -> Array:
            return np.asarray((origin + self._units * (variables - 1)).clip(*limits))

        def residuals(variables: Array) -> Array:
            try:
                values = self._valuation(parameters(variables)).values
            except ValueError:  # the model refuses these values, so the step is shortened
                return np.full(self._legs.size, math.inf)
            return self._weights * self._misfit(values)[0]

        def slopes(variables: Array) -> Array:
            at = parameters(variables)
            valuation = self._valuation(at)
            factors = self._weights * self._misfit(valuation.values)[1]
            found = jacobian(valuation, self._named, at, self._options, ONE_SIDED)
            return np.asarray(factors[:, None] * found * self._units)

        lower, upper = 1 + (limits - origin) / self._units
        fit = least_squares(
            residuals,
            np.ones(len(origin)),
            slopes,
            (lower, upper),
            ftol=gain,
            xtol=move,
            gtol=_NO_GRADIENT,
            max_nfev=max(budget, 1),
        )
        self.best = parameters(fit.x)
        return fit


def _limits(named: Parameters, bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None) -> Array:
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping) or set(bounds) - set(named.names):
        raise ValueError(f"bounds must be a dict of (lower, upper) for some of {named.names}.")
    limits = named.declared_bounds()
    for name, start, where in zip(
        named.names, named.split(named.start), named.split(np.arange(len(named.start))), strict=True
    ):
        pair = bounds.get(name, (None, None))
        try:
            for row, tighter, given in zip(limits, (np.maximum, np.minimum), pair, strict=True):
                if given is not None:
                    row[where] = tighter(row[where], _checks.real_array("bounds", given))
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds[{name!r}] must be (lower, upper), each a number or of its shape."
            ) from None
        lower, upper = limits[:, where]
        if not np.all((lower <= start) & (start <= upper) & (lower < upper)):
            raise ValueError(
                f"bounds[{name!r}] must be a range that holds the model's value {start}."
            )
    return limits
