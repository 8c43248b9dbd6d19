"""Which claims share a mesh, and the mesh and the steps that each group gets."""

from __future__ import annotations

import bisect
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.frames import Frame
from rmq._fd.meshers.mesher import Mesher
from rmq._fd.meshers.rough_coefficients import may_be_rough, needed_nodes
from rmq._fd.meshers.rough_points import rough_points
from rmq._fd.meshers.spacing import Spacing
from rmq._induction.payoffs import EVERYWHERE, Interval
from rmq._types import Array
from rmq.finance._engine.claims import Bundle, Terms, payoff_values
from rmq.finance._engine.group import Group
from rmq.finance._engine.layouts import AdaptedLayouts, Layout, StillLayouts
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.sweeps import BackwardSweep, ForwardSweep, Pace, SteadySweep, Sweep
from rmq.finance._terms import Anytime, AtMaturity


class _Tuning(NamedTuple):
    """Level 1's mesh and steps. They set the cost of a tolerance, and never whether it is met."""

    reach: float  # deviations
    cell: float  # deviations
    steps: float
    forced_steps: float  # cells shrink once maturities force this many times the usual steps
    most_balancing: float  # the most that they shrink by
    # The longest maturity on one mesh over the shortest. More means fewer, coarser meshes.
    backward_range: float
    forward_range: float
    columns: int  # in one sweep; more share the model's calls, and take more memory
    few_europeans: int  # go backward, which gives all their Greeks for one column each


_TUNING = {  # by the number of factors
    1: _Tuning(4.2, 0.3, 2.0, 1.0, 3.0, 20.0, 24.0, 512, 0),
    2: _Tuning(2.7, 0.45, 3.5, 2.0, 1.5, 3.0, 12.0, 32, 2),
}
_SMOOTH_CELL = 0.95  # deviations, along a second factor that no payoff reads
_STEPS_FOR_DRIFT = 0.8  # more, for each deviation that the drift covers
_CELLS_BETWEEN_DATES = 5.0  # a cell is at most this many deviations of the move between dates
_LEAST_CELL = 0.15  # of the usual one, however near the dates
_FEW_STRIKES = 4  # on one mesh, which then become nodes
_MATURITIES = 12  # in one steady sweep; each adds steps for every column
# The deviations that a drift may cover on a mesh that stands still. A moving one calls the model at
# every step, and sees a barrier less well.
_MAX_PATH_FORWARD, _MAX_PATH, _MAX_PATH_WITH_BARRIER = 16.0, 28.0, 40.0
_SCANNED_LEVEL = 4  # whose nodes are scanned in time; finer finds narrower bands, and costs more
_SEARCHED_LEVEL = 8  # likewise, for jumps along a factor
_SMALL_START = 0.1  # of its deviation; a smaller start says nothing of a payoff's scale
_SCALE_POINTS = 32
_SCALE_RANGES = (2.0, 4.0, 8.0)  # deviations, within which a function's size is looked for


class Method(NamedTuple):
    """The choices that are quickest for most models. A valuation falls back on safer ones."""

    layouts: type[StillLayouts] = AdaptedLayouts
    theta: float = 1 / 3  # how implicit a step on a plane is; this is the most accurate


class _Key(NamedTuple):
    """What claims must agree on to share a mesh, besides like maturities."""

    is_forward: bool
    inside: Interval  # the barriers that the mesh ends on
    pins: tuple[float, ...]  # states that must be nodes
    cell_share: float  # of the usual cell, for near dates
    owner: int | None  # a claim that needs nodes of its own


