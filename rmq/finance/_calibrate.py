"""Fitting a model to quotes."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.model import EulerModel
from rmq._errors import AccuracyWarning
from rmq._progress import progress_bar
from rmq._types import Array, Coefficient
from rmq.finance._book import checked_map, checked_tolerance, legs_of, valuation_of
from rmq.finance._bumps import lasting_timeline
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options
from rmq.finance._misfit import PriceMisfit, VolatilityMisfit
from rmq.finance._parameters import Parameters
from rmq.finance._search import Search

_MAX_EVALUATIONS = 10**6
# The relative gain and move at which a pass stops. Less would chase the prices' own errors.
_ROUGH_STOP, _FINE_STOP = (1e-2, 1e-3), (1e-4, 1e-6)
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
        If the search is cut short, stuck, or stopped by a model that refuses better values; or if
        the final prices miss their tolerance.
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
        search = Search(named, legs, misfit, scales, options, report)
        # Most of the way is covered with rough prices.
        fit = search.run(misfit.rough_tolerance(), limits, *_ROUGH_STOP, budget)
        fit = search.run(search.enough(tolerance), limits, *_FINE_STOP, budget - fit.nfev)
    if not fit.success:
        message = (
            "The fit was still improving after max_evaluations. Raise it, or start again from here."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif search.obstacle:
        message = (
            f"The fit stopped at the edge of the values that the model accepts: {search.obstacle} "
            "A better one may lie along that edge. Give it as bounds, or start elsewhere."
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
