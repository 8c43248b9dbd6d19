"""A book priced at finer and finer levels of its meshes, until each contract meets a tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import Direction
from rmq._fd.meshers.frames import Frame
from rmq._induction.error_control import VALUE, ErrorController, Tolerance
from rmq._induction.extrapolation import Richardson
from rmq._types import Array, Mask
from rmq.finance._engine.expiry import expired
from rmq.finance._engine.gamma import GammaControl
from rmq.finance._engine.greeks import MAIN_ROWS, row_count
from rmq.finance._engine.group import Group
from rmq.finance._engine.layouts import StillLayouts
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.planning import Method, Plan
from rmq.finance._engine.sweeps import Reading
from rmq.finance._engine.valuation import Effort, Map, Options, Progress, Valuation, mapped
from rmq.finance._terms import Anytime, AtMaturity, OnDates

# Cells and steps both shrink as 1 / level. Near levels waste little when one is just too coarse.
LEVELS = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024]
_RICHARDSON = Richardson(2)
_SKIPPED_BELOW = 1e-5, 2e-6  # the tolerances under which one more of the first levels is skipped
_STABLE_THETA = 0.75  # of a step on a plane; less accurate than the usual one, but never blows up
# Early exercise leaves errors of lower order too, which extrapolation removes only in part. Its
# estimates are widened by this. More misses less often, and refines further.
_FOR_EXERCISE = 1.6
_ROUNDING = 2e-14  # of a value, times the squared level
_ROUNDED_SCALE = 1e-4  # of the scale; a smaller value rounds as this does
_DERIVATIVES = np.array([0, 1, 2, 2, 1, 2, 2])[:, None]  # the order of each row
_VALUE_ALONE, _MAIN, _OTHERS = slice(1), slice(MAIN_ROWS), slice(MAIN_ROWS, None)  # of the rows
_DEEPER = 2  # levels, for bumps on one factor or on new meshes; more is smoother, and slower
_ROUGH_DEPTH, _SHALLOWER = 2, 3  # rough values come from this depth, or this far short of the best


def mesh_valuation(
    dynamics: Dynamics, legs: Legs, tolerance: Tolerance, options: Options
) -> Valuation:
    """Each guess that saves time is checked here, and has a fallback."""
    timeline, method = options.timeline or Timeline.guessed(dynamics, legs.horizon), Method()

    def attempt() -> _MeshValuation:
        return _MeshValuation(dynamics, timeline, legs, tolerance, options, method)

    found, options = attempt(), options._replace(report=None)
    if (states := found.unconfirmed_states()) is not None:
        timeline = found.plan.timeline.without_shortcuts(dynamics, states)
        found = attempt()
    if found.has_given_up:
        method = method._replace(theta=_STABLE_THETA)
        found = attempt()
    if any(type(g.frame) is not Frame for g in found.plan.groups) and found.count_short():
        method = method._replace(layouts=StillLayouts)
        found = min(found, attempt(), key=Valuation.worst_miss)
    found.check_finite()
    return found


class _MeshValuation(Valuation):
    """One attempt, by one method."""

    def __init__(
        self,
        dynamics: Dynamics,
        timeline: Timeline,
        legs: Legs,
        tolerance: Tolerance,
        options: Options,
        method: Method,
    ) -> None:
        self._legs, self._method, self._factors = legs, method, len(dynamics.start)
        self.plan, caution = Plan(dynamics, timeline, legs, method), np.ones(legs.count)
        for bundle in (bundle for bundle in legs.bundles if isinstance(bundle.terms, Anytime)):
            caution[bundle.members] = _FOR_EXERCISE
        self._control = control = ErrorController(
            _RICHARDSON, tolerance, legs.totals, self.plan.scales, row_count(self._factors), caution
        )
        self._refine(self._first_depth(dynamics.start[0]), options)
        self.results = legs.totals.of(expired(legs, dynamics) + control.results)
        self.errors = legs.totals.error(control.errors)
        self.scales, self.allowed = control.scales, control.allowed
        self._keep_above_floors(dynamics.start[0])

    @property
    def has_given_up(self) -> bool:
        """Whether a two-factor solve has diverged, and can be tried again more implicitly."""
        can_be_stabler = self._factors > 1 and self._method.theta < _STABLE_THETA
        return can_be_stabler and self._control.has_blown_up

    def _first_depth(self, spot: float) -> int:
        """Coarse levels say nothing at a tight tolerance, which is relative to a price's spread."""
        plan, control = self.plan, self._control
        # A forward sweep has so many steps that its first levels are already fine.
        if self._factors > 1 or any(
            g.sweeps[0].direction is Direction.FORWARD for g in plan.groups
        ):
            return 0
        spreads = plan.scales * np.minimum(plan.deviations / (abs(spot) or 1), 1)
        atol = control.atol[self._legs.totals.owners] if np.ndim(control.atol) else control.atol  # type: ignore[index]
        tightest = float(np.fmin.reduce(atol / spreads)) + control.rtol
        return sum(tightest < limit for limit in _SKIPPED_BELOW)

    def _refine(self, first_depth: int, options: Options) -> None:
        legs, plan, control = self._legs, self.plan, self._control
        gamma = GammaControl(control, legs.totals.owners, plan.deviations, self._factors)
        progress = Progress(legs, options.report)
        for level in LEVELS[first_depth:]:
            rows = _MAIN if options.has_greeks else _VALUE_ALONE
            if control.has_estimates:
                for group in plan.groups:
                    if control.is_wanted[group.members].any() and not group.allows(level):
                        control.is_wanted[group.members] = False
                # On a plane the Greeks cost as much again, so they stop when they are good.
                if self._factors > 1 and not (gamma.is_rough & control.is_wanted).any():
                    rows = _VALUE_ALONE
            is_wanted = control.is_wanted
            if not np.count_nonzero(is_wanted) or self.has_given_up:
                break
            results, doubts = _run(plan.groups, level, is_wanted, rows, options.mapper)
            control.add(level, results, doubts, self._lasting_errors)
            if control.has_estimates and rows is _MAIN:
                control.is_wanted |= is_wanted & gamma.judge(doubts)
            progress.update(control.is_wanted)
        if self._factors > 1 and options.has_greeks and not self.has_given_up:
            self._add_second_factor()
        progress.update(control.is_wanted & False)

    def _add_second_factor(self) -> None:
        """Its Greeks cost a forward sweep a column each, so they come from coarser levels."""
        for group in (g for g in self.plan.groups if g.sweeps[0].direction is Direction.FORWARD):
            depth = max(self._depth(group) - _SHALLOWER - 1, 0)
            levels, everyone = LEVELS[depth : depth + 2], np.ones(len(group.members), dtype=bool)
            pair = [group.run(level, everyone, _OTHERS).results[_OTHERS] for level in levels]
            self._control.results[_OTHERS, group.members] = _RICHARDSON.extrapolated(levels, pair)

    def _lasting_errors(self, level: float, values: Array) -> Array:
        """Rounding, and leaks out of the model's domain."""
        plan, sizes = self.plan, np.abs(values)
        rounding = _ROUNDING * level**2 * (sizes + _ROUNDED_SCALE * plan.scales)
        errors: Array = rounding / plan.deviations ** _DERIVATIVES[: row_count(self._factors)]
        errors[VALUE] += plan.leaks * (plan.scales + sizes)
        return errors

    def _depth(self, group: Group) -> int:
        """The place in LEVELS of the finest level that a group's results come from."""
        return LEVELS.index(max(self._control.levels[group.members].max(), LEVELS[1]))

    def unconfirmed_states(self) -> Array | None:
        """The states of the finest meshes on which the guess about time fails, or None."""
        finest = [(group, LEVELS[self._depth(group)]) for group in self.plan.groups]
        return _unconfirmed_states(self.plan.timeline, finest)

    def _keep_above_floors(self, spot: float) -> None:
        """Extrapolation can leave an option a hair below zero, or below its payoff."""
        floors = np.zeros(self._legs.size)
        for terms, members, _, linear, _, rebates in self._legs.bundles:
            owners = self._legs.totals.owners[members]
            is_option = isinstance(terms, AtMaturity | OnDates | Anytime)
            if linear is None or not is_option or np.count_nonzero(rebates):
                floors[owners] = -np.inf
            elif isinstance(terms, Anytime) and not terms.knocks_in:
                floors[owners] = linear.at(np.array([spot]), slice(None))
        np.maximum(self.results[VALUE], floors, out=self.results[VALUE])

    def repeat(self, dynamics: Dynamics, timeline: Timeline | None, effort: Effort) -> Array:
        kept = [group.under(dynamics) if timeline else None for group in self.plan.groups]
        groups, deeper = [*filter(None, kept)], _DEEPER * (effort is Effort.FULL)
        if len(groups) == len(kept) and effort is Effort.ROUGH:
            values = expired(self._legs, dynamics)[VALUE]
            for group in groups:
                level = LEVELS[max(self._depth(group) - _SHALLOWER, _ROUGH_DEPTH)]
                values[group.members] = _values(group, level)
            return self._legs.totals.of(values)
        if len(groups) == len(kept):
            timeline, deeper = self.plan.timeline, deeper * (self._factors == 1)
        else:  # the errors of new meshes cancel less well, so they stay deeper
            guess = timeline or Timeline.guessed(dynamics, self._legs.horizon)
            plan = Plan(dynamics, guess, self._legs, self._method)
            timeline, groups = plan.timeline, plan.groups
        finest = self._deepened(groups, deeper)
        if (states := _unconfirmed_states(timeline, finest)) is not None:
            timeline = timeline.without_shortcuts(dynamics, states)
            groups = Plan(dynamics, timeline, self._legs, self._method).groups
            finest = self._deepened(groups, deeper)
        values = expired(self._legs, dynamics)[VALUE]
        for group, level in finest:
            levels = LEVELS[LEVELS.index(level) - 1], level
            pair = [_values(group, level) for level in levels]
            values[group.members] = _RICHARDSON.extrapolated(levels, pair)
        return self._legs.totals.of(values)

    def _deepened(self, groups: list[Group], deeper: int) -> list[tuple[Group, int]]:
        """Each group, with its finest level or as many more as are allowed, up to `deeper`."""
        found = []
        for group in groups:
            depth = self._depth(group)
            depth += sum(map(group.allows, LEVELS[depth + 1 : depth + 1 + deeper]))
            found.append((group, LEVELS[depth]))
        return found


