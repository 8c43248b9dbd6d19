"""Backward induction of many claims along one chain."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rmq import _checks
from rmq._types import Array, Mask, StateFunction
from rmq.finance._engine.chain import Nodes, Stretch
from rmq.finance._engine.claims import Claim, Timing
from rmq.finance._engine.induction import LANES, Table
from rmq.finance._engine.projection import Projection
from rmq.finance._engine.schedule import date_indices
from rmq.finance._payoffs import LinearPiece

_BLOCK_COLUMNS = 127  # few enough to stay in the cache from one step to the next
_NEVER = LinearPiece(0.0, 0.0, math.inf, -math.inf)


def payoff_values(payoff: StateFunction, x: Array) -> Array:
    values = _checks.call_on_states("payoff", payoff, x)
    return _checks.finite_at_states(
        "payoff", _checks.one_per_state("payoff", values, x, x.shape[:1]), x
    )


class Induction:
    """Claims with their dates on `times`. They are all American, or none is."""

    def __init__(self, claims: Sequence[Claim], times: Array) -> None:
        self._order = sorted(range(len(claims)), key=lambda k: -claims[k].timing.exercise[-1])
        parts: list[list[Claim]] = [[]]
        columns = 0
        for claim in (claims[k] for k in self._order):
            if columns >= _BLOCK_COLUMNS:
                parts.append([])
                columns = 0
            parts[-1].append(claim)
            columns += claim.rights
        self._blocks = [_Block(part, times) for part in parts]

    def run(
        self, chain: Iterable[Stretch], start: Nodes, spot: float | None = None
    ) -> tuple[Array, float]:
        """Each claim's values at the start, as columns, and the chance of leaving the grids.

        An American claim's are those of not exercising at once. If the start is `spot` among
        its neighbours, a barrier that is watched now judges them all by it.
        """
        tables: list[Table | None] = [None] * len(self._blocks)
        for stretch in chain:
            for k, block in enumerate(self._blocks):
                tables[k] = block.step(tables[k], stretch)
        ends = [
            block.finish(table, start, spot)
            for block, table in zip(self._blocks, tables, strict=True)
        ]
        result = np.empty((len(start.states), len(self._order)))
        result[:, self._order] = np.hstack([end[:, 1:] for end in ends])
        return result, float(np.abs(ends[0][:, 0]).max())


class _Date(NamedTuple):
    """What happens to a block's claims at one time."""

    terms: Array | None  # of the built-in payoffs that may be exercised
    barriers: Array | None
    callables: list[tuple[int, bool]]  # other claims that may be, and whether they are watched


