"""The step conditions that contracts are made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rmq._induction.grid import Grid, Placement
from rmq._induction.payoffs import EVERYWHERE, Interval, Payoffs
from rmq._induction.rollback import EVERY_STEP, StepCondition, applied
from rmq._types import Array, Indices


@dataclass(eq=False)
class Payment(StepCondition):
    """The values become the payoffs `inside` an interval, and the `rebates` outside it.

    Cutting the payoff itself is exact even where a strike and a barrier share a cell.
    """

    dates: Container[float]
    payoffs: Payoffs
    inside: Interval = EVERYWHERE
    rebates: Array | float = 0.0

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        values = self.payoffs.paid(grid, self.inside)
        if self.inside != EVERYWHERE and np.any(self.rebates):
            _add_outside(grid, values, np.zeros_like(values) + self.rebates, self.inside)
        return values


@dataclass(eq=False)
class Exercise(StepCondition):
    """The holder takes the better of the payoff and of going on.

    With several rights, each number of rights left has a column, and using one leads to the column
    before. `last_rights` are then the columns with one right left, which lead to nothing.
    """

    dates: Container[float]
    payoffs: Payoffs
    last_rights: Indices | None = None

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        given_up = values
        if self.last_rights is not None:
            with_one_less = np.roll(values, 1, axis=2)
            with_one_less[..., self.last_rights] = 0
            given_up = values - with_one_less
        self.payoffs.add_gains(grid, values, given_up)
        return values


class EarlyExercise(StepCondition):
    """Exercise at any time, of the first columns. A mesh fuses it into its solves."""

    dates = EVERY_STEP

    def __init__(self, payoffs: Payoffs) -> None:
        self.payoffs = payoffs
        self._once = OnFirstColumns(payoffs.columns, Exercise(EVERY_STEP, payoffs))

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        return self._once.apply(t, grid.placing(Placement.AVERAGED), values)


@dataclass(eq=False)
class Rule(StepCondition):
    """Each column becomes ``rule(t, x, holding)``, by a rule of its own."""

    dates: Container[float]
    rules: Sequence[Callable[[float, Array, Array], Array]]

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        for k, rule in enumerate(self.rules):
            column = values[..., k : k + 1]
            column[:] = grid.apply(partial(_by_rule, rule, t), column)
        return values


def _by_rule(
    rule: Callable[[float, Array, Array], Array], t: float, x: Array, _: object, holding: Array
) -> Array:
    return rule(t, x, holding)


@dataclass(eq=False)
class KnockOut(StepCondition):
    """On a barrier or past it, the values become the `rebates`, or any larger `payoffs`.

    If it is watched at every step, a mesh that ends on the barriers fuses it into its solves.
    """

    dates: Container[float]
    inside: Interval
    rebates: Array
    payoffs: Payoffs | None = None

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        outside = self.rebates
        if self.payoffs is not None:
            outside = np.maximum(outside, self.payoffs.at_nodes(grid))
        _add_outside(_watching(grid, self), values, outside - values, self.inside)
        return values


@dataclass(eq=False)
class KnockIn(StepCondition):
    """The columns are claims that are alive, and then the same claims before their barrier is hit.

    On a barrier or past it, the second half becomes the first.
    """

    dates: Container[float]
    inside: Interval

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        alive, dormant = np.split(values, 2, axis=2)
        gains = np.concatenate([np.zeros_like(alive), alive - dormant], axis=2)
        _add_outside(_watching(grid, self), values, gains, self.inside)
        return values


def _watching(grid: Grid, knock: KnockOut | KnockIn) -> Grid:
    """A barrier on a node that is watched at every step leaves no jump to place."""
    if knock.dates is EVERY_STEP and any(level in grid.first for level in knock.inside):
        return grid.placing(Placement.NONE)
    return grid


def _add_outside(grid: Grid, values: Array, gains: Array, inside: Interval) -> None:
    columns = values.shape[2]
    if inside.lower > -math.inf:
        limit = math.nextafter(inside.lower, math.inf)  # so that the barrier itself is outside
        grid.add_between(values, gains, np.full(columns, -math.inf), np.full(columns, limit))
    if inside.upper < math.inf:
        limit = math.nextafter(inside.upper, -math.inf)
        grid.add_between(values, gains, np.full(columns, limit), np.full(columns, math.inf))


@dataclass(eq=False)
class Dividend(StepCondition):
    """On each of its dates the first factor drops by that date's amount.

    The conditions `just_after` make the values jump. They act here, at the states that the nodes
    drop to, since interpolating across a jump would leave an error of first order. Those
    `just_before` act once more, at the states before the drop.
    """

    dates: Mapping[float, float]
    just_after: Sequence[StepCondition] = ()
    just_before: Sequence[StepCondition] = ()

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        values, before, after = grid.drop(values, self.dates[t])
        return applied(self.just_before, t, before, applied(self.just_after, t, after, values))


class OnFirstColumns(StepCondition):
    """A condition that acts on the first `count` columns alone."""

    def __init__(self, count: int, condition: StepCondition) -> None:
        self._count, self._condition, self.dates = count, condition, condition.dates

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        if self._count == values.shape[2]:
            return self._condition.apply(t, grid, values)
        part = values[..., : self._count].copy()
        values[..., : self._count] = self._condition.apply(t, grid, part)
        return values


@dataclass(eq=False)
class Observer(StepCondition):
    """Shows the values to ``look(t, grid, values)``, which must leave them as they are."""

    dates: Container[float]
    look: Callable[[float, Grid, Array], object]

    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        self.look(t, grid, values)
        return values
