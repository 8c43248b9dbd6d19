"""Sharing a budget of points among the steps."""

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Indices


def uniform_sizes(budget: int, steps: int) -> Indices:
    """Return one size per step, as equal as can be, that sum to `budget`."""
    return optimal_sizes(budget, np.ones(_checks.integer("steps", steps, 1, _checks.MAX_STEPS)))


def optimal_sizes(budget: int, coefficients: ArrayLike, *, dimension: int = 1) -> Indices:
    """Return the sizes N_l that minimise the error bound, the sum of a_l N_l^(-1/d).

    They are proportional to a_l^(d/(d+1)), at least 1, and sum to `budget`.

    Parameters
    ----------
    budget : int
        The total number of points, apart from the start.
    coefficients : array_like
        The a_l, one per step, as `rmq.bounds` computes them.
    dimension : int
        The dimension d of the state.
    """
    weights = _checks.finite_array("coefficients", coefficients, ndim=1)
    if not weights.any() or np.any(weights < 0):
        raise ValueError("coefficients must not be negative, and one must be positive.")
    budget = _checks.integer("budget", budget, 1, _checks.MAX_POINTS)
    if budget < len(weights):
        raise ValueError(f"budget must be at least {len(weights)}, one point for each step.")
    dimension = _checks.integer("dimension", dimension, 1, _checks.MAX_DIMENSION)
    shares = (weights / weights.max()) ** (dimension / (dimension + 1))
    # Steps whose share is under one point get one, and the others divide the rest.
    descending = np.sort(shares)[::-1]
    scales = (budget - np.arange(len(shares))[::-1]) / np.cumsum(descending)
    ideal = np.maximum(scales.min() * shares, 1)
    sizes: Indices = np.floor(ideal).astype(np.int64)
    by_remainder = np.argsort(ideal - sizes, kind="stable")[::-1]
    sizes[by_remainder[: budget - sizes.sum()]] += 1
    return sizes
