"""A book's claims, rolled back side by side on a tree so that they share its transitions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmq._dynamics.times import indices_on
from rmq._induction.grid import Grid, ProductGrid
from rmq._induction.rollback import EVERY_STEP, StepCondition, applied, rollback
from rmq._trees.induction import TreeSteps
from rmq._types import Array
from rmq.finance._engine.claims import Bundle, Columns
from rmq.finance._engine.legs import Legs


class _Part(NamedTuple):
    """One bundle. `dates` maps the tree's times to its own, which may differ by rounding."""

    bundle: Bundle
    dates: dict[float, list[float]]
    last: float


class TreeInduction(StepCondition):
    """A bundle's columns join the values at its maturity."""

    dates = EVERY_STEP

    def __init__(self, legs: Legs, tree: TreeSteps) -> None:
        self._tree, self._count, times = tree, legs.count, tree.times
        self._last, self._parts = 0, list[_Part]()
        for bundle in sorted(legs.bundles, key=lambda bundle: -bundle.maturity):
            (last,) = indices_on(times, "contracts", [bundle.maturity]).tolist()
            terms = bundle.terms.on_steps(times[: last + 1].tolist())
            own, dates = sorted(terms.all_dates, reverse=True), dict[float, list[float]]()
            for date, t in zip(
                own, times[indices_on(times, "contracts", own)].tolist(), strict=True
            ):
                dates.setdefault(t, []).append(date)
            self._parts.append(_Part(bundle._replace(terms=terms), dates, float(times[last])))
            self._last = max(self._last, last)
        self._columns: list[Columns] = []

    def values(self) -> Array:
        """By point of the first grid, and claim."""
        tree, last, self._columns = self._tree, self._last, []
        t, grid, transitions = float(tree.times[last]), tree.grid(last), tree.transitions(last)
        values = rollback(np.zeros((*grid.shape, 0)), t, grid, transitions, [self])[:, 0]
        found, first = np.empty((len(values), self._count)), 0
        for part, columns in zip(self._parts, self._columns, strict=True):
            found[:, part.bundle.members] = values[:, first + columns.results]
            first += columns.width
        return found

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        for bundle, _, last in self._parts[len(self._columns) :]:
            if t <= last:
                payoffs = bundle.payoffs()
                if isinstance(grid, ProductGrid):  # so that kinks are placed just as in `stopping`
                    payoffs = payoffs.as_functions()
                self._columns.append(bundle.columns({}, payoffs))
        width = sum(columns.width for columns in self._columns)
        if width > values.shape[2]:
            values = np.pad(values, ((0, 0), (0, 0), (0, width - values.shape[2])))
        first = 0
        for part, columns in zip(self._parts, self._columns, strict=False):
            own = values[..., first : first + columns.width]
            for date in part.dates.get(t, [t]):
                if any(date in condition.dates for condition in columns.conditions):
                    own[:] = applied(columns.conditions, date, grid, np.ascontiguousarray(own))
            first += columns.width
        return values
