"""The three ways to price claims on one level of a mesh."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import Chain, Direction
from rmq._fd.resting_boundary import resting_error, through_start
from rmq._fd.schemes.time_steps import (
    CROWDED,
    EVEN,
    Run,
    Stretch,
    backward_stretches,
    forward_stretches,
)
from rmq._fd.stepping import Readout
from rmq._fd.transitions import MeshInduction
from rmq._induction.conditions import Observer
from rmq._induction.error_control import VALUE
from rmq._induction.grid import Grid, ProductGrid
from rmq._induction.kinks import expected_payoffs
from rmq._induction.payoffs import EVERYWHERE, LinearPayoffs
from rmq._types import Array, Indices
from rmq.finance._engine.claims import Bundle, Columns, Terms
from rmq.finance._engine.greeks import row_count
from rmq.finance._terms import Anytime

# An American's last step is cut at these shares from its end. A long step leaves gamma several per
# cent off near the exercise boundary. More cuts leave less, at a step each for every maturity.
_TAPER = 0.5, 0.2, 0.05


class Reading(NamedTuple):
    """Results by row and claim, and errors in them that other levels would not show."""

    results: Array
    doubts: Array

    def take(self, places: Indices) -> Reading:
        return Reading(self.results.take(places, axis=1), self.doubts.take(places, axis=1))


def joined(readings: Sequence[Reading]) -> Reading:
    if len(readings) == 1:
        return readings[0]
    return Reading(*(np.concatenate(part, axis=1) for part in zip(*readings, strict=True)))


class Pace(NamedTuple):
    """What a sweep's times depend on, besides its claims. `steps` is their number at level 1."""

    timeline: Timeline
    dividends: Mapping[float, float]
    steps: float
    factors: int

    def paid_by(self, maturity: float) -> dict[float, float]:
        return {t: amount for t, amount in self.dividends.items() if t <= maturity}


class Sweep(ABC):
    """Prices the claims numbered `members` along its `stretches`, on values `width` wide."""

    direction = Direction.BACKWARD
    members: Indices
    stretches: list[Stretch]
    width: int

    @abstractmethod
    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, rows: slice
    ) -> Reading:
        """For the members at these increasing places. Other `rows` may be NaN."""


class BackwardSweep(Sweep):
    """A rollback of claims that share their terms."""

    def __init__(self, bundle: Bundle, pace: Pace) -> None:
        self._bundle, self.members, terms = bundle, bundle.members, bundle.terms
        self._dividends = pace.paid_by(bundle.maturity)
        self.columns = bundle.columns(self._dividends)
        self.width = self.columns.width
        is_rough = pace.factors > 1 or isinstance(terms, Anytime) or terms.is_always_watched
        dates = sorted({0.0, *terms.all_dates, *self._dividends})
        self.stretches = backward_stretches(
            pace.timeline, dates, pace.steps, CROWDED if is_rough else EVEN
        )
        self.stretches[-1] = self.stretches[-1]._replace(taper=_taper(terms, pace))

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, rows: slice
    ) -> Reading:
        columns, runs = self.columns, [stretch.run(level) for stretch in self.stretches]
        if len(places) < len(self.members):
            columns = self._bundle.take(places).columns(self._dividends)
        terms = self._bundle.terms
        (found,) = _readings(chain, terms, columns, runs, {0.0}, readout)
        if chain.frame.moves[0] and terms.is_always_watched:
            # A hit is then seen only at the next step, and levels may share that step.
            (staggered,) = _readings(
                chain, terms, columns, [*map(_staggered, runs)], {0.0}, readout
            )
            found.doubts[VALUE] += np.abs(staggered.results[VALUE] - found.results[VALUE])
        return found


def _readings(
    chain: Chain,
    terms: Terms,
    columns: Columns,
    runs: list[Run],
    ends: set[float],
    readout: Readout,
) -> list[Reading]:
    """Roll the columns back along the runs, and read them at each of the times `ends`."""
    axes, maturity = chain.axes, terms.dates[-1]
    is_exercised = isinstance(terms, Anytime) and not terms.knocks_in
    may_rest = is_exercised and len(axes) > 1 and not any(chain.frame.moves)
    readings, passed, stops = list[Reading](), dict[float, list[Array]](), ends
    if may_rest:  # its error needs the values of about halfway to each end
        halfway = [
            np.abs(run.times - 0.5 * (run.times[0] + run.times[-1])).argmin() for run in runs
        ]
        runs = [part for run, k in zip(runs, halfway, strict=True) for part in run.cut([int(k)])]
        stops = {float(run.times[-1]) for run in runs}

    def look(t: float, grid: Grid, values: Array) -> None:
        if may_rest:
            passed[t] = through_start(axes, values)
        if t in ends:
            obstacle = induction.obstacle(chain.grid(t)) if is_exercised else None
            found = Reading(*readout.read(values, obstacle))
            if may_rest and obstacle is not None:
                midway = passed[min(passed, key=lambda then: abs(2 * then - t - maturity))]
                found.doubts[VALUE] += resting_error(axes, values, obstacle, midway)
            is_whole = len(columns.results) == columns.width
            readings.append(found if is_whole else found.take(columns.results))

    induction = MeshInduction(chain, columns.conditions)
    induction.values(runs, columns.width, Observer(stops, look))
    return readings


