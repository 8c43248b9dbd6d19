"""One step of a scalar diffusion, as the law of a + b Z + c Z^2."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._types import Array


class StepLaw(NamedTuple):
    """The next state from each source point. `c` is None if it is Gaussian."""

    a: Array
    b: Array
    c: Array | None


Scheme = Callable[[Coefficients, float, float, Array], StepLaw]


def euler(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """Weak order 1. The paper's m_k and v_k are a and |b|."""
    return StepLaw(x + dt * model.drift(t, x), math.sqrt(dt) * model.diffusion(t, x), None)


def milstein(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """Weak order 1, strong order 1."""
    drift, sigma = model.drift(t, x), model.diffusion(t, x)
    slope, _ = _derivatives(model, "diffusion", t, x, _stencil(model, dt, x, drift, sigma))
    c = 0.5 * dt * sigma * slope
    return _checked(StepLaw(x + dt * drift - c, math.sqrt(dt) * sigma, c), t, x)


def weak2(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """The Ito-Taylor scheme of weak order 2.

    Reading the coefficients at the middle of the step supplies their time derivatives.
    """
    t += 0.5 * dt
    drift, sigma = model.drift(t, x), model.diffusion(t, x)
    stencil = _stencil(model, dt, x, drift, sigma)
    drift_slope, drift_curve = _derivatives(model, "drift", t, x, stencil)
    sigma_slope, sigma_curve = _derivatives(model, "diffusion", t, x, stencil)
    half_variance = 0.5 * sigma**2
    mean = x + dt * drift + 0.5 * dt**2 * (drift * drift_slope + half_variance * drift_curve)
    change = 0.5 * dt * (sigma * drift_slope + drift * sigma_slope + half_variance * sigma_curve)
    # The expansion diverges where sigma has a root like sqrt(x); elsewhere this is idle.
    change = np.clip(change, -np.abs(sigma), np.abs(sigma))
    c = 0.5 * dt * sigma * sigma_slope
    return _checked(StepLaw(mean - c, math.sqrt(dt) * (sigma + change), c), t, x)


SCHEMES: dict[str, Scheme] = {"euler": euler, "milstein": milstein, "weak2": weak2}


def _checked(law: StepLaw, t: float, x: Array) -> StepLaw:
    _checks.finite_at_states("The scheme", np.abs(law.a) + np.abs(law.b), x, t)
    return law if np.any(law.c) else law._replace(c=None)


def _stencil(model: Coefficients, dt: float, x: Array, drift: Array, sigma: Array) -> Array:
    """Three points about each state, close on the scale of its step."""
    gap = 1e-3 * (math.sqrt(dt) * np.abs(sigma) + dt * np.abs(drift))
    if model.boundary is not None:
        room = x - model.boundary.level
        gap = np.where(room > 0, np.minimum(gap, 0.1 * room), gap)
    gap = np.maximum(gap, 1e-13 * np.abs(x) + 1e-150)
    left = x - gap if model.boundary is None else np.maximum(x - gap, model.boundary.level)
    return left + np.outer([0.0, 1.0, 2.0], gap)


def differences(points: Array, values: Array) -> tuple[Array, Array]:
    """First and second derivatives at the middle of three rows of points."""
    left, right = points[1] - points[0], points[2] - points[1]
    before, after = (values[1] - values[0]) / left, (values[2] - values[1]) / right
    width = left + right
    return (before * right + after * left) / width, 2 * (after - before) / width


def _derivatives(
    model: Coefficients, name: str, t: float, x: Array, stencil: Array
) -> tuple[Array, Array]:
    hook = f"{name}_derivatives"
    if not _supplies(model.model, hook, name):
        values = getattr(model, name)(t, stencil.ravel())
        return differences(stencil, values.reshape(stencil.shape))
    supplied = getattr(model.model, hook)(t, x.copy())
    if not isinstance(supplied, tuple | list) or len(supplied) != 2:
        raise TypeError(f"{hook} must return a pair: the first and second derivatives in x.")
    first, second = (
        _checks.finite_at_states(
            hook, _checks.one_per_state(hook, _checks.real_array(hook, part), x, x.shape), x, t
        )
        for part in supplied
    )
    return first, second


def _supplies(model: object, hook: str, coefficient: str) -> bool:
    """Whether `hook` was written for this coefficient, and not for one it overrides."""
    for owner in (model, *type(model).__mro__):
        names = getattr(owner, "__dict__", {})
        if hook in names or coefficient in names:
            return hook in names
    return False
