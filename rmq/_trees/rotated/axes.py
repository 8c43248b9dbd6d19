"""The coordinates in which a grid of many factors is a product.

Each factor x is first mapped to a y whose noise does not depend on it, as by Lamperti. The grid's
coordinates w then give y = matrix w.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._types import Array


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


def mapped_back(maps: Sequence[PowerMap], y: Array) -> Array:
    """From a row for each mapped factor, which it overwrites, to a row for each state.

    Each factor stays contiguous, which makes most formulas much quicker.
    """
    for power, row in zip(maps, y, strict=True):
        row[:] = power.state(row)
    return y.T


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
        """Undo `coordinates`."""
        return mapped_back(self.maps, self.matrix @ coordinates)

    def off_walls(self, states: Array) -> Array:
        """Moves the states to where coefficients can be read, in place."""
        for power, x in zip(self.maps, states.T, strict=True):
            x[:] = power.off_wall(x)
        return states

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
