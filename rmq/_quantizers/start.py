"""The first grid of a tree."""

from typing import Any

import numpy as np

from rmq import _checks
from rmq._quantizers.distributions import is_distribution, is_multivariate_normal
from rmq._quantizers.quantization import Quantization, quantize
from rmq._trees.contents import Marginal
from rmq._types import Array, Seed


def fixed_state(x0: object) -> Array:
    """A number or a vector, as an array."""
    state = _checks.finite_array("x0", x0)
    if state.ndim > 1 or state.size == 0:
        raise ValueError(f"x0 must be a number or a vector, but has shape {state.shape}.")
    _checks.integer("The length of x0", state.size, 1, _checks.MAX_DIMENSION)
    return state


def first_marginal(x0: Any, size: int, rng: Seed) -> Marginal:
    """`size` is used only if `x0` is a distribution that has yet to be quantized."""
    if is_multivariate_normal(x0):
        x0 = _quantize_every_factor(x0, size, rng)
    elif is_distribution(x0):
        x0 = quantize(x0, size)
    if isinstance(x0, Quantization):
        _checks.integer("The size of x0", len(x0.grid), 1, _checks.MAX_SIZE)
        order = np.argsort(x0.grid) if x0.grid.ndim == 1 else slice(None)
        return Marginal(x0.grid[order], x0.weights[order] / x0.weights.sum(), x0.distortion, 0, 0.0)
    return Marginal(fixed_state(x0)[None], np.ones(1), 0.0, 0, 0.0)


def _quantize_every_factor(normal: Any, size: int, rng: Seed) -> Quantization:
    """Quantize in units of each factor's deviation, as the later steps do."""
    from scipy.stats import multivariate_normal

    variances = np.diag(normal.cov)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = normal.cov / np.outer(scale, scale)
    unit = quantize(multivariate_normal(0 * scale, correlation, allow_singular=True), size, rng=rng)
    offsets = scale * unit.grid
    # Points are centroids, so the distortion is the variance that the grid lacks.
    lost = variances.sum() - unit.weights @ np.square(offsets).sum(axis=1)
    return Quantization(normal.mean + offsets, unit.weights, max(lost, 0.0))
