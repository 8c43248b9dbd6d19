"""The maps and the axes that suit a model."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cache

import numpy as np

from rmq._dynamics.coefficients import Coefficients
from rmq._trees.rotated.axes import Axes, PowerMap
from rmq._types import Array

_NEAR_WALL = np.array([1e-7, 1e-5])  # of a factor's height, at which its noise's power is read
_LEAST_POWER = 0.2  # noise that dies out more slowly is left to the coefficients
_SAME_POWER = 1e-3  # a power this near 1 is 1, so that the map has no wall at a finite distance
_LEAST_SHARE = 0.05  # of the start's coordinate; less follows Ito's drift further, in stiffer steps
_LEAST_VARIANCE = 1e-9  # of a factor's own, along any direction; it keeps the axes invertible
# The tangent of the angle between the first axis and the direction in which all factors rise. Less
# places jumps better, but lines up the kinks of an average with the grid.
_TILT = 0.6


def power_maps(model: Coefficients, x0: Array, t: float) -> list[PowerMap]:
    """A power for each factor whose noise dies out below it, unless the drift leads on through."""
    sizes, factors = np.abs(x0) + (x0 == 0), np.arange(len(x0))

    def read(values: Array) -> tuple[Array, Array]:
        """Each factor's drift and noise at some values of its own, with the others at the start."""
        states = np.tile(x0, (*values.shape, 1))
        states[:, factors, factors] = values
        flat = states.reshape(-1, len(x0))
        drift = model.unchecked_drift(t, flat).reshape(states.shape)
        noise = np.linalg.norm(model.unchecked_diffusion(t, flat), axis=2).reshape(states.shape)
        return drift[:, factors, factors], noise[:, factors, factors]

    _, (here, above) = read(x0 + np.outer([0, 1], sizes))
    maps = [PowerMap()] * len(x0)
    for walls in (0 * x0, x0 - sizes * here / (above - here)):  # the second as if it were linear
        heights = np.where(x0 > walls, x0 - walls, sizes)
        drift, noise = read(np.where(walls <= x0, walls + np.outer(_NEAR_WALL, heights), x0))
        powers = np.log(noise[1] / noise[0]) / math.log(_NEAR_WALL[1] / _NEAR_WALL[0])
        at_wall = drift[0] - (drift[1] - drift[0]) * _NEAR_WALL[0] / np.ptp(_NEAR_WALL)
        fits = (powers > _LEAST_POWER) & (at_wall >= -np.abs(drift[1] - drift[0]))
        for k in (k for k in factors[fits].tolist() if not maps[k].power):
            power = PowerMap(1.0 if powers[k] > 1 - _SAME_POWER else float(powers[k]), walls[k])
            if power.power < 1 or x0[k] > walls[k]:
                least = _LEAST_SHARE * float(power.coordinate(walls[k] + heights[k]))
                maps[k] = power._replace(least=least)
        if all(power.power for power in maps):
            break
    return maps


def with_floor(covariance: Array) -> Array:
    """Covariances along the last two axes, made definite if their diagonals are positive."""
    return covariance * (1 + _LEAST_VARIANCE * np.eye(covariance.shape[-1]))


class Orientation:
    """Which factors have an axis of their own, and how the others' are rotated.

    A factor with a wall or a barrier needs its `own` axis. The others are regressed on those of
    them that are `sheared`, and what is left of their `covariance` is whitened and rotated.
    `factors` names each axis's own factor, or is None. If the first has one, that axis is first.
    """

    def __init__(
        self, maps: list[PowerMap], covariance: Array, own: Collection[int], sheared: list[int]
    ) -> None:
        self.maps, free = tuple(maps), [k for k in range(len(maps)) if k not in own]
        self.factors = [*{0}.intersection(own), *[None] * len(free), *sorted(set(own) - {0})]
        self._free, self._matrix = [k is None for k in self.factors], np.zeros_like(covariance)
        for k in own:
            self._matrix[k, self.factors.index(k)] = 1
        order, count = [*sheared, *free], len(sheared)
        root = np.linalg.cholesky(with_floor(covariance)[np.ix_(order, order)])
        if sheared:
            slopes = root[count:, :count] @ np.linalg.inv(root[:count, :count])
            self._matrix[np.ix_(free, [*map(self.factors.index, sheared)])] = slopes
        if free:
            whitened = root[count:, count:]
            rising = (whitened / np.linalg.norm(whitened, axis=1, keepdims=True)).sum(axis=0)
            first, _ = np.linalg.qr(np.column_stack([rising, np.eye(len(free))]))
            self._matrix[np.ix_(free, self._free)] = whitened @ first

    def axes(self, seed: int) -> Axes:
        """Each seed gives another rotation."""
        matrix = self._matrix.copy()
        matrix[:, self._free] = matrix[:, self._free] @ _rotation(sum(self._free), seed)
        return Axes(self.maps, matrix)


@cache
def _rotation(count: int, seed: int) -> Array:
    """A random one, but for the angle by which it turns the first axis."""
    normals = np.random.default_rng(seed).standard_normal((count, count))
    if count > 1:
        normals[0, 0] = np.linalg.norm(normals[1:, 0]) / (_TILT * math.exp(0.2 * normals[0, 0]))
    return np.asarray(np.linalg.qr(normals)[0]) if count else normals
