"""Error control: a book priced at finer and finer levels, until each contract meets a tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmq._types import Array, Mask
from rmq.finance._engine.claims import Legs, Style
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.expiry import expired
from rmq.finance._engine.extrapolation import LEAST_LEVELS, LEVELS, estimate, extrapolated
from rmq.finance._engine.group import Group
from rmq.finance._engine.planning import Planner
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.timeline import Timeline
from rmq.finance._engine.valuation import ATOL_PER_SCALE, Options, Tolerance, Valuation, mapped

_ROUNDING = 2e-14  # of a value, times the squared level
_ROUNDED_SCALE = 1e-4  # of the scale; a smaller value rounds as this does
# Gamma is refined too, for up to this many more levels, until its error is under this share of it
# or would move the price, over a deviation, by this many tolerances.
_GREEK_LEVELS, _GAMMA_SHARE, _GAMMA_TOLERANCES = (5, 2), 0.01, 30.0
# A level is not believed if its error grows this many times, and by this share of the scale.
_BLOW_UP, _HARMLESS = 10.0, 1e-3
_SKIPPED_BELOW = 3e-5, 4e-6  # the tolerances under which one more of the first levels is skipped
_DEEPER = 2  # levels
_ROUGH_DEPTH = 2  # the least depth at which rough derivatives are taken


class _Task(NamedTuple):
    group: Group
    level: int
    is_wanted: Mask
    has_greeks: bool

    def run(self) -> Array:
        return self.group.run(self.level, self.is_wanted, self.has_greeks)


class MeshValuation(Valuation):
    """For one factor or two."""

    def __init__(
        self, setting: Setting, legs: Legs, tolerance: Tolerance, options: Options
    ) -> None:
        self._legs, dynamics = legs, Dynamics(setting)
        self._depths = np.zeros(len(legs.owners), dtype=np.intp)  # of each claim's best level
        self._groups, self._has_blown_up = list[Group](), False
        self.scales, self.allowed = np.zeros((2, legs.size))
        with np.errstate(all="ignore"):
            self._best, self._errors = expired(legs, setting), np.zeros((4, len(legs.owners)))
            if legs.horizon:
                timeline = options.timeline or Timeline.of(dynamics, legs.horizon)
                planner = Planner(dynamics, timeline, legs)
                self._groups = planner.groups()
                np.maximum.at(self.scales, legs.owners, planner.scales)
                self._refine(planner, tolerance, options, setting.x0.size - 1)
                if setting.x0.ndim and self._has_blown_up:
                    for group in self._groups:
                        group.is_cautious = True
                    self._refine(planner, tolerance, options._replace(report=None), 1)
                self._check_finite()
        self.results = np.array([legs.total(row) for row in self._best])
        self.errors = np.array([legs.total_error(row) for row in self._errors])
        self._keep_above_floors(dynamics.start[0])

    def _refine(self, planner: Planner, tolerance: Tolerance, options: Options, kind: int) -> None:
        legs, (atol, rtol), scales = self._legs, tolerance, planner.scales
        floor = ATOL_PER_SCALE * self.scales if atol is None else np.broadcast_to(atol, legs.size)
        is_wanted, squares = scales > 0, planner.deviations**2
        roundings = _ROUNDING / np.array([scales**0, planner.deviations, squares, squares])
        self._errors[:, is_wanted], history, done = np.inf, list[Array](), 0
        spare = np.full(len(scales), _GREEK_LEVELS[kind] if options.has_greeks else -1)
        is_rough, worth = is_wanted & options.has_greeks, np.full(len(scales), _GAMMA_TOLERANCES)
        is_forward = any(group.is_forward for group in self._groups)
        spreads = scales * np.minimum(
            planner.deviations / (abs(self._groups[0].dynamics.start[0]) or 1), 1
        )
        first = (
            0
            if kind or is_forward
            else _first_depth(floor[legs.owners][is_wanted] / spreads[is_wanted] + rtol)
        )
        for depth in range(first, len(LEVELS)):
            level = LEVELS[depth]
            for group in self._groups if len(history) == LEAST_LEVELS else ():
                if is_wanted[group.members].any() and not group.allows(level):
                    is_wanted[group.members] = False
            if not is_wanted.any() or (
                kind and self._has_blown_up and not self._groups[0].is_cautious
            ):
                break
            # On a plane the Greeks cost as much again, so they stop when they are good.
            has_greeks = options.has_greeks and (not kind or bool((is_rough & is_wanted).any()))
            found = _run(self._groups, level, is_wanted, options._replace(has_greeks=has_greeks))
            history = [*history[1 - LEAST_LEVELS :], found]
            if len(history) < LEAST_LEVELS:
                continue
            best, errors = estimate(depth, np.array(history)[:, :4])
            # Finer levels can do nothing about these.
            lasting = level**2 * roundings * (np.abs(best[0]) + _ROUNDED_SCALE * scales)
            lasting[0] += planner.leaks * (scales + np.abs(best[0]))
            errors += lasting
            errors[::2] += found[4:]
            self._accept(is_wanted, depth, best, errors, scales)
            self.allowed = floor + rtol * np.abs(legs.total(self._best[0]))
            is_short = ~(legs.total_error(self._errors[0]) <= self.allowed)[legs.owners]
            spare -= ~is_short
            if not kind:  # gamma jumps at an exercise boundary, and is wanted there
                worth[found[5] > 0] = 1
            slack = worth * self.allowed[legs.owners] / squares
            is_rough = (
                (spare >= 0)
                & has_greeks
                & (self._errors[2] > _GAMMA_SHARE * np.abs(self._best[2]) + slack)
            )
            is_wanted &= (is_short & ~(errors[0] < 2 * lasting[0])) | is_rough
            if options.report:
                finished = legs.size - len(np.unique(legs.owners[is_wanted]))
                options.report(finished - done)
                done = finished
        if options.report:
            options.report(legs.size - done)

    def _check_finite(self) -> None:
        if not np.isfinite(self._errors[0]).all():
            k = self._legs.owners[np.isfinite(self._errors[0]).argmin()]
            raise ValueError(
                f"Contract {k} has no finite price on any mesh. Its expectation may be infinite; "
                "check the payoff, the rate and the model at extreme states."
            )

    def _accept(
        self, is_wanted: Mask, depth: int, best: Array, errors: Array, scales: Array
    ) -> None:
        """Take a level's results, unless it has blown up. Then keep the last, and doubt it more."""
        is_taken = is_wanted & (errors[0] < _BLOW_UP * self._errors[0] + _HARMLESS * scales)
        is_known = is_taken & np.isfinite(errors)  # a forward sweep may have left the Greeks out
        np.copyto(self._best, best, where=is_known)
        np.copyto(self._errors, errors, where=is_known)
        if (is_lost := is_wanted & ~is_taken).any():
            self._errors[0, is_lost] += np.fmin(errors[0], scales)[is_lost]
            self._has_blown_up = True
        self._depths[is_taken] = depth

    def _keep_above_floors(self, spot: float) -> None:
        """Extrapolation can leave an option a hair below zero, or below its payoff."""
        floors = np.zeros(self._legs.size)
        for terms, members, _, pieces, _, rebates in self._legs.bundles:
            owners = self._legs.owners[members]
            if pieces is None or rebates.any():
                floors[owners] = -np.inf
            elif terms.style is Style.AMERICAN and not terms.knocks_in:
                floors[owners] = (pieces[0] + pieces[1] * spot) * (
                    (pieces[2] < spot) & (spot < pieces[3])
                )
        np.maximum(self.results[0], floors, out=self.results[0])

    def repeat(self, setting: Setting, timeline: Timeline | None, is_rough: bool = False) -> Array:
        legs, dynamics = self._legs, Dynamics(setting)
        with np.errstate(all="ignore"):
            values, deeper = expired(legs, setting)[0], 0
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
                    values[group.members] = group.run(
                        LEVELS[max(depth - 3, _ROUGH_DEPTH)], everyone, False
                    )[0]
                else:
                    pair = [
                        group.run(level, everyone, False)[0]
                        for level in LEVELS[depth - 1 : depth + 1]
                    ]
                    values[group.members] = extrapolated(depth, *pair)
        return legs.total(values)


def _first_depth(tolerances: Array) -> int:
    """Coarse levels say nothing at a tight tolerance, which is relative to a price's spread."""
    return sum(tolerances.min() < limit for limit in _SKIPPED_BELOW)


def _run(groups: list[Group], level: int, is_wanted: Mask, options: Options) -> Array:
    tasks = [_Task(group, level, is_wanted[group.members], options.has_greeks) for group in groups]
    tasks = [task for task in tasks if task.is_wanted.any()]
    results = np.zeros((6, len(is_wanted)))
    for task, found in zip(
        tasks, mapped(options.mapper if len(tasks) > 1 else map, _Task.run, tasks), strict=True
    ):
        results[:, task.group.members[task.is_wanted]] = found
    return results
