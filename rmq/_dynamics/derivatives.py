"""Derivatives of a scalar model's coefficients in the state."""

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._types import Array

# Of the two stencils, in steps. A narrower first one has less bias, and more rounding.
_WIDTHS = np.array([[1e-3], [1.0]])
_ROOM = np.array([[0.1], [0.5]])  # their most, over the distance to a boundary, which is singular
_LEAST_GAP = 1e-13  # of the state, so that the points differ
_DISAGREEMENT = 0.5  # of the stencils that marks a kink; less would also mark smooth, bent ones


def differences(points: Array, values: Array) -> tuple[Array, Array]:
    """First and second derivatives at the middle of three rows of points."""
    left, right = points[1] - points[0], points[2] - points[1]
    before, after = (values[1] - values[0]) / left, (values[2] - values[1]) / right
    width = left + right
    return (before * right + after * left) / width, 2 * (after - before) / width


def derivatives(model: Coefficients, name: str, t: float, x: Array, step: Array) -> Array:
    """The first and second derivatives of "drift" or "diffusion", for steps of size `step`."""
    hook = f"{name}_derivatives"
    if _supplies(model.model, hook, name):
        return _supplied(model.model, hook, t, x)
    gaps, floor = _WIDTHS * step, -np.inf
    if model.boundary is not None:
        floor = model.boundary.level
        gaps = np.where(x > floor, np.minimum(gaps, _ROOM * (x - floor)), gaps)
    gaps = np.maximum(gaps, _LEAST_GAP * np.abs(x) + _checks.TINY)
    points = np.maximum(x - gaps, floor) + np.multiply.outer([0.0, 1.0, 2.0], gaps)
    values = getattr(model, f"unchecked_{name}")(t, points.ravel()).reshape(points.shape)
    _checks.finite_at_states(name, values[:, 0].ravel(), points[:, 0].ravel(), t)
    narrow, wide = np.swapaxes(differences(points, values), 0, 1)
    # At a kink or a jump the narrow stencil sees a spike, and beside one it sees nothing. What the
    # step feels there is the wide one's.
    return np.asarray(np.where(np.abs(narrow - wide) > _DISAGREEMENT * np.abs(wide), wide, narrow))


def _supplied(model: object, hook: str, t: float, x: Array) -> Array:
    pair = getattr(model, hook)(t, x.copy())
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{hook} must return a pair: the first and second derivatives in x.")
    parts = (_checks.one_per_state(hook, _checks.real_array(hook, p), x, x.shape) for p in pair)
    return np.array([_checks.finite_at_states(hook, part, x, t) for part in parts])


def _supplies(model: object, hook: str, coefficient: str) -> bool:
    """Whether `hook` was written for this coefficient, and not for one it overrides."""
    for owner in (model, *type(model).__mro__):
        names = getattr(owner, "__dict__", {})
        if hook in names or coefficient in names:
            return hook in names
    return False
