"""A payoff for each column of the values, and how it gets onto a grid."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from rmq._induction.grid import Grid
from rmq._induction.kinks import straight_lines
from rmq._types import Array, Indices

Payoff = Callable[[Array, Indices | int], Array]  # takes states, and the column that each is for


class Interval(NamedTuple):
    """An open range of the first factor."""

    lower: float = -math.inf
    upper: float = math.inf


EVERYWHERE = Interval()


class Region(enum.IntEnum):
    """Where exercise is expected, along the first factor. The compiled solve checks the guess."""

    LOW = 0
    HIGH = 1
    ANYWHERE = 2


class Payoffs(Protocol):
    """What the conditions need of payoffs."""

    @property
    def columns(self) -> int: ...

    @property
    def region(self) -> Region: ...

    def as_functions(self) -> FunctionPayoffs:
        """The same payoffs, evaluated state by state as a user's functions are."""

    def at_nodes(self, grid: Grid) -> Array:
        """What exercise earns at each node. It may be below 0 where the payoff is 0."""

    def paid(self, grid: Grid, inside: Interval) -> Array:
        """The payoffs `inside`, and 0 outside, with the kinks and jumps placed."""

    def add_gains(self, grid: Grid, values: Array, given_up: Array) -> None:
        """Add max(payoff - given_up, 0) to the values, with the kinks and jumps placed."""


class LinearPayoffs(NamedTuple):
    """Each pays intercept + slope x between its limits, of which one is infinite.

    They are all puts, all calls or all digitals of one side. This is the compiled form of the
    `FunctionPayoffs` that `as_functions` gives.
    """

    intercepts: Array
    slopes: Array
    lower: Array
    upper: Array

    @property
    def columns(self) -> int:
        return len(self.slopes)

    @property
    def region(self) -> Region:
        return Region.HIGH if self.lower[0] > -math.inf else Region.LOW

    @property
    def are_digital(self) -> bool:
        return not self.slopes[0]

    @property
    def strikes(self) -> Array:
        return self.lower if self.region is Region.HIGH else self.upper

    def take(self, columns: Indices) -> LinearPayoffs:
        return LinearPayoffs(*(field[columns] for field in self))

    def at(self, states: Array, columns: Indices | int | slice) -> Array:
        x = states.reshape(len(states), -1)[:, 0]
        pays = (self.lower[columns] < x) & (x < self.upper[columns])
        return np.asarray(pays * (self.intercepts[columns] + self.slopes[columns] * x))

    def as_functions(self) -> FunctionPayoffs:
        return FunctionPayoffs([(slice(0, self.columns), self.at)])

    def _lines(self, grid: Grid) -> Array:
        return straight_lines(grid.first, grid.shape[1], self.intercepts, self.slopes)

    def at_nodes(self, grid: Grid) -> Array:
        gains = self._lines(grid)
        if self.are_digital:  # it pays on touching its strike
            x = grid.first[:, None, None]
            gains *= (self.lower <= x) & (x <= self.upper)
        return gains

    def paid(self, grid: Grid, inside: Interval) -> Array:
        values = np.zeros((*grid.shape, self.columns))
        grid.add_between(
            values, self._lines(grid), self.lower.clip(*inside), self.upper.clip(*inside)
        )
        return values

    def add_gains(self, grid: Grid, values: Array, given_up: Array) -> None:
        gains = self._lines(grid)
        gains -= given_up
        grid.add_between(values, gains, self.lower, self.upper, least=0.0)


class FunctionPayoffs:
    """Any functions of the state. Each of the `blocks` is adjacent columns and their payoff."""

    region = Region.ANYWHERE

    def __init__(self, blocks: Sequence[tuple[slice, Payoff]]) -> None:
        self.blocks = blocks
        self.columns: int = max(columns.stop for columns, _ in blocks)

    def as_functions(self) -> FunctionPayoffs:
        return self

    def at_nodes(self, grid: Grid) -> Array:
        states, values = grid.states, np.empty((*grid.shape, self.columns))
        for columns, payoff in self.blocks:
            for k, column in enumerate(range(columns.start, columns.stop)):
                values[..., column] = payoff(states, k).reshape(grid.shape)
        return values

    def paid(self, grid: Grid, inside: Interval) -> Array:
        values = np.zeros((*grid.shape, self.columns))
        for columns, payoff in self.blocks:
            function = partial(_paid_inside, payoff, inside)
            values[..., columns] = grid.apply(function, values[..., columns])
        return values

    def add_gains(self, grid: Grid, values: Array, given_up: Array) -> None:
        for columns, payoff in self.blocks:
            held = given_up[..., columns]
            better = grid.apply(partial(_better, payoff), held)
            if given_up is not values:
                better += values[..., columns] - held
            values[..., columns] = better


def _better(payoff: Payoff, x: Array, columns: Indices | int, holding: Array) -> Array:
    return np.asarray(np.maximum(np.maximum(payoff(x, columns), 0.0), holding))


def _paid_inside(
    payoff: Payoff, inside: Interval, x: Array, columns: Indices | int, holding: Array
) -> Array:
    if inside == EVERYWHERE:
        return payoff(x, columns)
    first = x.reshape(len(x), -1)[:, 0]
    return np.asarray(payoff(x, columns) * ((inside.lower < first) & (first < inside.upper)))
