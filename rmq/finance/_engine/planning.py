"""Which claims share a mesh, and the mesh and the steps that each group gets."""

from __future__ import annotations

import bisect
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.mesher import Mesher, Spacing, surveyed
from rmq._fd.meshers.moving_frame import LostPathError, MovingFrame
from rmq._fd.meshers.rough_points import rough_points
from rmq._fd.meshers.survey import Side
from rmq._types import Array
from rmq.finance._engine.backward import BackwardSweep, SteadySweep
from rmq.finance._engine.claims import (
    UNBOUNDED,
    Bundle,
    Legs,
    Style,
    Terms,
    payoff_values,
    rule_values,
)
from rmq.finance._engine.forward import ForwardSweep
from rmq.finance._engine.group import Group, Sweep

# These are by the number of factors, less one. Cells are in deviations, and they and the steps are
# those of level 1. Their balance sets the cost of a tolerance, and never whether it is met.
_CELL = (0.3, 0.45)
_SECOND_CELL = {True: 0.95, False: 0.45}  # by whether the payoffs are smooth in that factor
_STEPS = (2.0, 3.5)
_FORCED_STEPS = (1.0, 2.0)  # times the steps wanted, past which cells shrink to balance them
_MAX_BALANCING = (3.0, 1.5)  # the most that they shrink by
_STEPS_FOR_DRIFT = 0.8  # more, for each deviation that the drift covers
_CORE_TIME = (1.0, 0.4)  # of the first maturity; a random variance makes the density peaked
# The longest maturity on one mesh over the shortest. More shares more, on a mesh that suits less.
_BACKWARD_RANGE, _FORWARD_RANGE = (20.0, 3.0), (24.0, 12.0)
_CELLS_BETWEEN_DATES = 5.0  # a cell is at most this many deviations of the move between dates
_LEAST_CELL = 0.15  # of the usual one, however near the dates
_FEW_STRIKES = 4  # on one mesh, which then become nodes
_MATURITIES = 12  # in one steady sweep; each adds steps for every column
_MAX_COLUMNS = (512, 32)  # in one sweep; more share the model's calls, and take more memory
# The deviations that a drift may cover on a mesh that stands still. A moving one calls the model at
# every step, and sees a barrier less well.
_MAX_PATH_FORWARD, _MAX_PATH, _MAX_PATH_WITH_BARRIER = 16.0, 28.0, 40.0
_SMALL_START = 0.1  # of its deviation; a smaller start says nothing of a payoff's scale
_SCALE_POINTS = 32
_SCALE_RANGES = (2.0, 4.0, 8.0)  # deviations, within which a function's size is looked for


class _Key(NamedTuple):
    """What claims must agree on to share a mesh, besides like maturities."""

    is_forward: bool
    walls: tuple[float, float]
    pins: tuple[float, ...]
    refinement: int  # times that the cells are halved for near dates, doubled
    owner: int  # a claim that needs nodes of its own, or -1


