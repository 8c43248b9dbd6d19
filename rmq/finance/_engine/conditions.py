"""Step conditions: what payoffs, rights, barriers and rules do to values on a date."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rmq._induction.grid import Grid
from rmq._induction.kinks import (
    straight_lines,
)
from rmq._types import Array, Indices
from rmq.finance._engine.claims import UNBOUNDED, Bundle, Style, payoff_values, rule_values

_BOTH_SIDES = 2


class Columns:
    """A bundle's claims as columns of values. Each right of a swing has one.

    `side` is 0 if an American is exercised at low states, 1 at high ones, and else 2.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.terms, self.pieces = bundle, bundle.terms, bundle.pieces
        self.functions, self.rights, self.rebates = bundle.functions, bundle.rights, bundle.rebates
        self.last = self.rights.cumsum() - 1  # each claim's column
        self.count = int(self.last[-1]) + 1
        self.side = _BOTH_SIDES if self.pieces is None else int(self.pieces[2, 0] > -math.inf)
        self.has_rights = self.count > len(self.rights)
        if self.has_rights and self.pieces is not None:
            self.pieces = self.pieces.repeat(self.rights, axis=1)

    def subset(self, places: Indices) -> Columns:
        return self if len(places) == len(self.rights) else Columns(self.bundle.take(places))

    def linear(self, grid: Grid) -> Array:
        """The built-in payoffs' straight parts, carried on past their strikes."""
        assert self.pieces is not None
        return straight_lines(grid.first, grid.shape[1], self.pieces)

    def obstacle(self, grid: Grid) -> Array:
        """What an American gets by exercising at each node. It may be below 0 where that is 0."""
        if self.pieces is None:
            payoffs = [payoff_values(payoff, grid.states) for payoff in self.functions]
            return np.stack(payoffs, axis=1).reshape(*grid.shape, -1)
        gains = self.linear(grid)
        if not self.pieces[1, 0]:  # a digital pays on touching its strike
            x = grid.first[:, None, None]
            gains *= (self.pieces[2] <= x) & (x <= self.pieces[3])
        return gains

    def pay(
        self, grid: Grid, barriers: tuple[float, float] = UNBOUNDED, obstacle: Array | None = None
    ) -> Array:
        """Values at maturity: the payoff between the barriers, and the rebate outside them.

        An American's `obstacle` on this grid saves some work.
        """
        values = np.zeros((*grid.shape, self.count))
        if self.pieces is not None:
            # One cut is exact, where a strike and a barrier that lie close would not be.
            limits = self.pieces if barriers == UNBOUNDED else self.pieces.clip(*barriers)
            gains = obstacle if obstacle is not None and self.pieces[1, 0] else self.linear(grid)
            grid.add(values, gains, limits[2], limits[3], False)
        else:
            is_optional = self.terms.style is Style.AMERICAN
            for k, given in enumerate(self.functions):
                function = partial(_payoff_between, given, barriers, is_optional)
                values[..., k] = grid.apply(function, values[..., k])
        if barriers != UNBOUNDED and self.rebates.any():
            self._outside(grid, values, values * 0 + self.rebates, barriers)
        return values

    def knock(self, grid: Grid, values: Array, outside: Array) -> None:
        self._outside(grid, values, outside - values, self.terms.barriers)

    def _outside(
        self, grid: Grid, values: Array, gains: Array, barriers: tuple[float, float]
    ) -> None:
        lower, upper = math.nextafter(barriers[0], math.inf), math.nextafter(barriers[1], -math.inf)
        for limits, barrier in zip(((-math.inf, lower), (upper, math.inf)), barriers, strict=True):
            if math.isfinite(barrier):
                begin, end = (np.full(self.count, limit) for limit in limits)
                grid.add(values, gains, begin, end, False)

    def exercise(self, grid: Grid, t: float, values: Array) -> None:
        """Take the better of going on and of using a right; or apply the rules."""
        if self.terms.style is Style.STRUCTURED:
            for k, given in enumerate(self.functions):
                values[..., k] = grid.apply(partial(rule_values, given, t), values[..., k])
            return
        waiting = values
        if self.has_rights:  # using a right leaves the column before
            carried = np.roll(values, 1, axis=2)
            carried[..., self.last - self.rights + 1] = 0
            waiting = values - carried
        if self.pieces is not None:
            grid.add(values, self.linear(grid) - waiting, self.pieces[2], self.pieces[3], True)
            return
        for column, owner in enumerate(self.last.searchsorted(np.arange(self.count)).tolist()):
            best = grid.apply(partial(_better, self.functions[owner]), waiting[..., column])
            values[..., column] += best - waiting[..., column]


def _payoff_between(
    payoff: Callable[[Array], Array],
    barriers: tuple[float, float],
    is_optional: bool,
    x: Array,
    _: Array,
) -> Array:
    values = payoff_values(payoff, x)
    if barriers != UNBOUNDED:
        first = x.reshape(len(x), -1)[:, 0]
        values *= (barriers[0] < first) & (first < barriers[1])
    return values.clip(0) if is_optional else values


def _better(payoff: Callable[[Array], Array], x: Array, holding: Array) -> Array:
    return np.maximum(payoff_values(payoff, x), holding)
