"""A book priced at finer and finer levels of its meshes, until each contract meets a tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._induction.extrapolation import LEAST_LEVELS, LEVELS, extrapolated
from rmq._types import Array, Mask
from rmq.finance._engine.claims import Legs, Style
from rmq.finance._engine.error_control import ErrorControl
from rmq.finance._engine.expiry import expired
from rmq.finance._engine.group import Group
from rmq.finance._engine.planning import Planner
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options, Tolerance, Valuation, mapped

_DEEPER = 2  # levels, for bumps on one factor or on new meshes; more is smoother, and slower
_ROUGH_DEPTH, _SHALLOWER = 2, 3  # rough values come from this depth, or this far short of the best


class _Task(NamedTuple):
    group: Group
    level: int
    is_wanted: Mask
    has_greeks: bool

    def run(self) -> Array:
        return self.group.run(self.level, self.is_wanted, self.has_greeks)

    def run_on_worker(self) -> Array:
        with np.errstate(all="ignore"):  # which a worker has not inherited
            return self.run()


class MeshValuation(Valuation):
    """For one factor or two."""

    def __init__(
        self, setting: Setting, legs: Legs, tolerance: Tolerance, options: Options
    ) -> None:
        self._legs, self._groups, dynamics = legs, list[Group](), setting.dynamics()
        with np.errstate(all="ignore"):
            results = expired(legs, setting)
            if legs.horizon:
                control = self._controlled(dynamics, tolerance, options)
                results, errors = results + control.best, control.errors
                self.scales, self.allowed = control.scales, control.allowed
                self._depths = control.depths
            else:
                errors, (self.scales, self.allowed) = 0 * results, np.zeros((2, legs.size))
        self.results, self.errors = legs.total(results), legs.total_error(errors)
        self._keep_above_floors(dynamics.start[0])

    def _controlled(
        self, dynamics: Dynamics, tolerance: Tolerance, options: Options
    ) -> ErrorControl:
        legs, factors = self._legs, len(dynamics.start)
        planner = Planner(dynamics, options.timeline or Timeline.of(dynamics, legs.horizon), legs)
        self._groups = planner.groups()
        control = ErrorControl(legs, planner, tolerance, factors, options.has_greeks)
        self._refine(control, options, may_give_up=factors > 1)
        if factors > 1 and control.has_blown_up:
            for group in self._groups:
                group.is_cautious = True
            control = ErrorControl(legs, planner, tolerance, factors, options.has_greeks)
            self._refine(control, options._replace(report=None), may_give_up=False)
        if not control.errors[0].max() < np.inf:
            raise ValueError(
                f"Contract {legs.owners[control.errors[0].argmax()]} has no finite price on any "
                "mesh. Its expectation may be infinite; check the payoff, the rate and the model "
                "at extreme states."
            )
        return control

    def _refine(self, control: ErrorControl, options: Options, may_give_up: bool) -> None:
        """If it `may_give_up`, it stops at the first level that blows up."""
        legs, groups, is_wanted = self._legs, self._groups, control.is_wanted
        start, history, done = groups[0].dynamics.start, list[Array](), 0
        # A forward sweep has so many steps that its first levels are already fine.
        skips = len(start) == 1 and not any(group.is_forward for group in groups)
        for depth in range(control.first_depth(start[0]) if skips else 0, len(LEVELS)):
            level, has_greeks = LEVELS[depth], options.has_greeks
            if len(history) == LEAST_LEVELS:
                for group in groups:
                    if is_wanted[group.members].any() and not group.allows(level):
                        is_wanted[group.members] = False
                if len(start) > 1:  # the Greeks cost as much again, so they stop when they are good
                    has_greeks = bool((control.is_rough & is_wanted).any())
            found = _run(groups, level, is_wanted, has_greeks, options.mapper)
            history = [*history[1 - LEAST_LEVELS :], found]
            if len(history) == LEAST_LEVELS:
                control.judge(depth, level, np.array(history), has_greeks)
                if not np.count_nonzero(is_wanted) or (may_give_up and control.has_blown_up):
                    break
            if options.report:
                finished = legs.size - len(np.unique(legs.owners[is_wanted]))
                options.report(finished - done)
                done = finished
        if options.report:
            options.report(legs.size - done)

    def _keep_above_floors(self, spot: float) -> None:
        """Extrapolation can leave an option a hair below zero, or below its payoff."""
        floors = np.zeros(self._legs.size)
        for terms, members, _, pieces, _, rebates in self._legs.bundles:
            owners = self._legs.owners[members]
            if pieces is None or np.count_nonzero(rebates):
                floors[owners] = -np.inf
            elif terms.style is Style.AMERICAN and not terms.knocks_in:
                pays = (pieces[2] < spot) & (spot < pieces[3])
                floors[owners] = pays * (pieces[0] + pieces[1] * spot)
        np.maximum(self.results[0], floors, out=self.results[0])

    def repeat(self, setting: Setting, timeline: Timeline | None, is_rough: bool = False) -> Array:
        legs, dynamics = self._legs, setting.dynamics()
        with np.errstate(all="ignore"):
            values = expired(legs, setting)[0]
            deeper = 0 if is_rough or setting.x0.ndim else _DEEPER
            groups = [group.under(dynamics) if timeline else None for group in self._groups]
            if not all(groups):
                # The errors of new meshes cancel less well, so they are made smaller.
                timeline = timeline or Timeline.of(dynamics, legs.horizon)
                is_rough, deeper = False, 0 if is_rough else _DEEPER
                groups = [*Planner(dynamics, timeline, legs).groups()]
            for group in filter(None, groups):
                everyone = np.ones(len(group.members), dtype=bool)
                depth = int(self._depths[group.members].max())
                depth += sum(map(group.allows, LEVELS[depth + 1 : depth + 1 + deeper]))
                if is_rough:
                    level = LEVELS[max(depth - _SHALLOWER, _ROUGH_DEPTH)]
                    values[group.members] = group.run(level, everyone, False)[0]
                else:
                    pair = [group.run(LEVELS[depth - k], everyone, False) for k in (1, 0)]
                    values[group.members] = extrapolated(depth, np.array(pair))[0, 0]
        return legs.total(values)


def _run(groups: list[Group], level: int, is_wanted: Mask, has_greeks: bool, mapper: Map) -> Array:
    """The rows that a `Readout` reads, for every claim; 0 for those that are not wanted."""
    tasks = [_Task(group, level, is_wanted[group.members], has_greeks) for group in groups]
    tasks = [task for task in tasks if np.count_nonzero(task.is_wanted)]
    found = mapped(mapper, _Task.run_on_worker, tasks) if len(tasks) > 1 else map(_Task.run, tasks)
    results = np.zeros((len(is_wanted), 6))
    for task, rows in zip(tasks, found, strict=True):
        results[task.group.members[task.is_wanted]] = rows.T
    return results.T