class Planner:
    """It keeps its surveys, which many meshes share.

    It notes each claim's scale, the first factor's deviation by its maturity, and the chance of
    a leak out of the model's domain.
    """

    def __init__(self, dynamics: Dynamics, timeline: Timeline, legs: Legs) -> None:
        self._dynamics, self._timeline = dynamics, timeline
        self._bundles = sorted((b for b in legs.bundles if b.maturity), key=lambda b: b.maturity)
        self._kind = len(dynamics.start) - 1
        self._surveys: dict[float, list[tuple[Side, Side]]] = {}
        self._spacings: dict[tuple[float, float], list[Spacing]] = {}
        count = len(legs.owners)
        self.scales, self.leaks, self.deviations = np.zeros(count), np.zeros(count), np.ones(count)

    def groups(self) -> list[Group]:
        by_key: dict[_Key, list[Bundle]] = defaultdict(list)
        for bundle in self._bundles:
            by_key[_key(bundle)].append(bundle)
        groups = []
        for key, bundles in by_key.items():
            ratio = (_FORWARD_RANGE if key.is_forward else _BACKWARD_RANGE)[self._kind]
            while bundles:
                first = bisect.bisect_left(
                    bundles, bundles[-1].maturity / ratio, key=lambda b: b.maturity
                )
                groups += self._on_one_mesh(key, bundles[first:])
                del bundles[first:]
        return groups

    def _spacing(self, horizon: float, core_time: float) -> list[Spacing]:
        if (horizon, core_time) not in self._spacings:
            if horizon not in self._surveys:
                is_known = self._surveys and self._timeline.is_steady and not self._kind
                known = next(iter(self._surveys.values())) if is_known else None
                self._surveys[horizon] = known or surveyed(self._dynamics, self._timeline, horizon)
            paid = sum(amount for t, amount in self._dynamics.dividends if t <= horizon)
            self._spacings[horizon, core_time] = self._spaced(
                self._surveys[horizon], horizon, core_time, paid
            )
        return self._spacings[horizon, core_time]

    def _spaced(
        self, sides: list[tuple[Side, Side]], horizon: float, core_time: float, paid: float
    ) -> list[Spacing]:
        first = Spacing(sides[0], horizon, _CORE_TIME[self._kind] * core_time, paid / horizon)
        return [first, *(Spacing(second, horizon, horizon) for second in sides[1:])]

    def _in_motion(
        self, key: _Key, horizon: float, core_time: float
    ) -> tuple[Dynamics, Timeline, list[Spacing]]:
        if self._timeline.pieces[0].degree is None:  # it may be singular at the start
            core_time = min(core_time, self._timeline.pieces[0].end)
        spacings = self._spacing(horizon, core_time)
        most = _MAX_PATH_FORWARD if key.is_forward else _MAX_PATH
        most = most if key.walls == UNBOUNDED else _MAX_PATH_WITH_BARRIER
        moves = [s.path > most for s in spacings]
        if any(moves):
            moves[0] |= any(t <= horizon for t, _ in self._dynamics.dividends)
            try:
                knots = [0.0, *(t for t in self._timeline.breaks if t < horizon), horizon]
                frame, timeline = (
                    MovingFrame(self._dynamics, moves, knots),
                    self._timeline.in_motion(),
                )
            except LostPathError:
                return self._dynamics, self._timeline, spacings
            sides = surveyed(frame, timeline, horizon)
            return frame, timeline, self._spaced(sides, horizon, core_time, 0)
        return self._dynamics, self._timeline, spacings

    def _on_one_mesh(self, key: _Key, bundles: list[Bundle]) -> list[Group]:
        horizon, kind = bundles[-1].maturity, self._kind
        dynamics, timeline, spacings = self._in_motion(key, horizon, bundles[0].maturity)
        self._measure(bundles, dynamics, spacings)
        steps = _STEPS[kind] + _STEPS_FOR_DRIFT * max(spacing.path for spacing in spacings)
        terms = timeline, dynamics.dividends, steps, kind + 1
        cell, sweeps = _CELL[kind] / 2 ** (key.refinement / 2), list[Sweep]()
        if key.is_forward:
            sweeps.append(ForwardSweep(bundles, *terms))
            # Many maturities force many steps. Finer cells then reach a tolerance at a lower level.
            forced = sum(stretch.steps for part in sweeps[0].stretches for stretch in part)
            cell /= min(max(forced / (_FORCED_STEPS[kind] * steps), 1), _MAX_BALANCING[kind])
        else:
            sweeps += (sweep(part, *terms) for sweep, part in self._shared(bundles, timeline))
        if dynamics.is_moving:
            meshers = [Mesher(spacings[0], kind, cell)]
        else:
            pins = [*key.pins, *self._kinks(bundles[0], spacings[0], cell, key.walls)]
            meshers = [Mesher(spacings[0], kind, cell, key.walls, pins, _few_strikes(bundles))]
        is_smooth = all(bundle.pieces is not None for bundle in bundles)
        meshers += [Mesher(second, 1, _SECOND_CELL[is_smooth]) for second in spacings[1:]]
        parts, claims = [[sweeps[0]]], len(sweeps[0].members)
        for sweep in sweeps[1:]:
            claims += len(sweep.members)
            if claims > _MAX_COLUMNS[kind]:
                parts.append([])
                claims = len(sweep.members)
            parts[-1].append(sweep)
        return [Group(dynamics, meshers, horizon, part) for part in parts]

    def _shared(
        self, bundles: list[Bundle], timeline: Timeline
    ) -> Iterator[tuple[type[BackwardSweep | SteadySweep], list[Bundle]]]:
        """Join bundles that differ in maturity alone, if nothing depends on the date."""
        is_steady = timeline.is_steady and not self._dynamics.dividends
        alike: dict[object, list[Bundle]] = defaultdict(list)
        for bundle in bundles:
            terms = bundle.terms
            is_timeless = is_steady and not terms.watched and terms.style is not Style.BERMUDAN
            for k, part in enumerate(_in_parts(bundle, _MAX_COLUMNS[self._kind])):
                if is_timeless and part.pieces is not None and len(bundles) > 1:
                    # Puts go with puts, and calls with calls. A digital goes only with its like.
                    payoff = part.pieces[1, 0] or part.pieces.tobytes()
                    alike[terms._replace(dates=()), k, payoff].append(part)
                else:
                    yield BackwardSweep, [part]
        for like in alike.values():
            for joined in (like[k : k + _MATURITIES] for k in range(0, len(like), _MATURITIES)):
                yield SteadySweep if len(joined) > 1 else BackwardSweep, joined

    def _kinks(
        self, bundle: Bundle, spacing: Spacing, cell: float, walls: tuple[float, float]
    ) -> list[float]:
        """An American may be exercised right at a kink or a jump, which must then be a node."""
        if bundle.pieces is not None or bundle.terms.style is not Style.AMERICAN:
            return []
        others = [np.array([value]) for value in self._dynamics.start[1:]]
        nodes = Mesher(spacing, self._kind, cell, walls).axis(2).inner
        return rough_points(
            lambda x: payoff_values(bundle.functions[0], states_of([x, *others])), nodes
        )

    def _measure(self, bundles: list[Bundle], dynamics: Dynamics, spacings: list[Spacing]) -> None:
        first, leak = spacings[0], sum(spacing.leak for spacing in spacings)
        low, high = first.near([-1, 1])
        deviation = min(0.5 * (high - low), first.deviation or math.inf)
        size = abs(first.start) if abs(first.start) > _SMALL_START * deviation else deviation
        for bundle in bundles:
            share = bundle.maturity / bundles[-1].maturity
            self.deviations[bundle.members] = deviation * math.sqrt(share)
            self.leaks[bundle.members] = leak
            if bundle.pieces is None:
                self.scales[bundle.members] = [
                    _size(bundle.terms, f, dynamics, spacings) for f in bundle.functions
                ]
            else:
                self.scales[bundle.members] = size if bundle.pieces[1, 0] else 1


