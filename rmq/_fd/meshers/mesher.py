"""Meshes that can be refined to any level, with errors that follow a power series in the level."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.survey import FAR_OUT, Side, survey
from rmq._fd.stepping import coarse_cells, interpolated, outward_spacing, subdivided
from rmq._induction.kinks import BARRIER, OPEN
from rmq._types import Array

# Deviations that a mesh reaches at level 1, and its growth for each doubling. As finer levels reach
# further, what the ends cut off shows in the error estimate.
_REACH, _REACH_GROWTH, _FARTHEST = (4.2, 2.7), 0.8, 14.0
_USUAL = 0.7  # deviations, at which the other factor counts as usual
_LEAST_CORE = 1e-4  # of the horizon; a shorter time scale near the start is left to finer levels
_NEAREST_STRIKE = 0.15  # cells; a strike nearer than this to a node that must be is left alone
_ROUNDING = 1e-12  # relative; nodes that are nearer are one
_LAST_NODE = 0.25  # the part of a cell, on the way to infinity, that is left out


class Axis(NamedTuple):
    """One factor's nodes at one level. `inner` is the same, but just inside any wall."""

    nodes: Array
    inner: Array
    ends: tuple[int, int]
    spot: int


class Spacing:
    """A factor's surveyed states, with the mesh's length and the deviations up to each.

    Both are negative below the start. `path` is the length that the drift alone covers.
    """

    def __init__(
        self,
        sides: tuple[Side, Side],
        horizon: float,
        core_time: float,
        fall: float = 0.0,
        is_tilted: bool = True,
    ) -> None:
        """`fall` is the speed at which dividends take the factor down."""
        self.start, self.sides, self.path = float(sides[0].table[0, 0]), list(sides), 0.0
        drift, variance = max(side.table[1, 0] for side in sides), sides[0].table[2, 0]
        self.deviation = math.sqrt(variance * horizon)
        self._move = self.deviation + (abs(drift) + fall) * horizon
        if drift > 0:  # a boundary upstream is felt only within variance / drift
            core_time = min(core_time, max(variance / drift**2, _LEAST_CORE * horizon))
        parts = []
        for k, side in enumerate(sides):
            table = side.table
            if fall and not k:  # a drop comes at once, so no drift can hold it back
                table = table.copy()
                table[1] = table[1].clip(0) + fall
            part, path = outward_spacing(table, 2 * k - 1, horizon, core_time, _FARTHEST, is_tilted)
            parts.append(part)
            self.path = max(self.path, path)
            if part.shape[1] < table.shape[1]:
                self.sides[k] = Side(table, OPEN)
        self.table = np.concatenate([parts[0][:, :0:-1], parts[1]], axis=1)
        self.states, self.deviations, self.lengths = self.table[0], self.table[1], self.table[2]

    def at(self, deviations: list[float]) -> list[float]:
        return interpolated(deviations, self.deviations, self.states)

    def near(self, deviations: list[float]) -> list[float]:
        """As `at`, but no further than the start's own drift and noise would go."""
        reach = max(deviations) * self._move or math.inf
        return [min(max(x, self.start - reach), self.start + reach) for x in self.at(deviations)]

    def representatives(self) -> Array:
        """For the other factor's survey: the start, the ends of the path, and states beyond."""
        near = [-_ROUNDING, _ROUNDING, -_USUAL, _USUAL, -FAR_OUT, FAR_OUT]
        return np.array([self.start, *self.at(near)])

    @property
    def leak(self) -> float:
        """About the chance of reaching where the model is not defined."""
        ends = zip(self.sides, (self.deviations[0], self.deviations[-1]), strict=True)
        return sum(math.erfc(abs(z) / math.sqrt(2)) for side, z in ends if side.leaks)


