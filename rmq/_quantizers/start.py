"""The first grid of a tree."""

from typing import Any

import numpy as np

from rmq import _checks
from rmq._dynamics.vector_laws import VectorLaws
from rmq._quantizers.laws.distributions import is_distribution, is_multivariate_normal
from rmq._quantizers.matched_vectors import matched_step
from rmq._quantizers.matching.scattered import tilted_weights
from rmq._quantizers.matching.transport import independent_factors
from rmq._quantizers.quantization import Quantization, quantize
from rmq._trees.contents import Marginal, variances
from rmq._types import Array, Seed


def fixed_state(x0: object) -> Array:
    """A number or a vector, as an array."""
    state = _checks.finite_array("x0", x0)
    if state.ndim > 1 or state.size == 0:
        raise ValueError(f"x0 must be a number or a vector, but has shape {state.shape}.")
    _checks.integer("The length of x0", state.size, 1, _checks.MAX_DIMENSION)
    return state


def first_marginal(x0: Any, size: int, rng: Seed, match_moments: bool) -> tuple[Marginal, Array]:
    """The first grid, and the variance that each factor has lost on it.

    `size` is used only if `x0` is a distribution that has yet to be quantized.
    """
    if is_multivariate_normal(x0):
        _checks.integer("The length of x0", len(x0.mean), 1, _checks.MAX_DIMENSION)
        marginal = (
            _matched_normal(x0, size)
            if match_moments
            else _as_marginal(_quantize_every_factor(x0, size, rng))
        )
        return marginal, np.diag(x0.cov) - variances(marginal)
    if is_distribution(x0):
        x0 = quantize(x0, size)
    if not isinstance(x0, Quantization):
        return Marginal(fixed_state(x0)[None], np.ones(1), 0.0, 0, 0.0), np.zeros(1)
    marginal = _as_marginal(x0)
    held = _covariance(marginal)
    whole = held + _lost_covariance(held, x0.distortion)
    if match_moments and x0.distortion:
        marginal = marginal._replace(weights=_widened(marginal, whole))
    return marginal, np.diag(whole) - variances(marginal)


def _covariance(marginal: Marginal) -> Array:
    grid = (marginal.grid - marginal.grid[0]).reshape(len(marginal.grid), -1)
    return np.atleast_2d(np.cov(grid.T, aweights=marginal.weights, bias=True))


def _lost_covariance(held: Array, distortion: float) -> Array:
    """Cells are round, so a distortion is shared evenly by the axes that are longer than a cell."""
    spread, axes = np.linalg.eigh(held)
    shares = np.minimum(spread.clip(0), distortion / len(held)) + _checks.TINY
    return np.asarray((axes * (distortion * shares / shares.sum())) @ axes.T)


def _as_marginal(start: Quantization) -> Marginal:
    _checks.integer("The size of x0", len(start.grid), 1, _checks.MAX_SIZE)
    _checks.integer("The length of x0", start.grid[0].size, 1, _checks.MAX_DIMENSION)
    order = np.argsort(start.grid) if start.grid.ndim == 1 else slice(None)
    weights = start.weights[order] / start.weights.sum()
    return Marginal(start.grid[order], weights, start.distortion, 0, 0.0)


def _matched_normal(normal: Any, size: int) -> Marginal:
    law = VectorLaws(np.ones(1), _checks.finite_array("x0", normal.mean)[None], normal.cov[None])
    return matched_step([law], np.ones(1), size)[1]


def _widened(marginal: Marginal, wanted: Array) -> Array:
    """Weights on the same points with the same mean, and the `wanted` covariance."""
    grid, weights = marginal.grid.reshape(len(marginal.grid), -1), marginal.weights
    free = independent_factors(weights @ grid, _covariance(marginal))
    if not len(free):
        return weights
    offsets = (grid - grid[0])[:, free]
    return tilted_weights(offsets, weights, weights @ offsets, wanted[np.ix_(free, free)])


def _quantize_every_factor(normal: Any, size: int, rng: Seed) -> Quantization:
    """Quantize in units of each factor's deviation, as the later steps do."""
    from scipy.stats import multivariate_normal

    spread = np.diag(normal.cov)
    scale = np.sqrt(np.where(spread > 0, spread, 1))
    correlation = normal.cov / np.outer(scale, scale)
    unit = quantize(multivariate_normal(0 * scale, correlation, allow_singular=True), size, rng=rng)
    offsets = scale * unit.grid
    # Points are centroids, so the distortion is the variance that the grid lacks.
    lost = spread.sum() - unit.weights @ np.square(offsets).sum(axis=1)
    return Quantization(normal.mean + offsets, unit.weights, max(lost, 0.0))