def _taper(terms: Terms, pace: Pace) -> tuple[float, ...]:
    return _TAPER if isinstance(terms, Anytime) and pace.factors == 1 else ()


def _staggered(run: Run) -> Run:
    times = run.times
    return Run(np.r_[times[0], 0.5 * (times[1:] + times[:-1]), times[-1]], run.piece)


class SteadySweep(Sweep):
    """One rollback for claims that differ in maturity, where nothing depends on the date.

    The values with some time to go are then the prices of that maturity, so one column serves all.
    """

    def __init__(self, bundles: Sequence[Bundle], pace: Pace) -> None:
        """`bundles` have built-in payoffs of one kind, and increasing maturities."""
        self.members = np.concatenate([bundle.members for bundle in bundles])
        fields = zip(*(bundle.linear or () for bundle in bundles), strict=True)
        linear = LinearPayoffs(*map(np.concatenate, fields))
        rebates = np.concatenate([bundle.rebates for bundle in bundles])
        _, first, self._column = np.unique(linear.strikes + 1j * rebates, True, True)
        # Its clock counts back from 0 at maturity, and reaches each maturity's start at minus that.
        terms = dataclasses.replace(bundles[0].terms, dates=(0.0,))
        self._bundle = Bundle(
            terms, first, (), linear.take(first), np.ones_like(first), rebates[first]
        )
        maturities, dates = np.unique([bundle.maturity for bundle in bundles], return_inverse=True)
        self._date, self.width = dates.repeat([len(b.members) for b in bundles]), len(first)
        ahead = forward_stretches(pace.timeline, [0.0, *maturities.tolist()], pace.steps, ())
        self.stretches = [
            Stretch(-s.start, -s.end, -s.origin, s.steps, s.piece, _taper(terms, pace))
            for s in ahead
        ]

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, rows: slice
    ) -> Reading:
        date, column = self._date[places], self._column[places]
        is_used, stretches = np.bincount(column) > 0, self.stretches[: date.max() + 1]
        columns = self._bundle.take(is_used.nonzero()[0]).columns({})
        runs, ends = [stretch.run(level) for stretch in stretches], {s.end for s in stretches}
        readings = _readings(chain, self._bundle.terms, columns, runs, ends, readout)
        return joined(readings).take(date * columns.width + is_used.cumsum()[column] - 1)


class ForwardSweep(Sweep):
    """Takes Arrow-Debreu prices forward, which price every European at every maturity.

    They start as the weights that read the results off the mesh, so the Greeks come too.
    """

    direction, width = Direction.FORWARD, 1

    def __init__(self, bundles: Sequence[Bundle], pace: Pace) -> None:
        self.members = np.concatenate([bundle.members for bundle in bundles])
        self._paid: dict[float, list[tuple[int, Bundle]]] = defaultdict(list)
        sizes = [len(bundle.members) for bundle in bundles]
        for first, bundle in zip(accumulate([0, *sizes]), bundles, strict=False):
            self._paid[bundle.maturity].append((first, bundle))
        self._maturities = np.repeat([bundle.maturity for bundle in bundles], sizes)
        self._dividends = pace.paid_by(max(self._paid))
        dates = sorted({0.0, *self._paid, *self._dividends})
        self.stretches = forward_stretches(pace.timeline, dates, pace.steps, self._dividends)

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, rows: slice
    ) -> Reading:
        results = np.full((row_count(len(chain.axes)), len(self.members)), np.nan)
        weights = self._after_dividend(chain, 0.0, readout.as_columns(range(len(results))[rows]))
        last = self._maturities[places].max()
        for stretch in self.stretches:
            if (t := stretch.end) > last:
                break
            chain.roll(weights, stretch.run(level))
            weights = self._after_dividend(chain, t, weights)
            for first, bundle in self._paid.get(t, ()):
                grid, end = chain.grid(t), first + len(bundle.members)
                if bundle.linear is not None:
                    results[rows, first:end] = _expected(grid, weights, bundle.linear)
                    continue
                for k in places[slice(*places.searchsorted((first, end))), None]:
                    paid = bundle.take(k - first).payoffs().paid(grid, EVERYWHERE)
                    results[rows, k] = weights.reshape(-1, weights.shape[2]).T @ paid.reshape(-1, 1)
        return Reading(results.take(places, axis=1), np.zeros((len(results), len(places))))

    def _after_dividend(self, chain: Chain, t: float, weights: Array) -> Array:
        """The transpose of the interpolation that a rollback would do at `t`."""
        if t not in self._dividends or chain.frame.moves[0]:
            return weights
        grid, amount = chain.grid(t), self._dividends[t]
        nodes, shares, floor = grid.shift(amount)
        is_floored = grid.first - amount < floor
        nodes, shares = (np.where(is_floored[:, None], v[-1], v[:-1]) for v in (nodes, shares))
        moved = np.zeros_like(weights)
        np.add.at(moved, nodes, shares[..., None, None] * weights[:, None])
        return moved


def _expected(grid: ProductGrid, weights: Array, payoffs: LinearPayoffs) -> Array:
    marginal = np.ones(grid.shape[1]) @ weights if grid.shape[1] > 1 else weights[:, 0]
    return expected_payoffs(grid.first, grid.ends[0], marginal, *payoffs)
