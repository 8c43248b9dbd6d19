"""Fitting a model to quotes."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.model import EulerModel
from rmq._errors import AccuracyWarning
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import RTOL, Tolerance, Valuation
from rmq.finance._misfit import PriceMisfit, VolatilityMisfit
from rmq.finance._parameters import Parameters
from rmq.finance._sensitivities import Map, checked_map, jacobian

_MAX_EVALUATIONS = 10**6
_NEAR_ZERO, _UNIT_AT_ZERO = 1e-3, 0.1  # a start this small says nothing of a parameter's scale
# The relative gain and move at which a pass stops. Less would chase the prices' own errors.
_ROUGH_STOP, _FINE_STOP = (1e-2, 1e-3), (1e-4, 1e-6)
_NO_GRADIENT = 1e-14  # so that only a gradient of nothing stops the search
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
        The start, which has changed only if "x0[1]" was fitted.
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
    rtol: float = RTOL,
    max_evaluations: int = 100,
    workers: Map | None = None,
) -> Calibration:
    """Fit named parameters by least squares, starting from `model`. The minimum is local.

    Parameters
    ----------
    model, contracts, x0, rate, atol, rtol
        As for `price`.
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
    from scipy.optimize import least_squares  # slow to import

    setting, book = Setting.checked(model, x0, rate), as_book(contracts)
    named, tolerance = Parameters(setting, parameters), Tolerance.checked(atol, rtol)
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
    best, rough = named.start, misfit.rough_tolerance()
    # The optimiser's tolerances are absolute in the residuals, so those are made of order 1.
    first = misfit(Valuation(setting, book, rough).results[0])[0]
    scales = scales / (float(np.linalg.norm(scales * first)) or 1.0)

    def weighted(at: Array, accuracy: Tolerance) -> Array:
        try:
            values = Valuation(named.setting_at(at), book, accuracy).results[0]
        except ValueError:  # the model refuses these values, so the step is shortened
            return np.full(len(book), math.inf)
        return scales * misfit(values)[0]

    def slopes(at: Array, accuracy: Tolerance) -> Array:
        valuation = Valuation(named.setting_at(at), book, Tolerance(math.inf, 0))
        factors = scales * misfit(valuation.results[0])[1]
        return factors[:, None] * jacobian(valuation, named, at, mapper, central=False)

    units = np.where(np.abs(best) > _NEAR_ZERO, np.abs(best), _UNIT_AT_ZERO)
    # Most of the way is covered with rough prices.
    for accuracy, gain, move in [(rough, *_ROUGH_STOP), (tolerance, *_FINE_STOP)]:
        fit = least_squares(
            weighted,
            best,
            slopes,
            (limits[0], limits[1]),
            x_scale=units,
            ftol=gain,
            xtol=move,
            gtol=_NO_GRADIENT,
            max_nfev=max(budget, 1),
            args=(accuracy,),
        )
        best, budget = fit.x, budget - fit.nfev
    if not fit.success:
        message = (
            "The fit was still improving after max_evaluations. Raise it, or start again from here."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif np.abs(np.asarray(fit.jac) * units).max() < _FLAT * np.abs(fit.fun).max():
        message = "The prices do not move with parameters here, so this is no fit. Start elsewhere."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    fitted = named.setting_at(best)
    valuation = Valuation(fitted, book, tolerance)
    valuation.warn_if_short()
    start = fitted.x0 if fitted.x0.ndim else float(fitted.x0)
    return Calibration(fitted.model, misfit(valuation.results[0])[0], start)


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