class Plan:
    """The `groups` that price a book's claims, under a `timeline` that their meshes have checked.

    By claim, it also has the payoffs' `scales`, the first factor's `deviations` by maturity, and
    the chance of `leaks` out of the model's domain.
    """

    def __init__(self, dynamics: Dynamics, timeline: Timeline, legs: Legs, method: Method) -> None:
        self._dynamics, self._method, self._tuning = dynamics, method, _TUNING[len(dynamics.start)]
        self._bundles = sorted((b for b in legs.bundles if b.maturity), key=lambda b: b.maturity)
        self.scales, self.leaks = np.zeros((2, legs.count))
        self.deviations, self.timeline = np.ones(legs.count), timeline
        self.groups = self._groups()
        if timeline.scanned:
            states = np.concatenate([group.states(_SCANNED_LEVEL) for group in self.groups])
            self.timeline = timeline.rescanned(dynamics, states)
            if self.timeline.pieces != timeline.pieces:
                self.groups = self._groups()

    def _groups(self) -> list[Group]:
        self._searched: dict[int, tuple[float, list[float]]] = {}
        by_key: dict[_Key, list[Bundle]] = defaultdict(list)
        keys = [*map(_key, self._bundles)]
        europeans = sum(
            len(b.members) for b, key in zip(self._bundles, keys, strict=True) if key.is_forward
        )
        for bundle, key in zip(self._bundles, keys, strict=True):
            is_few = europeans <= self._tuning.few_europeans
            by_key[key._replace(is_forward=False) if is_few else key].append(bundle)
        groups, layouts = [], self._method.layouts(self._dynamics, self.timeline)
        for key, bundles in by_key.items():
            ratio = self._tuning.forward_range if key.is_forward else self._tuning.backward_range
            longest_path = _MAX_PATH if key.inside == EVERYWHERE else _MAX_PATH_WITH_BARRIER
            while bundles:
                shortest = bundles[-1].maturity / ratio
                first = bisect.bisect_left(bundles, shortest, key=lambda b: b.maturity)
                bundles, alike = bundles[:first], bundles[first:]
                layout = layouts.layout(
                    alike, _MAX_PATH_FORWARD if key.is_forward else longest_path
                )
                self._measure(alike, layout)
                groups += self._on_one_mesh(key, alike, layout)
        return groups

    def _on_one_mesh(self, key: _Key, bundles: list[Bundle], layout: Layout) -> list[Group]:
        (frame, timeline, spacings), tuning, horizon = layout, self._tuning, bundles[-1].maturity
        steps = tuning.steps + _STEPS_FOR_DRIFT * max(spacing.path for spacing in spacings)
        pace = Pace(timeline, self._dynamics.paid_by(horizon), steps, len(spacings))
        cell = tuning.cell * key.cell_share
        if key.is_forward:
            sweeps: list[Sweep] = [ForwardSweep(bundles, pace)]
            # Many maturities force many steps. Finer cells then reach a tolerance at a lower level.
            forced = sum(stretch.steps for stretch in sweeps[0].stretches)
            cell /= min(max(forced / (tuning.forced_steps * steps), 1), tuning.most_balancing)
        else:
            sweeps = list(self._backward_sweeps(bundles, pace))
        if frame.moves[0]:
            meshers = [Mesher(spacings[0], tuning.reach, cell)]
        else:
            pins = [*key.pins, *self._kinks(key, bundles[0], spacings[0], cell)]
            pins += self._rough_places(0, layout, horizon)
            meshers = [Mesher(spacings[0], tuning.reach, cell, key.inside, pins, _strikes(bundles))]
        second_cell = _SMOOTH_CELL if all(bundle.linear for bundle in bundles) else tuning.cell
        for second in spacings[1:]:
            pins = self._rough_places(1, layout, horizon)
            meshers.append(Mesher(second, tuning.reach, second_cell, pins=pins))
        parts, claims = [[sweeps[0]]], len(sweeps[0].members)
        for sweep in sweeps[1:]:
            claims += len(sweep.members)
            if claims > tuning.columns:
                parts.append([])
                claims = len(sweep.members)
            parts[-1].append(sweep)
        return [Group(frame, meshers, horizon, part, self._method.theta) for part in parts]

    def _backward_sweeps(self, bundles: list[Bundle], pace: Pace) -> Iterator[Sweep]:
        """Bundles that differ in maturity alone share a sweep, if nothing depends on the date."""
        may_share = pace.timeline.is_steady and not pace.dividends and len(bundles) > 1
        alike: dict[object, list[Bundle]] = defaultdict(list)
        for bundle in bundles:
            terms = bundle.terms
            is_timeless = isinstance(terms, AtMaturity | Anytime) and not (
                terms.watch and terms.watch.dates
            )
            for k, part in enumerate(_in_parts(bundle, self._tuning.columns)):
                if may_share and is_timeless and (linear := part.linear):
                    # Puts go with puts, and calls with calls; digitals only with equal ones.
                    digitals = linear.strikes.tobytes() if linear.are_digital else None
                    alike[type(terms), terms.watch, k, linear.region, digitals].append(part)
                else:
                    yield BackwardSweep(part, pace)
        for like in alike.values():
            for some in (like[k : k + _MATURITIES] for k in range(0, len(like), _MATURITIES)):
                yield SteadySweep(some, pace) if len(some) > 1 else BackwardSweep(some[0], pace)

    def _rough_places(self, factor: int, layout: Layout, horizon: float) -> list[float]:
        """The nodes that jumps and steep changes of the coefficients along one factor need."""
        (frame, timeline, spacings), dynamics = layout, self._dynamics
        if type(frame) is not Frame or not may_be_rough(dynamics, timeline, spacings[factor]):
            return []
        known, nodes = self._searched.get(factor, (0.0, []))
        if known < horizon:  # a search of a longer horizon has covered this one's states
            mesher = Mesher(spacings[factor], _TUNING[1].reach, _TUNING[1].cell)
            searched = mesher.axis(_SEARCHED_LEVEL).inner
            nodes = needed_nodes(dynamics, timeline, horizon, factor, searched)
            self._searched[factor] = horizon, nodes
        return nodes

    def _kinks(self, key: _Key, bundle: Bundle, spacing: Spacing, cell: float) -> list[float]:
        """An American may be exercised right at a kink or a jump, which must then be a node."""
        if key.owner is None:
            return []
        others = [np.array([value]) for value in self._dynamics.start[1:]]
        nodes = Mesher(spacing, self._tuning.reach, cell, key.inside).axis(2).inner
        return rough_points(
            lambda x: payoff_values(bundle.functions[0], states_of([x, *others])), nodes
        )

    def _measure(self, bundles: list[Bundle], layout: Layout) -> None:
        first, leak = layout.spacings[0], sum(spacing.leak for spacing in layout.spacings)
        low, high = first.near([-1, 1])
        deviation = min(0.5 * (high - low), first.deviation or math.inf)
        size = abs(first.start) if abs(first.start) > _SMALL_START * deviation else deviation
        for bundle in bundles:
            share = bundle.maturity / bundles[-1].maturity
            self.deviations[bundle.members] = deviation * math.sqrt(share)
            self.leaks[bundle.members] = leak
            if bundle.linear is None:
                self.scales[bundle.members] = [
                    _scale(bundle.terms, function, layout) for function in bundle.functions
                ]
            else:
                self.scales[bundle.members] = 1 if bundle.linear.are_digital else size


