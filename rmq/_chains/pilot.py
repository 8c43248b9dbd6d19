"""A coarse quantization tree that finds where a factor goes, and the grids laid over it."""

import math
from itertools import pairwise

import numpy as np

from rmq._chains.coordinate import Coordinate, Wall
from rmq._dynamics.derivatives import differences
from rmq._operators import Axis, End, step_moments, step_quantiles
from rmq._solver import Solver
from rmq._types import Array

_SIZE = 12
_INFLATION = math.sqrt(3)  # of the noise, so that so few points still reach the tails
_OUTERMOST = 4.5  # where the last point then lies, in true deviations
_SMOOTHING = np.array([math.comb(12, k) for k in range(13)]) / 2**12
_LAYER = np.geomspace(0.02, 8, 14)


def parabolas(stencil: Array, values: Array) -> Array:
    """The value, slope and curvature of each row of `values`, which are taken on a stencil."""
    rows = values.reshape(len(values), 3, -1).swapaxes(0, 1)
    return np.array([rows[1], *differences(stencil, rows)])


class Pilot:
    """The tree is built in the unit-noise coordinate, where a skewed law has no starved tail."""

    def __init__(self, coordinate: Coordinate, horizon: float, breaks: Array) -> None:
        self.coordinate = coordinate
        count = min(max(math.ceil(coordinate.stiffness), 4), 96)
        self.times = horizon * (np.arange(count + 1) / count) ** 1.5
        if len(breaks):
            self.times = np.union1d(self.times, breaks)
        solver = Solver(False, 0.02, 50)
        y, weights = np.zeros(1), np.ones(1)
        self.marginals, summary = [(coordinate.state(y), weights)], [(0.0, 0.0, 0.0)]
        for t, later in pairwise(self.times.tolist()):
            x, dt = self.marginals[-1][0], later - t
            stencil = coordinate.stencil(x, self.gap(x, 0.3 * math.sqrt(dt)))
            values = np.array(coordinate.factor(t + 0.5 * dt, stencil.ravel()))
            moments = step_moments(parabolas(stencil, values), dt)
            low, middle, high = coordinate.position(np.nan_to_num(step_quantiles(x, moments, 1.0)))
            floor = math.sqrt(dt) * np.maximum(
                np.interp(x, coordinate.x, coordinate.artificial), 1e-2
            )
            noise = _INFLATION * np.maximum(0.5 * (high - low), floor)
            y, weights = solver.solve_mixture(middle, noise, None, weights, -math.inf, _SIZE)[:2]
            centre = float(weights @ y)
            self.marginals.append((coordinate.state(y), weights))
            summary.append((centre, (centre - y[0]) ** 2, (y[-1] - centre) ** 2))
        self._summary = np.array(summary).T

    def gap(self, x: Array, spacing: float) -> Array:
        """A distance in the coordinate, as a distance between states."""
        return spacing * np.interp(x, self.coordinate.x, self.coordinate.metric)

    def spread(self, times: Array) -> tuple[Array, Array, Array]:
        """The centre in the coordinate, and one deviation below and above it."""
        centre, below, above = (np.interp(times, self.times, row) for row in self._summary)
        return centre, np.sqrt(below) / _OUTERMOST, np.sqrt(above) / _OUTERMOST

    def axis(
        self,
        low: float,
        high: float,
        spacing: float,
        step: float,
        barriers: tuple[float, float],
        core: tuple[float, float] | None,
        is_smooth: bool,
    ) -> Axis:
        """A grid on [low, high] in the coordinate, for steps of deviation `step`.

        It is even, but finer next to a wall, and coarser outside `core` if that is given.
        If values are smooth along it, it may be small and uneven.
        """
        coordinate = self.coordinate
        walls = list(coordinate.walls)
        for side, barrier in enumerate(barriers):
            if math.isfinite(barrier) and (1 - 2 * side) * (barrier - walls[side].position) >= 0:
                walls[side] = Wall(barrier, End.KILLING)
        floor, ceiling = coordinate.position(np.array([wall.position for wall in walls])).tolist()
        low = max(min(low, ceiling - 2 * spacing), floor)
        high = min(max(high, floor + 2 * spacing), ceiling)
        margin = min(2 * step, 0.5 * (high - low))
        touches = [low <= floor + margin, high >= ceiling - margin]
        # What lies past a point this near a wall has, in effect, reached it.
        touches[0] |= np.interp(low, coordinate.y, coordinate.x) - walls[0].position < 1e-8 * (
            coordinate.x0 - walls[0].position
        )
        low, high = floor if touches[0] else low, ceiling if touches[1] else high
        y = low + (high - low) / 256 * np.arange(257)
        if any(touches):
            layers = np.clip([low + step * _LAYER, high - step * _LAYER], low, high)
            y = np.union1d(y, layers[touches])
        x = coordinate.state(y)
        index = y / spacing
        if core is not None:
            index = core[1] / spacing * np.arcsinh((y - core[0]) / core[1])
        # Polynomials in x need neighbouring gaps to be alike, however fast sigma grows.
        evenness = 0.5 if is_smooth else 1.0
        index += (
            2 * evenness * np.arcsinh((x - coordinate.x0) / (abs(coordinate.x0) + coordinate.scale))
        )
        for side, (wall, edge) in enumerate(zip(walls, (floor, ceiling), strict=True)):
            if wall.end != End.OPEN:
                sign = 1 - 2 * side
                layer = abs(
                    np.interp(edge + sign * step, coordinate.y, coordinate.x) - wall.position
                )
                index += sign * (1 + 2 * evenness) * np.log(np.abs(x - wall.position) + layer)
        count = min(max(math.ceil(index[-1] - index[0]), 9 if is_smooth else 15), 20_000)
        gaps = np.diff(
            np.interp(index[0] + (index[-1] - index[0]) / count * np.arange(count + 1), index, x)
        )
        logs = np.log(np.maximum(gaps, 1e-300))
        padded = np.concatenate([logs[5::-1], logs, logs[:-7:-1]])
        nodes = np.zeros(count + 1)
        np.cumsum(np.exp(np.convolve(padded, _SMOOTHING, "valid")), out=nodes[1:])
        ends = [wall.end if touch else End.OPEN for wall, touch in zip(walls, touches, strict=True)]
        first, last = (
            x[-side] if ends[side] == End.OPEN else walls[side].position for side in (0, 1)
        )
        nodes = first + (last - first) / nodes[-1] * nodes
        nodes[-1] = last
        return Axis(nodes, *ends)
