"""The coordinates in which a grid of many factors is a product.

Each factor x is first mapped to a y whose noise does not depend on it, as by Lamperti. The grid's
coordinates w then give y = matrix w. Its points are in C order: the last axis varies fastest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from rmq._types import Array

_BLOCK = 16_384  # points; more save calls of the user's functions, and leave the cache


class PowerMap(NamedTuple):
    """For a factor whose noise is (x - wall)^power, with a power from 0 to 1.

    Below 1 the wall is at y = 0. Ito's drift is infinite there, so coefficients are read no nearer
    than the coordinate `least`.
    """

    power: float = 0.0
    wall: float = 0.0
    least: float = 0.0

    def coordinate(self, x: Array) -> Array:
        if not self.power:
            return x
        height = np.maximum(x - self.wall, 0)
        if self.power == 1:
            return np.asarray(np.log(height))
        return np.asarray(height ** (1 - self.power) / (1 - self.power))

    def state(self, y: Array) -> Array:
        if not self.power:
            return y
        if self.power == 1:
            return np.asarray(self.wall + np.exp(y))
        return np.asarray(self.wall + ((1 - self.power) * y.clip(0)) ** (1 / (1 - self.power)))

    def off_wall(self, x: Array) -> Array:
        return np.maximum(x, self.state(np.array(self.least))) if 0 < self.power < 1 else x

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The first two derivatives of y in x."""
        if not self.power:
            return np.ones_like(x), np.zeros_like(x)
        inverse = 1 / (x - self.wall)
        slope = inverse if self.power == 1 else inverse**self.power
        return slope, -self.power * slope * inverse


class Moments(NamedTuple):
    """The drift by axis and point, and the covariance by two axes and point."""

    drift: Array
    covariance: Array


class Axes(NamedTuple):
    """A map for each factor, and the matrix with a column for each axis."""

    maps: tuple[PowerMap, ...]
    matrix: Array

    @classmethod
    def unrotated(cls, maps: Sequence[PowerMap]) -> Axes:
        return cls(tuple(maps), np.eye(len(maps)))

    def coordinates(self, states: Array) -> Array:
        """From a row for each state, to a row for each axis."""
        y = [power.coordinate(x) for power, x in zip(self.maps, states.T, strict=True)]
        return np.asarray(np.linalg.inv(self.matrix) @ np.array(y))

    def states(self, coordinates: Array) -> Array:
        """Undo `coordinates`. Each factor is contiguous, which makes most formulas much quicker."""
        y = self.matrix @ coordinates
        for power, row in zip(self.maps, y, strict=True):
            row[:] = power.state(row)
        return np.asarray(y.T)

    def off_walls(self, states: Array) -> Array:
        """Moves the states to where coefficients can be read, in place."""
        for power, x in zip(self.maps, states.T, strict=True):
            x[:] = power.off_wall(x)
        return states

    def grid(self, lines: Sequence[Array]) -> Array:
        """All the states of a product of lines."""
        states = np.empty((math.prod(map(len, lines)), len(lines)))
        for span, block in self.blocks(lines):
            states[span] = block
        return states

    def blocks(self, lines: Sequence[Array]) -> Iterator[tuple[slice, Array]]:
        """The states of a product of lines, a part at a time, and where each part lies."""
        half = len(lines) // 2
        outer, inner = self._sums(lines, range(half)), self._sums(lines, range(half, len(lines)))
        logged = np.array([power.power == 1 for power in self.maps])
        outer[logged], inner[logged] = np.exp(outer[logged]), np.exp(inner[logged])
        width = inner.shape[1]
        height = max(_BLOCK // width, 1)
        for first in range(0, outer.shape[1], height):
            left = outer[:, first : first + height, None]
            block = np.empty((len(lines), left.shape[1], width))
            for power, one, other, x in zip(self.maps, left, inner, block, strict=True):
                if power.power != 1:
                    x[:] = power.state(one + other)
                    continue
                np.multiply(one, other, out=x)  # so that no point needs an exponential of its own
                if power.wall:
                    x += power.wall
            yield (
                slice(first * width, first * width + block[0].size),
                block.reshape(len(lines), -1).T,
            )

    def _sums(self, lines: Sequence[Array], axes: range) -> Array:
        """What some adjacent axes add to y, by factor and point of their product."""

        def joined(left: Array, right: Array) -> Array:
            return (left[:, :, None] + right[:, None]).reshape(len(left), -1)

        return reduce(joined, (self.matrix[:, axis, None] * lines[axis] for axis in axes))

    def moments(self, states: Array, drift: Array, loadings: Array) -> Moments:
        """From the model's drift and diffusion at the states, by Ito's formula."""
        drift, loadings = drift.T.copy(), loadings.transpose(1, 2, 0).copy()
        for power, x, own, row in zip(self.maps, states.T, drift, loadings, strict=True):
            if power.power:
                slope, curvature = power.slopes(x)
                own[:] = slope * own + 0.5 * curvature * np.einsum("qn,qn->n", row, row)
                row *= slope
        inverse, count = np.linalg.inv(self.matrix), len(drift)
        loadings = (inverse @ loadings.reshape(count, -1)).reshape(loadings.shape)
        covariance = np.empty((count, count, len(states)))
        for a in range(count):
            for b in range(a + 1):
                covariance[b, a] = np.einsum(
                    "qn,qn->n", loadings[a], loadings[b], out=covariance[a, b]
                )
        return Moments(inverse @ drift, covariance)
