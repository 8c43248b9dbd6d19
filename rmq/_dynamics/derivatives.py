"""Derivatives of a scalar model's coefficients in the state."""

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.laws import differentiate, stencils
from rmq._types import Array


def derivatives(model: Coefficients, name: str, t: float, x: Array, step: Array) -> Array:
    """The first and second derivatives of "drift" or "diffusion", for steps of size `step`."""
    hook = f"{name}_derivatives"
    if _supplies(model.model, hook, name):
        return _supplied(model.model, hook, t, x)
    points = stencils(x, step, -np.inf if model.boundary is None else model.boundary.level)
    states = points.ravel()
    values = getattr(model, f"unchecked_{name}")(t, states)
    # The wide stencil may leave the model's domain, and is then not used.
    _checks.finite_at_states(name, values[: points[0].size], states, t)
    return differentiate(points, values)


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
