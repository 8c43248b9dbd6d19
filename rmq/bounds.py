"""The paper's error bounds. Errors are root mean squares, against the Euler scheme."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.times import time_grid
from rmq._trees.tree import QuantizationTree
from rmq._types import Array

__all__ = [
    "brownian_coefficients",
    "error_bound",
    "lipschitz_cubature_bound",
    "smooth_cubature_bound",
    "theorem_coefficients",
]


def theorem_coefficients(
    x0: ArrayLike,
    horizon: float,
    steps: int,
    *,
    drift_lipschitz: float,
    diffusion_lipschitz: float,
    growth: float,
    p: float = 3.0,
    noises: int = 1,
) -> Array:
    """Return a_1 to a_n of the main theorem, for `rmq.optimal_sizes`.

    The error at the horizon is at most a universal constant times the sum of a_l N_l^(-1/d).

    Parameters
    ----------
    x0, horizon, steps
        As for ``build``.
    drift_lipschitz, diffusion_lipschitz : float
        [b]_Lip and [sigma]_Lip.
    growth : float
        L, such that the drift and the diffusion are at most ``L (1 + |x|)`` in size.
    p : float
        The order of the moment, in (2, 3].
    noises : int
        The number q of Brownian motions.
    """
    times = time_grid(horizon, steps)
    t, dt = times[1:], times[1]
    rate = _propagation_rate(drift_lipschitz, diffusion_lipschitz)
    growth, p = _checks.number("growth", growth, 0), _checks.number("p", p)
    if not 2 < p <= 3:
        raise ValueError(f"p must be above 2 and at most 3, not {p}.")
    q = _checks.integer("noises", noises, 1, _checks.MAX_DIMENSION)
    normal_moment = 2 ** (p / 2) * math.gamma((q + p) / 2) / math.gamma(q / 2)
    kappa = (p - 1) * (p - 2) / 2 + 2 * p * growth
    big_k = 2 ** (p - 1) * growth**p * (1 + p + dt ** (p / 2 - 1)) * normal_moment
    total, start = kappa + big_k, np.linalg.norm(_checks.finite_array("x0", x0))
    with np.errstate(all="ignore"):
        inflow = (np.exp(kappa * dt) * growth + big_k) / total * -np.expm1(-total * t)
        result: Array = np.exp(rate * (t[-1] - t) + total * t / p) * (start**p + inflow) ** (1 / p)
    if not _checks.is_moderate(result):
        raise ValueError("The coefficients overflow; growth or horizon is too large for the bound.")
    return result


def brownian_coefficients(horizon: float, steps: int) -> Array:
    """Return the paper's sharper a_1 to a_n for a Brownian motion that starts at 0."""
    times = time_grid(_checks.number("horizon", horizon, 0, 300), steps)
    factor = math.sqrt(2 / math.pi) * (4 + math.sqrt(times[1]))
    return np.cbrt(factor * np.expm1(2 * times[1:]))


def error_bound(
    tree: QuantizationTree, *, drift_lipschitz: float, diffusion_lipschitz: float
) -> Array:
    """Bound the distance between the Euler scheme and its tree, at each time.

    The bound at t_k is the sum over l <= k of exp(C (t_k - t_l)) sqrt(D_l), where
    C = [b]_Lip + [sigma]_Lip^2 / 2. It is for the Euler scheme with no boundary.
    """
    if not isinstance(tree, QuantizationTree):
        raise TypeError(f"tree must be a QuantizationTree, not {tree!r}.")
    rate = _propagation_rate(drift_lipschitz, diffusion_lipschitz)
    bound = np.sqrt(tree.distortions)
    with np.errstate(over="ignore"):
        for k, factor in enumerate(np.exp(rate * np.diff(tree.times))):
            bound[k + 1] += factor * bound[k] if bound[k] else 0
    return bound


def lipschitz_cubature_bound(distortion: float, lipschitz: float) -> float:
    """Bound the error of E f(X) on a grid by [f]_Lip sqrt(D).

    For a tree, pass the square of `error_bound` as the distortion.
    """
    return _checks.number("lipschitz", lipschitz, 0) * _root(distortion)


def smooth_cubature_bound(distortion: float, gradient_holder: float, alpha: float = 1.0) -> float:
    """Bound the error of E f(X) on a grid by [grad f]_alpha D^((1 + alpha) / 2).

    It needs a stationary grid, as from `rmq.quantize`, and a gradient that is Hölder
    continuous of order `alpha`. The default is a Lipschitz gradient.
    """
    power = 1 + _checks.number("alpha", alpha, 0, 1)
    return _checks.number("gradient_holder", gradient_holder, 0) * math.pow(
        _root(distortion), power
    )


def _root(distortion: float) -> float:
    return math.sqrt(_checks.number("distortion", distortion, 0))


def _propagation_rate(drift_lipschitz: float, diffusion_lipschitz: float) -> float:
    drift = _checks.number("drift_lipschitz", drift_lipschitz, 0)
    return drift + 0.5 * _checks.number("diffusion_lipschitz", diffusion_lipschitz, 0) ** 2
