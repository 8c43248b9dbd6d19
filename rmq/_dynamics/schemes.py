"""One step of a scalar diffusion, as the law of a + b Z + c Z^2."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.derivatives import derivatives
from rmq._types import Array


class StepLaw(NamedTuple):
    """The next state from each source point. `c` is None if it is Gaussian."""

    a: Array
    b: Array
    c: Array | None

    @property
    def mean(self) -> Array:
        return self.a if self.c is None else self.a + self.c


Scheme = Callable[[Coefficients, float, float, Array], StepLaw]


def euler(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """Weak order 1. The paper's m_k and v_k are a and |b|."""
    return StepLaw(x + dt * model.drift(t, x), math.sqrt(dt) * model.diffusion(t, x), None)


def milstein(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """Weak order 1, strong order 1."""
    drift, sigma = model.drift(t, x), model.diffusion(t, x)
    slope, _ = derivatives(model, "diffusion", t, x, _size(dt, drift, sigma))
    c = 0.5 * dt * sigma * slope
    return _checked(StepLaw(x + dt * drift - c, math.sqrt(dt) * sigma, c), t, x)


def weak2(model: Coefficients, t: float, dt: float, x: Array) -> StepLaw:
    """The Ito-Taylor scheme of weak order 2.

    Reading the coefficients at the middle of the step supplies their time derivatives.
    """
    t += 0.5 * dt
    drift, sigma = model.drift(t, x), model.diffusion(t, x)
    size = _size(dt, drift, sigma)
    drift_slope, drift_curve = derivatives(model, "drift", t, x, size)
    sigma_slope, sigma_curve = derivatives(model, "diffusion", t, x, size)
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


def _size(dt: float, drift: Array, sigma: Array) -> Array:
    return math.sqrt(dt) * np.abs(sigma) + dt * np.abs(drift)