class _Block:
    """Claims in order of falling maturity, so those alive are always the first columns."""

    def __init__(self, claims: Sequence[Claim], times: Array) -> None:
        self._claims, self._is_american = claims, claims[0].timing.is_american
        self._last = np.cumsum([0] + [claim.rights for claim in claims])  # each claim's column
        self._width = -(-(int(self._last[-1]) + 1) // LANES) * LANES
        columns: dict[Timing, list[int]] = defaultdict(list)
        terms, barriers = [(*_NEVER, 0.0)], [(-math.inf, math.inf)]
        for claim in claims:
            for right in range(claim.rights):
                columns[claim.timing].append(len(terms))
                terms.append((*(claim.piece or _NEVER), float(right > 0)))
                barriers.append(claim.barriers)
        padding = self._width - len(terms)
        self._terms = np.array(terms + terms[:1] * padding).T.copy()
        self._barriers = np.array(barriers + barriers[:1] * padding).T.copy()
        # Which columns are exercised, and which watched, at each time.
        exercised, watched = np.zeros((2, len(times), self._width), dtype=bool)
        alive = np.zeros(len(times), dtype=np.intp)
        for timing, members in columns.items():
            at = date_indices(times, timing.exercise)
            until = slice(at[-1] + 1)
            exercised[until if timing.is_american else at[:, None], members] = True
            alive[until] = np.maximum(alive[until], members[-1] + 1)
            if timing.watched:
                watched[date_indices(times, timing.watched)[:, None], members] = True
        self._callables = [k for k, claim in enumerate(claims) if claim.piece is None]
        self._projections: tuple[Nodes | None, dict[tuple[int, bool], Projection]] = None, {}
        self._alive: list[int] = alive.tolist()
        self._dates: list[_Date] = []
        known: dict[bytes, _Date] = {}
        for pair in zip(exercised, watched, strict=True):
            key = pair[0].tobytes() + pair[1].tobytes()
            self._dates.append(known.get(key) or known.setdefault(key, self._date(*pair)))

    def _date(self, exercised: Mask, watched: Mask) -> _Date:
        terms, barriers = self._terms.copy(), None
        terms[2, ~exercised] = math.inf
        if watched.any():
            barriers = np.where(watched, self._barriers, self._barriers[:, :1])
            # One cut is exact, where a strike and a barrier that lie close would not be.
            terms[2], terms[3] = (
                np.maximum(terms[2], barriers[0]),
                np.minimum(terms[3], barriers[1]),
            )
        callables = [
            (k, bool(watched[self._last[k + 1]]))
            for k in self._callables
            if exercised[self._last[k + 1]]
        ]
        return _Date(terms if np.any(terms[2] < terms[3]) else None, barriers, callables)

    def step(self, table: Table | None, stretch: Stretch) -> Table | None:
        nodes, move, repeats, interval, closes = stretch
        date, alive = self._dates[interval + 1], self._alive[interval + 1]
        if not alive:
            return None
        table = table or Table(len(nodes.states), self._width)
        if not isinstance(move, tuple):
            if closes or self._is_american:
                self._act(table, nodes, date, alive)
            moved = move(table.values[:, 1:alive])
            values = np.zeros((len(moved), self._width))
            values[:, 1:alive] = moved
            table.assign(values)
        elif not self._is_american:
            if closes:
                self._act(table, nodes, date, alive)
            table.roll_back(alive, move, repeats)
        elif date.callables:
            for _ in range(repeats):
                self._act(table, nodes, date, alive)
                table.roll_back(alive, move, 1)
        else:
            table.roll_back(alive, move, repeats, nodes.line, nodes.axis, date.terms)
        return table

    def finish(self, table: Table | None, start: Nodes, spot: float | None) -> Array:
        table = table or Table(len(start.states), self._width)
        date = self._dates[0]
        if date.barriers is not None and spot is not None:
            table.knock_out(np.full(len(start.line), spot), None, date.barriers)
            date = date._replace(barriers=None)
        if not self._is_american:
            self._act(table, start, date, self._width)
        return table.values[:, self._last]

    def _act(self, table: Table, nodes: Nodes, date: _Date, alive: int) -> None:
        """Apply the barriers and the exercise rights of one date."""
        if date.barriers is not None:
            table.knock_out(nodes.line, nodes.axis, date.barriers)
        if date.terms is not None:
            table.roll_back(alive, (), 1, nodes.line, nodes.axis, date.terms)
        for k, is_watched in date.callables:
            values, projection = table.values, self._projection(k, nodes, is_watched)
            first, last = self._last[k : k + 2].tolist()
            if not self._claims[k].is_optional:
                values[:, last] = projection.payoff()
                continue
            for column in range(last, first, -1):
                carried = values[:, column - 1] if column > first + 1 else None
                values[:, column] = projection.best_of(values[:, column], carried)

    def _projection(self, k: int, nodes: Nodes, is_watched: bool) -> Projection:
        claim = self._claims[k]
        if self._projections[0] is not nodes:
            self._projections = nodes, {}
        held, key = self._projections[1], (k, is_watched)
        if key in held:
            return held[key]
        payoff = partial(_surviving_payoff, claim) if is_watched else claim.payoff
        projection = Projection(partial(payoff_values, payoff), nodes)
        if claim.is_optional and len(held) < 16:
            held[key] = projection
        return projection


def _surviving_payoff(claim: Claim, x: Array) -> Array:
    first = x.reshape(len(x), -1)[:, 0]
    inside = (claim.barriers[0] < first) & (first < claim.barriers[1])
    return payoff_values(claim.payoff, x) * inside