def _unconfirmed_states(timeline: Timeline, finest: list[tuple[Group, int]]) -> Array | None:
    meshes = [(group.states(level), group, level) for group, level in finest]
    if not timeline.scanned:  # the steps' times then do not matter, and one check serves all
        states = np.concatenate([states for states, _, _ in meshes])
        _, longest, level = max(meshes, key=lambda mesh: mesh[1].horizon)
        meshes = [(states, longest, level)]
    failed = [x for x, group, level in meshes if not group.confirms(timeline, x, level)]
    return np.concatenate(failed) if failed else None


def _values(group: Group, level: int) -> Array:
    everyone = np.ones(len(group.members), dtype=bool)
    return np.asarray(group.run(level, everyone, _VALUE_ALONE).results[VALUE])


class _Task(NamedTuple):
    """One group's level, which a worker may run."""

    group: Group
    level: int
    is_wanted: Mask
    rows: slice

    def run(self) -> Reading:
        with np.errstate(all="ignore"):  # which a worker has not inherited
            return self.group.run(self.level, self.is_wanted, self.rows)


def _run(groups: list[Group], level: int, is_wanted: Mask, rows: slice, mapper: Map) -> Reading:
    """For every claim; 0 for those that are not wanted."""
    if len(is_wanted) == 1:  # the sorting below would be a twentieth of one contract's time
        return groups[0].run(level, is_wanted, rows)
    tasks = [_Task(group, level, is_wanted[group.members], rows) for group in groups]
    tasks = [task for task in tasks if np.count_nonzero(task.is_wanted)]
    found = mapped(mapper, _Task.run, tasks) if len(tasks) > 1 else map(_Task.run, tasks)
    results, doubts = np.zeros((2, row_count(len(groups[0].meshers)), len(is_wanted)))
    for task, reading in zip(tasks, found, strict=True):
        members = task.group.members[task.is_wanted]
        results[:, members], doubts[:, members] = reading
    return Reading(results, doubts)
