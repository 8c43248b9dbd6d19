"""Derivatives of prices in a model's parameters."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rmq._dynamics.model import EulerModel
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import RTOL, Tolerance, Valuation
from rmq.finance._parameters import Parameters

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
# A larger bump has more curvature in it, and a smaller one more rounding.
_BUMP = {True: 1e-3, False: 1e-4}  # of the parameter, for central and one-sided differences
_LARGEST_BUMP = 0.01  # of the parameter
_LEAST_BUMP, _BUMP_AT_ZERO = 1e-6, 1e-4  # absolute
_LEAST_SIZE = 0.01  # of its start, for a parameter that a fit takes toward zero


def sensitivities(
    model: EulerModel,
    contracts: Contract | Iterable[Contract],
    *,
    x0: ArrayLike,
    parameters: Iterable[str] = ("sigma", "rate"),
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float = RTOL,
    workers: Map | None = None,
) -> dict[str, float | Array]:
    """Differentiate prices in named parameters.

    Each is bumped both ways, and priced on the grids and steps that met the tolerance for the
    model itself, so the differences are smooth.

    Parameters
    ----------
    model, contracts, x0, rate, atol, rtol
        As for `price`. The tolerance is on the prices.
    parameters : list of str
        Fields of the model, which may hold arrays; "a.b" reaches into a field. "rate" moves the
        discount too unless `rate` is given, and is `rate` itself if the model has no such
        field. "x0[1]" is the start of a second factor.
    workers : callable, optional
        A ``map`` to run the bumps with, such as ``pool.map``.

    Returns
    -------
    dict
        For each name, a float or an array: the book's axis, and then the parameter's.
    """
    setting = Setting.checked(model, x0, rate)
    named, mapper = Parameters(setting, parameters), checked_map(workers)
    valuation = Valuation(setting, as_book(contracts), Tolerance.checked(atol, rtol))
    valuation.warn_if_short()
    slopes = jacobian(valuation, named, named.start, mapper, central=True)
    parts = named.split(slopes if isinstance(contracts, Iterable) else slopes[0])
    return {
        n: part if part.ndim else float(part) for n, part in zip(named.names, parts, strict=True)
    }


def checked_map(workers: Map | None) -> Map:
    if workers is not None and not callable(workers):
        raise TypeError(f"workers must be a map-like callable such as pool.map, not {workers!r}.")
    return workers or map


def jacobian(
    valuation: Valuation, named: Parameters, at: Array, mapper: Map, central: bool
) -> Array:
    """The derivative of each price, a row, in each value of the parameters."""
    settings, rules = [named.setting_at(at)], []
    for k, value in enumerate(at.tolist()):
        size = max(abs(value), _LEAST_SIZE * abs(named.start[k]))
        bump = max(_BUMP[central] * size, min(_LARGEST_BUMP * size, _LEAST_BUMP)) or _BUMP_AT_ZERO
        bumped, weights = _bumps(named, at, bump * np.eye(1, len(at), k)[0], central)
        rules.append((slice(len(settings), len(settings) + len(bumped)), np.array(weights) / bump))
        settings += bumped
    # Dask's own map returns futures.
    results = [
        r.result() if hasattr(r, "result") else r for r in mapper(valuation.repeat, settings)
    ]
    changes = np.array(results) - results[0]
    return np.column_stack([weights @ changes[rows] for rows, weights in rules])


def _bumps(
    named: Parameters, at: Array, step: Array, central: bool
) -> tuple[list[Setting], list[float]]:
    """The settings and weights of the first difference formula that the model accepts."""
    formulas = [{1: 1.0}, {-1: -1.0}]
    if central:
        formulas = [{1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5}, {-1: -2.0, -2: 0.5}]
    for formula in formulas:
        try:
            return [named.setting_at(at + k * step) for k in formula], list(formula.values())
        except ValueError as error:
            refusal = error
    raise ValueError(f"The model refuses a small change in parameters: {refusal}") from refusal