def _in_parts(bundle: Bundle, most_columns: int) -> list[Bundle]:
    count, size = len(bundle.members), max(most_columns // max(bundle.rights.tolist()), 1)
    if count <= size:
        return [bundle]
    return [bundle.take(np.arange(k, min(k + size, count))) for k in range(0, count, size)]


def _key(bundle: Bundle) -> _Key:
    terms, pieces = bundle.terms, bundle.pieces
    is_american = terms.style is Style.AMERICAN
    walls = terms.barriers if terms.watched is None and not terms.knocks_in else UNBOUNDED
    pins: tuple[float, ...] = terms.barriers if terms.watched != () and walls == UNBOUNDED else ()
    if is_american and pieces is not None and not pieces[1, 0]:
        pins += tuple(pieces[2:, 0].tolist())
    dates, refinement = sorted({0.0, *terms.dates, *(terms.watched or ())}), 0
    if len(dates) > 2:
        gap = statistics.median(later - earlier for earlier, later in pairwise(dates))
        share = _CELLS_BETWEEN_DATES * math.sqrt(gap / dates[-1])
        refinement = round(-2 * math.log2(min(max(share, _LEAST_CELL), 1)))
    owner = int(bundle.members[0]) if is_american and pieces is None else -1
    return _Key(
        terms.style is Style.EUROPEAN and terms.watched == (), walls, pins, refinement, owner
    )


def _few_strikes(bundles: list[Bundle]) -> set[float]:
    strikes = set(UNBOUNDED)
    for pieces in (bundle.pieces for bundle in bundles if bundle.pieces is not None):
        strikes.update(pieces[2:].ravel().tolist())
        if len(strikes) > _FEW_STRIKES + len(UNBOUNDED):
            return set()
    return strikes.difference(UNBOUNDED)


def _size(terms: Terms, function: Any, dynamics: Dynamics, spacings: list[Spacing]) -> float:
    """A function's usual size near the start, or if it pays nothing there, further out."""
    for reach in _SCALE_RANGES:
        deviations, sizes = np.linspace(-reach, reach, _SCALE_POINTS).tolist(), []
        for t in {terms.dates[0], terms.dates[-1]}:
            nodes = [np.array(spacing.near(deviations)) for spacing in spacings]
            lines = [dynamics.positions(t, k, line) for k, line in enumerate(nodes)]
            sizes.append(usual_size(terms, function, t, states_of(lines)))
        if any(sizes):
            return max(sizes)
    return 1.0


def usual_size(terms: Terms, function: Any, t: float, states: Array) -> float:
    """That of a payoff or a rule, where it pays; 0 if that is nowhere."""
    if terms.style is Style.STRUCTURED:
        values = rule_values(function, t, states, np.zeros(len(states)))
    else:
        values = payoff_values(function, states)
    paying = np.sort(np.abs(values[values != 0]))
    return float(paying[len(paying) // 2]) if len(paying) else 0.0
