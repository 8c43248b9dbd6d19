"""Backward induction of claims that share their terms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rmq._dynamics.fields import Dividends
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import Chain, times_of
from rmq._fd.resting_boundary import BoundaryWatch
from rmq._fd.schemes.time_steps import Stretch, backward_stretches, forward_stretches
from rmq._fd.stepping import Readout
from rmq._induction.kinks import BARRIER, weighted_rows
from rmq._types import Array, Indices
from rmq.finance._engine.claims import UNBOUNDED, Bundle, Style
from rmq.finance._engine.conditions import Columns, Grid

# An American's last step is cut at these shares from its end. A long step leaves gamma several per
# cent off near the exercise boundary. More cuts leave less, at a step each for every maturity.
_TAPER = 0.5, 0.2, 0.05, 0.0


class BackwardSweep:
    def __init__(
        self,
        bundles: Sequence[Bundle],
        timeline: Timeline,
        dividends: Dividends,
        steps: float,
        factors: int,
    ) -> None:
        (bundle,) = bundles
        self.columns, self.members, terms = Columns(bundle), bundle.members, bundle.terms
        self.dividends = {t: amount for t, amount in dividends if t <= terms.dates[-1]}
        self.dates = sorted({0.0, *terms.dates, *(terms.watched or ()), *self.dividends})
        self.acts_now = 0 in (terms.dates[0], *self.dividends)
        is_crowded = factors > 1 or terms.style is Style.AMERICAN or terms.watched is None
        self.stretches = backward_stretches(timeline, self.dates, steps, is_crowded)

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, has_greeks: bool
    ) -> Array:
        """The rows that a `Readout` reads, for the members at these places."""
        columns = self.columns.subset(places)
        found = self._induction(chain, level, columns, False).results(readout)
        if chain.dynamics.is_moving and columns.terms.watched is None:
            # A hit is then seen only at the next step, and levels may share that step.
            staggered = self._induction(chain, level, columns, True).results(readout)
            found[4] += np.abs(staggered[0] - found[0])
        return found

    def _induction(
        self, chain: Chain, level: int, columns: Columns, is_staggered: bool
    ) -> Induction:
        induction = Induction(chain, columns, self.dividends)
        for t, stretches in zip(self.dates[:0:-1], self.stretches[::-1], strict=True):
            induction.act(t)
            for stretch in stretches:
                times = times_of(stretch, level)
                if is_staggered:
                    times = np.r_[times[0], 0.5 * (times[1:] + times[:-1]), times[-1]]
                induction.roll(stretch, times, is_read=not stretch.end)
        if self.acts_now:
            induction.act(0.0)
        return induction


class SteadySweep:
    """Claims that differ in maturity, where nothing depends on the date.

    The values with some time to go are then the prices of that maturity, so one column serves all.
    """

    def __init__(
        self,
        bundles: Sequence[Bundle],
        timeline: Timeline,
        dividends: Dividends,
        steps: float,
        factors: int,
    ) -> None:
        """`bundles` have built-in payoffs and increasing maturities."""
        self.members = np.concatenate([bundle.members for bundle in bundles])
        table = np.hstack([np.vstack([bundle.pieces, bundle.rebates]) for bundle in bundles])  # type: ignore[list-item]
        _, first, self._column = np.unique(
            np.where(np.isinf(table[2]), table[3], table[2]) + 1j * table[4], True, True
        )
        pieces, rebates = table[:4].take(first, axis=1), table[4, first]
        self.columns = Columns(
            Bundle(bundles[-1].terms, first, (), pieces, np.ones_like(first), rebates)
        )
        maturities, dates = np.unique([bundle.maturity for bundle in bundles], return_inverse=True)
        self._date = dates.repeat([len(bundle.members) for bundle in bundles])
        self.stretches = forward_stretches(timeline, [0.0, *maturities.tolist()], steps, ())

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, has_greeks: bool
    ) -> Array:
        """As for a `BackwardSweep`."""
        date, column = self._date[places], self._column[places]
        is_used = np.bincount(column) > 0
        induction, found = Induction(chain, self.columns.subset(is_used.nonzero()[0]), {}), []
        induction.act(self.columns.terms.dates[-1])
        for (stretch,) in self.stretches[: date.max() + 1]:
            induction.roll(stretch, times_of(stretch, level), is_read=True)
            found.append(induction.results(readout))
        return np.asarray(np.array(found)[date, :, is_used.cumsum()[column] - 1].T)


class Induction:
    """Values on their way back. An American knock-in also has `dormant` ones, before the hit."""

    def __init__(self, chain: Chain, columns: Columns, dividends: dict[float, float]) -> None:
        self._chain, self._columns, self._dividends = chain, columns, dividends
        self._terms = terms = columns.terms
        self._is_american, self._side = terms.style is Style.AMERICAN, columns.side
        self._watched, self._dates = set(terms.watched or ()), set(terms.dates)
        self._maturity, grid = terms.dates[-1], chain.grid(terms.dates[-1])
        # A moving mesh has no node on a barrier, so it watches at every step.
        self._watches_steps = terms.watched is None and chain.dynamics.is_moving
        knocks = (self._maturity in self._watched or self._watches_steps) and not terms.knocks_in
        self.obstacle: Array | None = None
        if self._is_american:
            grid, self.obstacle = grid.averaging(), columns.obstacle(grid)
        if terms.style in (Style.BERMUDAN, Style.STRUCTURED):
            self.values = np.zeros((*grid.shape, columns.count))
        else:
            barriers = terms.barriers if knocks and not self._is_american else UNBOUNDED
            self.values = columns.pay(grid, barriers, self.obstacle)
        self._dormant = np.zeros_like(self.values) if terms.knocks_in else None
        self._inside = None
        if terms.knocks_in and terms.watched is None and not self._watches_steps:
            self._inside = chain.between(terms.barriers)
        may_rest = self._is_american and not (chain.dynamics.is_moving or terms.knocks_in)
        self._watch = BoundaryWatch(chain.axes) if may_rest and len(chain.axes) > 1 else None

    def act(self, t: float) -> None:
        """Everything that happens on a date, last first: a dividend comes before the rest."""
        grid, columns = self._chain.grid(t), self._columns
        if not t:
            grid = grid._replace(ends=[])  # no density follows, so the nodes' own values count
        is_paid = t == self._maturity and self._terms.style is Style.EUROPEAN
        knocks = bool((t in self._watched or self._watches_steps) and not is_paid and t)
        # A moving mesh drops with a dividend. On one that stands still the values are shifted.
        drop = 0.0 if self._chain.dynamics.is_moving else self._dividends.get(t, 0.0)
        if knocks and drop and not any(-math.inf < level < 0 for level in self._terms.barriers):
            # Interpolating across a barrier's jump would leave an error of first order.
            self._shift(grid, drop)
            if self.obstacle is not None:
                self.obstacle = self._before_dividend(grid, self.obstacle, drop)
            grid, drop = grid._replace(lines=[grid.first - drop, *grid.lines[1:]]), 0.0
        if knocks:
            self._knock(grid, t)
        if t in self._dates and self._terms.style in (Style.BERMUDAN, Style.STRUCTURED):
            columns.exercise(grid, t, self.values)
        self._hold_barriers()
        if t in self._dividends:
            grid = grid._replace(lines=self._chain.grid(t, before=True).lines)
            if drop:
                self._shift(grid, drop)
            # A put pays more just after a drop than just before, unless a barrier takes it away.
            waits = drop and not self._side and self._terms.watched == () and grid.first[0] >= 0
            if self._is_american and not waits:
                columns.exercise(grid.averaging(), t, self.values)
                self.obstacle = columns.obstacle(grid)
            self._hold_barriers()

    def _shift(self, grid: Grid, drop: float) -> None:
        self.values = self._before_dividend(grid, self.values, drop)
        if self._dormant is not None:
            self._dormant = self._before_dividend(grid, self._dormant, drop)

    def _knock(self, grid: Grid, t: float) -> None:
        if self._dormant is not None:
            self._columns.knock(grid, self._dormant, self.values)
        elif self.obstacle is None:
            self._columns.knock(grid, self.values, self._columns.rebates)
        else:
            self._columns.knock(grid, self.values, np.maximum(self._columns.rebates, self.obstacle))

    def _hold_barriers(self) -> None:
        if self._inside is not None and self._dormant is not None:
            x, (lower, upper) = self._chain.axes[0].nodes, self._terms.barriers
            is_hit = (x <= lower) | (upper <= x)
            self._dormant[is_hit] = self.values[is_hit]
        for end in (0, -1):
            if self._chain.axes[0].ends[end] == BARRIER:
                self.values[end] = self._columns.rebates
                if self.obstacle is not None:
                    np.maximum(self.values[end], self.obstacle[end], out=self.values[end])

    def _before_dividend(self, grid: Grid, values: Array, amount: float) -> Array:
        nodes, weights, floor = self._chain.shift(amount)
        read = weighted_rows(nodes, weights, values.reshape(len(values), -1))
        read = read.reshape(-1, *values.shape[1:])
        dropped, count = read[:-1], values.shape[2]
        if grid.first[0] < floor + amount:
            limits = np.full(count, -math.inf), np.full(count, floor + amount)
            grid.add(dropped, read[-1] - dropped, *limits, False)
        return np.asarray(dropped)

    def roll(self, stretch: Stretch, times: Array, is_read: bool = False) -> None:
        """`is_read` if the results are read at the end."""
        chain, piece = self._chain, stretch.piece
        if is_read and self._is_american and len(chain.axes) == 1:
            before, end = times[-2:].tolist()
            times = np.array([*times[:-1].tolist(), *(end + s * (before - end) for s in _TAPER)])
        if self._watch:
            half = int(np.abs(times - 0.5 * (times[0] + times[-1])).argmin())
            for part_way in (times[: half + 1], times[half:]):
                chain.roll(self.values, part_way, piece, self.obstacle)
                self._watch.note(self.values, abs(part_way[-1] - part_way[0]))
            return
        moves_obstacle = self._is_american and chain.dynamics.is_moving
        if not (moves_obstacle or self._watches_steps or self._dormant is not None):
            chain.roll(self.values, times, piece, self.obstacle, self._side)
            return
        for k, t in enumerate(times[1:].tolist()):
            earlier, step = None, times[k : k + 2]
            if moves_obstacle:
                earlier, self.obstacle = self.obstacle, self._columns.obstacle(chain.grid(t))
            chain.roll(self.values, step, piece, self.obstacle, self._side, earlier)
            if self._dormant is not None and self._inside is not None:
                part, inside = self._inside
                inside.roll(self._dormant[part], step, piece, end_values=self.values[part][[0, -1]])
            elif self._dormant is not None:
                chain.roll(self._dormant, step, piece)
            if self._watches_steps and t:
                self._knock(chain.grid(t), t)
        self._hold_barriers()

    def results(self, readout: Readout) -> Array:
        if self._dormant is not None:
            return readout.read(self._dormant, None)
        found = readout.read(self.values, self.obstacle)
        if self._watch and self.obstacle is not None:
            found[4] += self._watch.resting_error(self.values, self.obstacle)
        return found[:, self._columns.last] if self._columns.has_rights else found
