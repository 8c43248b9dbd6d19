"""Backward induction of claims on a quantization tree."""

from __future__ import annotations

import numpy as np

from rmq._dynamics.model import Absorbing
from rmq._dynamics.times import indices_on
from rmq._induction.kinks import ABSORBING, OPEN
from rmq._trees.step import FactorGrid, Step
from rmq._types import Array
from rmq.finance._engine.claims import UNBOUNDED, Bundle, Legs, Style
from rmq.finance._engine.conditions import Columns, Grid

_LEAST_POINTS = 8  # along a factor; fewer have no smooth density for a kink to be placed in


def grid_of(states: Array, lines: list[FactorGrid]) -> Grid:
    if not lines or min(len(points) for points, _ in lines) < _LEAST_POINTS:
        return Grid([np.ascontiguousarray(states.reshape(len(states), -1)[:, 0])], [], states)
    ends = [(ABSORBING if isinstance(boundary, Absorbing) else OPEN, OPEN) for _, boundary in lines]
    return Grid([np.ascontiguousarray(points) for points, _ in lines], ends)


class _Part:
    """A bundle. Values are by point and column; a knock-in has two sets."""

    def __init__(self, bundle: Bundle, times: Array) -> None:
        self.columns, self.terms = Columns(bundle), bundle.terms
        steps = indices_on(times, "contracts", self.terms.dates).tolist()
        self.dates, self.last = dict(zip(steps, self.terms.dates, strict=True)), steps[-1]
        self.watched = set(indices_on(times, "contracts", self.terms.watched or ()).tolist())
        self.values: Array | None = None

    def act(self, k: int, t: float, grid: Grid) -> None:
        columns, style = self.columns, self.terms.style
        if style is Style.EUROPEAN and k == self.last:
            sets = [columns.pay(grid, self.terms.barriers if k in self.watched else UNBOUNDED)]
        elif k in self.dates or k in self.watched or style is Style.AMERICAN:
            flat = self.values
            if flat is None:
                flat = np.zeros((np.prod(grid.shape), columns.count * (1 + self.terms.knocks_in)))
            # On a tree the first factor varies fastest.
            table = flat.reshape(*grid.shape[::-1], -1).swapaxes(0, 1)
            sets = [part.copy() for part in np.split(table, 1 + self.terms.knocks_in, axis=2)]
            if k in self.watched and not self.terms.knocks_in:
                columns.knock(grid, sets[0], columns.rebates)
            if style is not Style.EUROPEAN:
                columns.exercise(grid, self.dates.get(k, t), sets[0])
            if k in self.watched and self.terms.knocks_in:
                columns.knock(grid, sets[1], sets[0])
        else:
            return
        self.values = np.concatenate(sets, axis=2).swapaxes(0, 1).reshape(np.prod(grid.shape), -1)


class TreeInduction:
    def __init__(self, legs: Legs, times: Array) -> None:
        self._times, self._count = times, len(legs.owners)
        self._parts = [_Part(bundle, times) for bundle in legs.bundles]
        self.last = max((part.last for part in self._parts), default=0)

    def act(self, k: int, grid: Grid) -> None:
        """Apply what happens at step `k`."""
        for part in self._parts:
            if k <= part.last:
                part.act(k, float(self._times[k]), grid)

    def move(self, step: Step, order: int, before: Array, after: Array) -> None:
        """Go back over a step, with the discounts of its two halves."""
        alive = {part: part.values for part in self._parts if part.values is not None}
        moved = before * step.backward(after * np.hstack(list(alive.values())), order)
        ends = np.cumsum([values.shape[1] for values in alive.values()])
        for part, values in zip(alive, np.split(moved, ends[:-1], axis=1), strict=True):
            part.values = values

    def values(self, points: int) -> Array:
        """By point and claim."""
        result = np.empty((points, self._count))
        for part in self._parts:
            assert part.values is not None
            result[:, part.columns.bundle.members] = part.values[
                :, part.columns.last - part.columns.count
            ]
        return result
