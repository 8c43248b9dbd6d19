"""A grid for the standard normal law, whose cells have known volumes."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammainccinv, gammaincinv, gammaln

from rmq._trees.transitions import MAX_FULL_DIMENSION
from rmq._types import Array

# The points' density is normal with this many times the optimal variance, (d + 2) / d. More gives
# evener cells, whose rows are smoother, and leaves fewer points where the mass is.
_STRETCH = 1.4
_MASS_OUTSIDE = 3.0  # over the size; less reaches further into the tails, with wider cells
# Where there are many points along a line, more of them go to the tails, which filters and BSDEs
# visit: the mass outside is at most this many over that number, to this power.
_ACROSS, _POWER = 2.1, 8
_GROWTH = 1.3  # in volume, of the ball that is searched for enough lattice points


class NormalGrid(NamedTuple):
    """Points whose density is N(0, `spread`), cut off at a sphere."""

    points: Array
    spread: float
    central_volume: float

    def log_volumes(self, points: Array) -> Array:
        """Of a cell at each of these points, or beyond the grid, at its rim."""
        squares = np.square(points).sum(axis=1).clip(max=np.square(self.points).sum(axis=1).max())
        return np.asarray(math.log(self.central_volume) + 0.5 * squares / self.spread)


def companded(directions: Array, shares: Array) -> NormalGrid:
    """Move each point along its direction, until `shares` of the points lie nearer the centre."""
    size, dimension = directions.shape
    half, spread = dimension / 2, _STRETCH * (dimension + 2) / dimension
    outside = min(
        _MASS_OUTSIDE / (size + 10 * _MASS_OUTSIDE), (_ACROSS / size ** (1 / dimension)) ** _POWER
    )
    rim = gammainccinv(half, outside)  # radius^2 / 2
    inside = gammainc(half, rim / spread)
    radii = np.sqrt(2 * spread * gammaincinv(half, inside * shares))
    points = directions * (radii / np.linalg.norm(directions, axis=1).clip(1e-300))[:, None]
    return NormalGrid(points, spread, (2 * math.pi * spread) ** half * inside / size)


def by_rank(points: Array) -> NormalGrid:
    """From any grid that is centred and round."""
    ranks = np.argsort(np.argsort(np.square(points).sum(axis=1)))
    return companded(points, (ranks + 0.5) / len(points))


@functools.lru_cache(maxsize=8)
def lattice_grid(size: int, dimension: int) -> NormalGrid:
    """From the lattice A_d*: the best covering that is known up to five dimensions."""
    random = np.random.default_rng(0)
    if dimension > MAX_FULL_DIMENSION:  # no size allowed would fill even two shells
        half = random.standard_normal(((size + 1) // 2, dimension))
        return by_rank(np.vstack([half, -half])[:size])
    basis = np.linalg.cholesky((dimension + 1) * np.eye(dimension) - 1).T.astype(np.float64)
    ball = math.pi ** (dimension / 2) / math.exp(gammaln(dimension / 2 + 1))
    # A centre and axes in general position, so that no kink of a payoff runs along a layer.
    centre = random.uniform(size=dimension) if dimension > 1 else np.array([0.5 - size % 2 / 2])
    rotation = np.linalg.qr(random.standard_normal((dimension, dimension)))[0]
    volume, points = size * np.diag(basis).prod(), np.empty((0, dimension))
    while len(points) <= size:
        volume *= _GROWTH
        points = _within(basis, centre, (volume / ball) ** (1 / dimension))
    radii = np.linalg.norm(points, axis=1)
    nearest = np.argsort(radii)[: size + 1]
    shares = (radii[nearest[:-1]] / radii[nearest[-2:]].mean()) ** dimension
    return companded(points[nearest[:-1]] @ rotation, shares)


def _within(basis: Array, centre: Array, radius: float) -> Array:
    """Each basis @ (k - centre) in a ball, for integer k. The basis is upper triangular."""
    points = np.zeros((1, len(basis)))
    for axis in reversed(range(len(basis))):
        gap = basis[axis, axis]
        reach = math.ceil(radius / gap + 0.5)
        middle = np.round(centre[axis] - points[:, axis] / gap)
        multiples = middle[:, None] + np.arange(-reach, reach + 1) - centre[axis]
        points = (points[:, None] + multiples[..., None] * basis[:, axis]).reshape(-1, len(basis))
        points = points[np.square(points[:, axis:]).sum(axis=1) <= radius**2]
    return points
