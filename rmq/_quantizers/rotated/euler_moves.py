"""The means and covariances of an Euler step from every node, found a block of nodes at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import Absorbing
from rmq._trees.rotated.axes import Axes, Moments
from rmq._types import Array

_UNCORRELATED = 1e-6  # a smaller correlation between two axes is rounding
_ON_BOUNDARY = 1e-12  # of its level; a map and its inverse keep it no better


def moments_at(model: Coefficients, axes: Axes, t: float, states: Array) -> Moments:
    """It may overwrite the states. A first factor that has been absorbed stands still."""
    if boundary := model.boundary:
        np.maximum(states[:, 0], boundary.level, out=states[:, 0])
        is_absorbed = np.isclose(states[:, 0], boundary.level, _ON_BOUNDARY, 0)
    states = axes.off_walls(states)
    drift, loadings = model.drift(t, states), model.diffusion(t, states)
    if isinstance(boundary, Absorbing):
        drift[is_absorbed, 0] = loadings[is_absorbed, 0] = 0
    return axes.moments(states, drift, loadings)


class Spreads:
    """Adds up the covariance of some quantities over weighted blocks of nodes."""

    def __init__(self) -> None:
        self._origin: Array | None = None  # near the mean, so that the sums keep their digits
        self._sums, self._products = np.zeros(1), np.zeros(1)

    def add(self, rows: Array, weights: Array) -> None:
        if self._origin is None:
            self._origin = rows[:, weights.argmax(), None].copy()
        rows = rows - self._origin
        self._sums = self._sums + rows @ weights
        self._products = self._products + (rows * weights) @ rows.T

    @property
    def covariance(self) -> Array:
        return np.asarray(self._products - np.outer(self._sums, self._sums))

    def sigma_points(self) -> Array:
        """A few rows with that covariance, if they have equal weights."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = (axes * np.sqrt(variances.clip(0) * len(axes))).T
        return np.vstack([root, -root])


class EulerMoves:
    """`means` and `variances` are by axis and node, and `crosses` by pair of axes, or None.

    `spreads` has the coordinates and then the drifts, and `noise` is the mean covariance.
    """

    def __init__(
        self,
        model: Coefficients,
        axes: Axes,
        times: Array,
        blocks: Iterable[tuple[slice, Array]],
        weights: Array,
    ) -> None:
        """Each block has a row of coordinates for each of its nodes."""
        count, dt = len(axes.maps), times[1] - times[0]
        self.means, self.variances = np.empty((2, count, len(weights)))
        self.spreads, self.noise = Spreads(), np.zeros((count, count))
        self.crosses: Array | None = None
        one, other = np.triu_indices(count, 1)
        for span, block in blocks:
            drift, covariance = moments_at(model, axes, float(times.mean()), axes.states(block.T))
            variances, crosses = dt * np.diagonal(covariance).T, dt * covariance[one, other]
            self.means[:, span], self.variances[:, span] = block.T + dt * drift, variances
            self.spreads.add(np.vstack([block.T, dt * drift]), weights[span])
            self.noise += dt * (covariance @ weights[span])
            if (crosses * crosses > _UNCORRELATED**2 * variances[one] * variances[other]).any():
                if self.crosses is None:
                    self.crosses = np.zeros((math.comb(count, 2), len(weights)))
                self.crosses[:, span] = crosses