def surveyed(dynamics: Dynamics, timeline: Timeline, horizon: float) -> list[tuple[Side, Side]]:
    """Each factor's sides. With two, each is surveyed across the other's likely values."""
    samples = timeline.samples(horizon)
    if len(dynamics.start) == 1:
        return [survey(dynamics, 0, samples, horizon)]
    found, others = {}, np.array(dynamics.start[:1])
    for factor in (1, 0, 1):
        found[factor] = survey(dynamics, factor, samples, horizon, others)
        others = Spacing(found[factor], horizon, horizon, is_tilted=False).representatives()
    return [found[0], found[1]]


class Mesher:
    """Coarse cells along one factor, which level m cuts in m parts each.

    So the start, barriers and chosen kinks are nodes at every level.
    """

    def __init__(
        self,
        spacing: Spacing,
        kind: int,
        cell: float,
        barriers: tuple[float, float] = (-math.inf, math.inf),
        pins: Iterable[float] = (),
        strikes: Iterable[float] = (),
    ) -> None:
        """`kind` is the number of factors less one, and `cell` is in deviations.

        `pins` must be nodes, and `strikes` had better be.
        """
        states, lengths = spacing.states, spacing.lengths
        self._reach, self.sides = _REACH[kind], list(spacing.sides)
        ends = [float(states[0]), float(states[-1])]
        for k, barrier in enumerate(barriers):
            if ends[0] <= barrier <= ends[1]:
                is_degenerate = self.sides[k].is_degenerate and barrier == ends[k]
                self.sides[k], ends[k] = Side(states, BARRIER, is_degenerate), barrier
        fixed = {*ends, spacing.start}
        least = _ROUNDING * max(abs(spacing.start), spacing.deviation)
        for pin in pins:
            if ends[0] < pin < ends[1] and min(abs(pin - node) for node in fixed) > least:
                fixed.add(pin)
        for strike in strikes:
            own, *others = interpolated([strike, *fixed], states, lengths)
            nearest = min(abs(own - other) for other in others)
            if ends[0] < strike < ends[1] and nearest > _NEAREST_STRIKE * cell:
                fixed.add(strike)
        cells = coarse_cells(spacing.table, sorted(fixed), cell)
        self.nodes, self._bends, self._middles = cells[0], cells[2, :-1], cells[3, :-1]
        self.deviations: list[float] = cells[1].tolist()
        self.spot: int = self.nodes.tolist().index(spacing.start)
        for k, side in enumerate(self.sides):
            if side.is_degenerate:
                self._bends[-k] = -math.inf if k else math.inf

    def span(self, level: int) -> tuple[int, int]:
        reach = self._reach + _REACH_GROWTH * math.log2(level)
        first, last = bisect.bisect(self.deviations, -reach), bisect.bisect(self.deviations, reach)
        return max(first - 1, 0), min(last, len(self.nodes) - 1)

    def size(self, level: int) -> int:
        first, last = self.span(level)
        return (last - first) * level + 1

    def axis(self, level: int) -> Axis:
        first, last = self.span(level)
        nodes = inner = subdivided(self.nodes[first : last + 1], self._bends[first:last], level)
        ends = [OPEN, OPEN]
        for k, is_reached in enumerate((first == 0, last == len(self.nodes) - 1)):
            if is_reached:
                ends[k] = self.sides[k].end
                if self.sides[k].is_infinite:
                    self._toward_infinity(nodes[:: 2 * k - 1][-level - 1 :], self._middles[-k])
        if ends != [OPEN, OPEN]:
            inner = nodes.copy()
            for end, next_to in ((0, 1), (-1, -2)):
                inner[end] += _ROUNDING * (nodes[next_to] - nodes[end])
        return Axis(nodes, inner, (ends[0], ends[1]), (self.spot - first) * level)

    @staticmethod
    def _toward_infinity(nodes: Array, middle: float) -> None:
        """Respace the last cell as a power of the distance left, which is finite in deviations."""
        left = np.maximum(np.arange(len(nodes))[::-1], _LAST_NODE) / (len(nodes) - 1)
        spaced = nodes[0] * left ** -math.log2(middle / nodes[0])
        if middle / nodes[0] > 1 and abs(spaced[-1]) < abs(nodes[-1]):
            nodes[:] = spaced
