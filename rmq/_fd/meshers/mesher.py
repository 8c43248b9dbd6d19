"""Meshes that can be refined to any level, with errors that follow a power series in the level."""

from __future__ import annotations

import bisect
import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rmq._fd.meshers.spacing import Spacing
from rmq._fd.meshers.survey import Side
from rmq._fd.stepping import coarse_cells, interpolated, subdivided
from rmq._induction.grid import Ends
from rmq._induction.kinks import BARRIER, OPEN
from rmq._induction.payoffs import EVERYWHERE, Interval
from rmq._types import Array

# The deviations that a mesh's reach grows by when its level doubles. As finer levels reach further,
# what the ends cut off shows in the error estimate.
_REACH_GROWTH = 0.8
_NEAREST_STRIKE = 0.15  # cells; a strike nearer than this to a node that must be is left alone
_ROUNDING = 1e-12  # relative; nodes that are nearer are one
_LAST_NODE = 0.25  # the part of a cell, on the way to infinity, that is left out


class Axis(NamedTuple):
    """One factor's nodes at one level. `inner` is the same, but just inside any wall."""

    nodes: Array
    inner: Array
    ends: Ends
    spot: int  # the start's node


class Mesher:
    """Coarse cells along one factor, which level m cuts in m parts each.

    So the start, barriers and chosen kinks are nodes at every level.
    """

    def __init__(
        self,
        spacing: Spacing,
        reach: float,
        cell: float,
        inside: Interval = EVERYWHERE,
        pins: Iterable[float] = (),
        strikes: Iterable[float] = (),
    ) -> None:
        """`reach` and `cell` are those of level 1, in deviations.

        The mesh ends on the barriers around `inside`. `pins` must be nodes, and `strikes` are where
        there is room.
        """
        states, lengths = spacing.states, spacing.lengths
        self._reach, self.sides, self._last_axis = reach, list(spacing.sides), dict[int, Axis]()
        ends = [float(states[0]), float(states[-1])]
        for k, (barrier, side) in enumerate(zip(inside, self.sides, strict=True)):
            if ends[0] <= barrier <= ends[1]:
                is_degenerate = side.is_degenerate and barrier == ends[k]
                self.sides[k], ends[k] = Side(side.profile, BARRIER, is_degenerate), barrier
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
        self.nodes, self._middles, self._bends = coarse_cells(states, lengths, sorted(fixed), cell)
        self.deviations = interpolated(nodes := self.nodes.tolist(), states, spacing.deviations)
        self.spot: int = nodes.index(spacing.start)
        for end, side, bend in zip((0, -1), self.sides, (math.inf, -math.inf), strict=True):
            if side.is_degenerate:
                self._bends[end] = bend

    def starting_at(self, start: float) -> Mesher | None:
        """The same mesh with the start's node moved, unless it would move half a cell."""
        if start == self.nodes[self.spot]:
            return self
        beside = self.around(1)
        if len(beside) < 3 or 2 * abs(start - beside[1]) > np.diff(beside).min():
            return None
        moved = copy.copy(self)
        moved.nodes = np.where(self.nodes == beside[1], start, self.nodes)
        moved._last_axis = {}
        return moved

    def around(self, cells: int) -> Array:
        """The coarse nodes within so many cells of the start."""
        return self.nodes[max(self.spot - cells, 0) : self.spot + cells + 1]

    def _span(self, level: int) -> tuple[int, int]:
        reach = self._reach + _REACH_GROWTH * math.log2(level)
        first, last = bisect.bisect(self.deviations, -reach), bisect.bisect(self.deviations, reach)
        return max(first - 1, 0), min(last, len(self.nodes) - 1)

    def size(self, level: int) -> int:
        first, last = self._span(level)
        return (last - first) * level + 1

    def axis(self, level: int) -> Axis:
        if level not in self._last_axis:
            self._last_axis = {level: self._axis(level)}
        return self._last_axis[level]

    def _axis(self, level: int) -> Axis:
        first, last = self._span(level)
        nodes = inner = subdivided(self.nodes[first : last + 1], self._bends[first:last], level)
        ends = [OPEN, OPEN]
        for end, is_reached in ((0, first == 0), (-1, last == len(self.nodes) - 1)):
            if is_reached:
                ends[end] = self.sides[end].end
                if self.sides[end].is_infinite:
                    outward = nodes if end else nodes[::-1]
                    _toward_infinity(outward[-level - 1 :], self._middles[end])
        if ends != [OPEN, OPEN]:
            inner = nodes.copy()
            for end, next_to in ((0, 1), (-1, -2)):
                inner[end] += _ROUNDING * (nodes[next_to] - nodes[end])
        return Axis(nodes, inner, (ends[0], ends[1]), (self.spot - first) * level)


def _toward_infinity(nodes: Array, middle: float) -> None:
    """Respace the last cell as a power of the distance left, which is finite in deviations."""
    left = np.maximum(np.arange(len(nodes))[::-1], _LAST_NODE) / (len(nodes) - 1)
    spaced = nodes[0] * left ** -math.log2(middle / nodes[0])
    if middle / nodes[0] > 1 and abs(spaced[-1]) < abs(nodes[-1]):
        nodes[:] = spaced
