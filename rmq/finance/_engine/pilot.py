"""A coarse quantization tree that finds where a factor goes."""

import math
from itertools import pairwise

import numpy as np

from rmq._quantizers.solver import Solver
from rmq._types import Array
from rmq.finance._engine.coordinate import Coordinate
from rmq.finance._engine.operators import step_moments, step_quantiles

_SIZE = 12
_INFLATION = math.sqrt(3)  # of the noise, so that so few points still reach the tails
_OUTERMOST = 4.5  # where the last point then lies, in true deviations


def differences(points: Array, values: Array) -> tuple[Array, Array]:
    """First and second derivatives at the middle of three rows of points."""
    left, right = points[1] - points[0], points[2] - points[1]
    before, after = (values[1] - values[0]) / left, (values[2] - values[1]) / right
    width = left + right
    return (before * right + after * left) / width, 2 * (after - before) / width


def parabolas(stencil: Array, values: Array) -> Array:
    """The value, slope and curvature of each row of `values`, which are taken on a stencil."""
    rows = values.reshape(len(values), 3, -1).swapaxes(0, 1)
    return np.array([rows[1], *differences(stencil, rows)])


class Pilot:
    """The tree is built in the unit-noise coordinate, where a skewed law has no starved tail."""

    def __init__(self, coordinate: Coordinate, horizon: float, breaks: Array) -> None:
        self.domain, self.coordinate = coordinate.domain, coordinate
        count = min(max(math.ceil(coordinate.stiffness), 4), 96)
        self.times = horizon * (np.arange(count + 1) / count) ** 1.5
        if len(breaks):
            self.times = np.union1d(self.times, breaks)
        solver = Solver(False, 0.02, 50)
        y, weights = np.zeros(1), np.ones(1)
        self.marginals, summary = [(coordinate.state(y), weights)], [(0.0, 0.0, 0.0)]
        for t, later in pairwise(self.times.tolist()):
            x, dt = self.marginals[-1][0], later - t
            stencil = self.domain.stencil(x, self.gap(x, 0.3 * math.sqrt(dt)))
            values = np.array(self.domain.factor(t + 0.5 * dt, stencil.ravel()))
            moments = step_moments(parabolas(stencil, values), dt)
            low, middle, high = coordinate.position(np.nan_to_num(step_quantiles(x, moments, 1.0)))
            floor = math.sqrt(dt) * np.maximum(coordinate.artificial(x), 1e-2)
            noise = _INFLATION * np.maximum(0.5 * (high - low), floor)
            y, weights = solver.solve_mixture(middle, noise, None, weights, -math.inf, _SIZE)[:2]
            centre = float(weights @ y)
            self.marginals.append((coordinate.state(y), weights))
            summary.append((centre, (centre - y[0]) ** 2, (y[-1] - centre) ** 2))
        self._summary = np.array(summary).T

    def gap(self, x: Array, spacing: float) -> Array:
        """A distance in the coordinate, as a distance between states."""
        return spacing * self.coordinate.metric(x)

    def spread(self, times: Array) -> tuple[Array, Array, Array]:
        """The centre in the coordinate, and one deviation below and above it."""
        centre, below, above = (np.interp(times, self.times, row) for row in self._summary)
        return centre, np.sqrt(below) / _OUTERMOST, np.sqrt(above) / _OUTERMOST
