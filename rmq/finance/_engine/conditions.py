"""Step conditions: what payoffs, rights, barriers and rules do to values on a date."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rmq._types import Array, Indices
from rmq.finance._engine.claims import UNBOUNDED, Bundle, Style, payoff_values, rule_values
from rmq.finance._engine.dynamics import states_of
from rmq.finance._engine.stepping import (
    ABSORBING,
    OPEN,
    add_between,
    interpolation,
    project,
    straight_lines,
)

_LEAST_PANELS = 256  # along one factor, of four points each; a narrower spike can be missed
# The weight of a kink's term. The first leaves the least error. The second is a plain average,
# which never dips below a convex payoff, where an American's exercise would undo it.
_EULER_MACLAURIN, _AVERAGING = 1 / 12, 1 / 6
_BOTH_SIDES = 2
_PARALLEL = 5  # nodes, along which a kink must stay in one cell to count as parallel to them

# Takes states, and the value of what follows at each.
Function = Callable[[Array, Array], Array]


class Grid(NamedTuple):
    """Where the values lie on a date. They have the shape (first factor, second factor, column).

    If there are no `lines`, or no `ends`, conditions act node by node. Otherwise they place their
    kinks and jumps between the nodes.
    """

    lines: list[Array]
    ends: list[tuple[int, int]]
    scattered: Array | None = None
    term: float = _EULER_MACLAURIN

    @property
    def states(self) -> Array:
        return states_of(self.lines) if self.scattered is None else self.scattered

    @property
    def first(self) -> Array:
        return self.lines[0]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines[0]), len(self.lines[1]) if len(self.lines) > 1 else 1

    def averaging(self) -> Grid:
        return Grid(self.lines, self.ends, self.scattered, _AVERAGING)

    def add(
        self, values: Array, gains: Array, lower: Array, upper: Array, is_optional: bool
    ) -> None:
        ends = self.ends[0] if self.ends else (OPEN, OPEN)
        add_between(
            self.first, ends, values, gains, lower, upper, is_optional, self.term * bool(self.ends)
        )

    def apply(self, function: Function, holding: Array) -> Array:
        """Node values whose sum against any smooth density is the function's integral."""
        if not self.ends:
            return function(self.states, holding.ravel()).reshape(holding.shape)
        if len(self.lines) == 1:
            cuts = math.ceil(_LEAST_PANELS / len(holding))
            values, corrections = project(
                self.first, self.ends[0], holding.copy(), lambda x, _, held: function(x, held), cuts
            )
            values += corrections
        else:
            values = self._on_plane(function, holding)
        for end, kind in zip((0, -1), self.ends[0], strict=True):
            if kind == ABSORBING:  # its own value may differ from those beside it
                states = states_of([self.first[[end]], *self.lines[1:]])
                values[end] = function(states, holding[end])
        return values

    def _on_plane(self, function: Function, holding: Array) -> Array:
        """Along the first factor exactly, and along the second by Simpson's rule."""
        from scipy.ndimage import median_filter  # slow to import

        x, y = self.lines
        middles, gaps = 0.5 * (y[1:] + y[:-1]), np.diff(y)
        nodes, weights = interpolation(y, middles)
        volumes = 0.5 * (np.append(0, gaps) + np.append(gaps, 0))

        def between(values: Array) -> Array:
            return np.asarray(np.einsum("ijk,jk->ij", values[:, nodes], weights))

        def simpson(values: Array) -> Array:
            misses = (values[:, len(y) :] - between(values[:, : len(y)])) * gaps / 3
            return np.asarray(
                (np.pad(misses, ((0, 0), (1, 0))) + np.pad(misses, ((0, 0), (0, 1)))) / volumes
            )

        def along(factor: int, others: Array, points: Array, lines: Indices, held: Array) -> Array:
            return function(np.column_stack([points, others[lines]][:: 1 - 2 * factor]), held)

        rows = np.hstack([holding, between(holding)])
        plain, corrections = project(
            x, self.ends[0], rows, partial(along, 0, np.append(y, middles)), 1
        )
        smooth = plain + corrections
        # That smooths any kink that crosses the rows. One that runs along them needs more.
        exact = project(y, self.ends[1], holding.T.copy(), partial(along, 1, x), 1)[1].T
        parallel = median_filter(exact - simpson(plain), (_PARALLEL, 1), mode="nearest")
        return np.asarray(smooth[:, : len(y)] + simpson(smooth) + parallel)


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