def _in_parts(bundle: Bundle, most_columns: int) -> list[Bundle]:
    count, size = len(bundle.members), max(most_columns // max(bundle.rights.tolist()), 1)
    if count <= size:
        return [bundle]
    return [bundle.take(np.arange(k, min(k + size, count))) for k in range(0, count, size)]


def _key(bundle: Bundle) -> _Key:
    terms, linear, watch = bundle.terms, bundle.linear, bundle.terms.watch
    is_american, inside, pins = isinstance(terms, Anytime), EVERYWHERE, list[float]()
    if watch and terms.is_always_watched and not terms.knocks_in:
        inside = watch.inside
    elif watch:
        pins += watch.inside
    if is_american and linear and linear.are_digital:
        pins += linear.strikes.tolist()
    dates, cell_share = sorted({0.0, *terms.all_dates}), 1.0
    if len(dates) > 2:
        gap = statistics.median(later - earlier for earlier, later in pairwise(dates))
        share = min(max(_CELLS_BETWEEN_DATES * math.sqrt(gap / dates[-1]), _LEAST_CELL), 1)
        cell_share = 2 ** (round(2 * math.log2(share)) / 2)  # rounded, so that more claims agree
    owner = int(bundle.members[0]) if is_american and linear is None else None
    return _Key(type(terms) is AtMaturity and not watch, inside, tuple(pins), cell_share, owner)


def _strikes(bundles: Sequence[Bundle]) -> set[float]:
    """Those of the built-in payoffs, if there are few."""
    strikes = set[float]()
    for linear in filter(None, (bundle.linear for bundle in bundles)):
        strikes.update(linear.strikes.tolist())
        if len(strikes) > _FEW_STRIKES:
            return set()
    return strikes


def _scale(terms: Terms, function: Any, layout: Layout) -> float:
    """A function's usual size near the start, or if it pays nothing there, further out."""
    for reach in _SCALE_RANGES:
        deviations = np.linspace(-reach, reach, _SCALE_POINTS).tolist()
        lines = [np.array(spacing.near(deviations)) for spacing in layout.spacings]
        size = max(
            usual_size(terms.usual_values(function, t, layout.frame.states(t, lines)))
            for t in {terms.dates[0], terms.dates[-1]}
        )
        if size:
            return size
    return 1.0


def usual_size(values: Array) -> float:
    """The median size of those that are not 0; or 0."""
    paying = np.sort(np.abs(values[values != 0]))
    return float(paying[len(paying) // 2]) if len(paying) else 0.0
