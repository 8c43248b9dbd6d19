"""A grid in any dimension for a mixture of steps, and rows on it that match their moments."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmq import _checks
from rmq._dynamics.vector_laws import VectorLaws, whitened_skews
from rmq._quantizers.matching.lattice import NormalGrid
from rmq._quantizers.matching.transport import Transport, independent_factors
from rmq._trees.step import sparse_rows
from rmq._trees.transitions import MAX_FULL_DIMENSION, ScatteredRows
from rmq._types import Array, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The least deviation of a prior, in cell widths. Less may not reach the neighbours that a narrow
# step needs, and more makes rows longer and their tilts steeper.
_LEAST_PRIOR = 0.45
_SQUARED_REACH = 24.0  # of a row; more is slower, and adds only what the tilt makes up for
# A row that moves the marginal's mean by this many deviations is tried again with wider priors.
# Less would also try, in vain, the many rows whose means lie beyond the rim.
_TOLERATED_MISS, _WIDENINGS, _MOST_MENDED = 2e-5, (2.0, 5.0), 100
_WORK_AT_ONCE = 10**9  # products; short enough for Ctrl-C
_MAX_WEIGHTS = 40_000_000  # in one transition, which is held twice over while it is put together
_ENTRIES_AT_ONCE = 2_000_000


class Scattered(NamedTuple):
    grid: Array
    rows: csr_array


def tilted_weights(points: Array, prior: Array, mean: Array, covariance: Array) -> Array:
    """Tilt the `prior` weights of `points`, of shape (N, d), to this mean and covariance.

    The covariance must be positive definite. If no weights have it, it is only approached.
    """
    used, weights = prior > 0, np.zeros(len(prior))
    z = (points[used] - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    weights[used] = ScatteredRows(z, np.log(prior[used])).standardised()
    return weights


def scatter(
    laws: VectorLaws,
    weights: Array,
    size: int,
    normal_grid: Callable[[int, int], NormalGrid],
    level: float,
) -> Scattered:
    """Place points for the mixture of `laws`, above `level` in the first factor, with the rows."""
    mean, covariance, third = laws.mixed(weights / weights.sum())
    free = independent_factors(mean, covariance)
    if size == 1 or not len(free):
        index = np.arange(len(weights) + 1, dtype=np.int32)
        return Scattered(mean[None], sparse_rows(np.ones(len(weights)), 0 * index[1:], index, 1))
    unit = np.sqrt(covariance[free, free])
    correlation = covariance[np.ix_(free, free)] / np.outer(unit, unit)
    normal = normal_grid(size, len(free))
    radius = float(np.linalg.norm(normal.points, axis=1).max())
    floor = (level - mean[0]) / unit[0] if free[0] == 0 else -math.inf
    transport = Transport(correlation, third[free] / unit**3, floor, radius)
    points = transport.states(normal.points)
    grid = mean + points @ np.linalg.solve(correlation, covariance[free] / unit[:, None])
    grid[:, free] = mean[free] + unit * points
    grid[:, 0] = np.maximum(grid[:, 0], math.nextafter(level, math.inf))
    slopes = np.diagonal(transport.jacobians(normal.points), axis1=1, axis2=2)
    matcher = ScatteredRows(points, normal.log_volumes(normal.points) + np.log(slopes).sum(axis=1))

    def block(span: slice | Indices, widening: float = 1) -> csr_array:
        part = laws.standardised(span, free, mean, unit)
        normals = transport.normals(part.means, radius)
        width = widening * _LEAST_PRIOR * np.exp(normal.log_volumes(normals) / len(free))
        whitenings = _prior_whitenings(
            part.covariances, width[:, None, None] * transport.jacobians(normals)
        )
        wanted = whitenings @ part.covariances @ whitenings.swapaxes(1, 2)
        skews = None if part.thirds is None else whitened_skews(part.thirds, whitenings)
        reach = _SQUARED_REACH + 2 * max(len(free) - 5, 0)
        return sparse_rows(*matcher.sparse(part.means, whitenings, wanted, skews, reach), size)

    rows = _stacked(block, len(weights), size, len(free))
    means = (laws.means[:, free] - mean[free]) / unit
    return Scattered(grid, _mended(rows, block, points, means, weights / weights.sum()))


def _mended(
    rows: csr_array,
    block: Callable[[Indices, float], csr_array],
    points: Array,
    means: Array,
    weights: Array,
) -> csr_array:
    """Where the grid is sharply curved, a row's nearest points may not surround its mean."""
    from scipy.sparse import vstack

    misses = np.linalg.norm(rows @ points - means, axis=1)
    for widening in _WIDENINGS:
        weighted = weights * misses
        sources = np.flatnonzero(weighted > _TOLERATED_MISS)
        sources = sources[np.argsort(-weighted[sources])[:_MOST_MENDED]]
        if not len(sources):
            break
        wider = block(sources, widening)
        found = np.linalg.norm(wider @ points - means[sources], axis=1)
        is_better, order = found < misses[sources], np.arange(len(means))
        order[sources[is_better]] = len(means) + np.flatnonzero(is_better)
        misses[sources[is_better]] = found[is_better]
        rows = vstack([rows, wider], format="csr")[order]
    return rows


def _prior_whitenings(covariances: Array, cells: Array) -> Array:
    """Whiten each covariance, once it is raised to at least that of its cell's matrix."""
    to_cells = np.linalg.inv(cells)
    variances, axes = np.linalg.eigh(to_cells @ covariances @ to_cells.swapaxes(1, 2))
    scaled = axes / np.sqrt(np.maximum(variances, 1))[:, None]
    return np.ascontiguousarray(scaled @ axes.swapaxes(1, 2) @ to_cells)


def _stacked(
    block: Callable[[slice], csr_array], sources: int, size: int, dimension: int
) -> csr_array:
    from scipy.sparse import vstack

    terms = dimension * (dimension if dimension <= MAX_FULL_DIMENSION else 2)
    height = (
        min(
            _ENTRIES_AT_ONCE // max(size, dimension**3),
            _WORK_AT_ONCE // (terms**2 * (size + terms)),
        )
        + 1
    )
    blocks, entries = [], 0
    for begin in range(0, sources, height):
        blocks.append(block(slice(begin, begin + height)))
        entries += blocks[-1].nnz
        foreseen = entries * sources // min(begin + height, sources)
        cure = "use a smaller size, or ProductQuantizer"
        _checks.entries("A matched transition", foreseen, cure, _MAX_WEIGHTS)
    return vstack(blocks, format="csr")
