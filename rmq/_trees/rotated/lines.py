"""The nodes along one axis, and signed weights on them."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rmq._types import Array

# In deviations, a line reaches so far, and so much more times the root of its size, up to a limit.
# Further loses less of the tails, and leaves wider cells.
_REACH, _REACH_GROWTH, _MOST_REACH = 0.9, 0.85, 6.5
_MOMENTS = 5  # that a row matches, from its mass to its kurtosis; more would swing at the rim
# A row gives up on a moment that would take a change of its weights this large, squared and
# inverted. The mass and the mean are always kept.
_RIDGES = np.array([1e-13, 1e-13, 1e-6, 1e-3, 1e-3])
_LEAST_WIDTH = 0.7  # of a gap; a narrower prior leaves too few nodes to carry the moments
_NORMS = np.sqrt([math.factorial(k) for k in range(_MOMENTS)])


class LineShape(NamedTuple):
    """`crowding` draws the nodes toward the centre, which resolves kinks there at the tails' cost.

    A line reaches `further` deviations beyond the usual.
    """

    crowding: float = 1.7
    further: float = 0.0

    def reach(self, size: int) -> float:
        return min(_REACH + _REACH_GROWTH * math.sqrt(size), _MOST_REACH) + self.further

    def line(self, size: int) -> Array:
        """Nodes for a standard normal.

        They are a smooth function of their number, so a sum over them converges very quickly.
        """
        places = np.arange(size) * (2 / (size - 1)) - 1
        return np.sinh(self.crowding * places) * (self.reach(size) / math.sinh(self.crowding))


def normal_rows(means: Array, deviations: Array, line: Array) -> Array:
    """For each normal law, signed weights on the line that have its first moments.

    They are its density times each node's volume, times the polynomial that mends the moments.
    """
    volumes = np.gradient(line, edge_order=2)
    widths = np.maximum(deviations, _LEAST_WIDTH * np.interp(means, line, volumes))
    z = (line - means[..., None]) / widths[..., None]
    squares = z * z
    prior = volumes * np.exp(0.5 * (squares.min(axis=-1, keepdims=True) - squares))
    prior /= prior.sum(axis=-1, keepdims=True)
    hermite = [np.ones_like(z), z, squares - 1, z * (squares - 3), squares * (squares - 6) + 3]
    basis = np.stack(hermite, axis=-2) / _NORMS[:, None]
    excess = np.square(deviations / widths) - 1
    wanted = np.zeros((*excess.shape, _MOMENTS))
    wanted[..., 0], wanted[..., 2], wanted[..., 4] = 1, excess, 3 * excess * excess
    weighted = basis * prior[..., None, :]
    gram = weighted @ basis.swapaxes(-1, -2)
    factors = np.linalg.solve(gram + np.diag(_RIDGES), (wanted / _NORMS - gram[..., 0])[..., None])
    return np.asarray(prior + (factors * weighted).sum(axis=-2))


def taylor_weights(nodes: Array, points: Array) -> Array:
    """By row of `nodes` and order, their weights in their polynomial's derivatives at a point."""
    count, scale = nodes.shape[-1], np.ptp(nodes, axis=-1)[..., None, None]
    powers = ((nodes - points[..., None])[..., None] / scale) ** np.arange(count)
    orders = np.arange(count)[:, None]
    return np.asarray(np.linalg.inv(powers) * _NORMS[:count, None] ** 2 / scale**orders)


def differences(line: Array, edges: Collection[int]) -> tuple[Array, Array]:
    """Five weights around each node, for the first and the second derivative.

    None reach past an end, or past one of the nodes in `edges`. At an end the second are 0.
    """
    slopes, curves = np.zeros((2, len(line), 5))
    stops = np.array([0, *edges, len(line) - 1])
    room = np.abs(np.arange(len(line))[:, None] - stops).min(axis=1).clip(1, 2)
    room[[0, -1]] = 0
    for half in (1, 2):
        if len(at := np.flatnonzero(room == half)):
            weights = taylor_weights(line[at[:, None] + np.arange(-half, half + 1)], line[at])
            slopes[at, 2 - half : 3 + half], curves[at, 2 - half : 3 + half] = weights[
                :, 1:3
            ].swapaxes(0, 1)
    slopes[0, 2:4] = np.array([-1, 1]) / (line[1] - line[0])
    slopes[-1, 1:3] = np.array([-1, 1]) / (line[-1] - line[-2])
    return slopes, curves


def along_each_axis(matrices: Collection[Array], values: Array) -> Array:
    """Apply a matrix along each axis of values by point and column. Returns them by column."""
    for matrix in matrices:  # each product moves its axis from the front to the back
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values
