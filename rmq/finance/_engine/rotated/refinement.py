"""A book priced on larger and larger trees, each in several rotations, to a tolerance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._induction.error_control import VALUE, ErrorController, Tolerance
from rmq._induction.extrapolation import Estimate
from rmq._types import Array, Indices, Mask
from rmq.finance._engine.claims import Bundle
from rmq.finance._engine.expiry import expired
from rmq.finance._engine.greeks import DELTA, GAMMA, delta_rows, gamma_rows, row_count
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.rotated.planning import general_trees, plan, scales_of
from rmq.finance._engine.rotated.trees import Outcome, Tree, Trees
from rmq.finance._engine.valuation import Effort, Map, Options, Progress, Valuation, mapped

_FIRST_LEVEL = {3: 8, 4: 8, 5: 7, 6: 6, 7: 5}  # by the number of factors; coarser say nothing
# Of the nodes from level to level; more measures the bias better, and overshoots more.
_GROWTH = 2.7
_LAST_LEVEL = 300
_ORDER = 4  # of the bias, in the nodes along an axis
_EARLIER_MOVE = 0.6  # of the bias that the move before the last foretells, in case the last is luck
_STANDARD_ERRORS = 2.5  # of the mean over rotations; more miss less often, and refine further
_ROUNDING = 1e-9  # of a value, from the series and the rows
# Levels go on until delta and gamma are good to this share, unless a level has more work than this.
_GREEK_SHARE, _GREEK_WORK = 0.01, 5e5
_LOST = 0.25  # of a Greek; one with more error, which is also large for its payoff, becomes NaN
_BUMP_WORK = 2e6  # a level with less work serves the bumps, even if the price needed no such level


def levels_of(factors: int) -> list[int]:
    levels = [_FIRST_LEVEL[factors]]
    while levels[-1] < _LAST_LEVEL:
        levels.append(round(levels[-1] * _GROWTH ** (1 / factors)))
    return levels


class _ByNodes:
    """Takes the last level's results, and measures their bias by the moves that led to them."""

    levels_needed = 3

    def estimate(self, levels: Sequence[float], results: Sequence[Array]) -> Estimate:
        first, second, last = (float(level) ** -_ORDER for level in levels)
        earlier = np.abs(results[1] - results[0]) * last / (first - second)
        latest = np.abs(results[2] - results[1]) * last / (second - last)
        return Estimate(results[2], np.maximum(latest, _EARLIER_MOVE * earlier))


class _Task(NamedTuple):
    """One tree's rollback of some claims, which a worker may run."""

    trees: Trees
    tree: Tree
    bundle: Bundle

    def run(self) -> Outcome:
        with np.errstate(all="ignore"):  # which a worker has not inherited
            return self.trees.run(self.tree, self.bundle)


class _Level(NamedTuple):
    """Means over the rotations, by row and claim, and the variances of those means."""

    results: Array
    doubts: Array
    variances: Array
    node_costs: dict[Trees, float]


class TreeValuation(Valuation):
    """For three factors or more."""

    def __init__(
        self, dynamics: Dynamics, legs: Legs, tolerance: Tolerance, options: Options
    ) -> None:
        self._dynamics, self._legs, self._plan = dynamics, legs, plan(dynamics, legs)
        least, self._rows = max(t.least_level for t in self._plan), row_count(dynamics.x0.size)
        self._levels = [level for level in levels_of(dynamics.x0.size) if level >= least]
        scales, caution = np.zeros((2, legs.count))
        for trees in self._plan:
            scales[trees.bundle.members], caution[trees.bundle.members] = (
                scales_of(trees),
                trees.caution,
            )
            _check_size(trees, self._levels[_ByNodes.levels_needed - 1])
        self._control = control = ErrorController(
            _ByNodes(), tolerance, legs.totals, scales, self._rows, caution
        )
        self._refine(options)
        self.results = legs.totals.of(expired(legs, dynamics) + control.results)
        self.errors = legs.totals.error(control.errors)
        self.scales, self.allowed = control.scales, control.allowed
        self.check_finite()
        self._drop_lost_greeks()

    def _drop_lost_greeks(self) -> None:
        """Along a direction with no noise, as at a correlation of 1, a tree has no Greeks."""
        x0 = self._dynamics.x0
        sizes, units = np.abs(x0) + (x0 == 0), np.full(self._rows, np.inf)
        units[delta_rows(len(x0))], units[gamma_rows(len(x0))] = (
            1 / sizes,
            1 / np.outer(sizes, sizes),
        )
        least = np.maximum(np.outer(units, self.scales), _LOST * np.abs(self.results))
        self.results[self.errors > least] = np.nan

    def _refine(self, options: Options) -> None:
        control, pooled, before = self._control, None, 0
        # The variance over rotations is pooled with that of the level before. It falls by this
        # power of the level, as for a kink whose error in each cell is independent.
        order = self._dynamics.x0.size + 2
        progress = Progress(self._legs, options.report).update
        for level in self._levels:
            for trees in self._plan if control.has_estimates else ():
                members = trees.bundle.members
                if not control.is_wanted[members].any():
                    continue
                if not trees.allows(level):
                    control.is_wanted[members] = False
                elif trees.work(level) > _GREEK_WORK:
                    control.is_wanted[members] &= ~control.is_met[members]
            is_wanted = control.is_wanted
            progress(is_wanted)
            if not is_wanted.any():
                return
            results, doubts, variances, costs = self._run(
                self._plan, level, is_wanted, options.mapper
            )
            for trees, cost in costs.items():
                trees.node_cost = cost
            earlier = variances if pooled is None else pooled * (before / level) ** order
            pooled, before = 0.5 * (variances + earlier), level
            control.add(level, results, doubts + _STANDARD_ERRORS * np.sqrt(pooled), self._rounding)
            if options.has_greeks:
                greeks = np.abs(control.results[[DELTA, GAMMA]])
                is_rough = (control.errors[[DELTA, GAMMA]] > _GREEK_SHARE * greeks).any(axis=0)
                control.is_wanted |= is_wanted & is_rough
        progress(np.zeros_like(control.is_wanted))

    def _rounding(self, level: float, values: Array) -> Array:
        return np.outer(np.arange(self._rows) == VALUE, _ROUNDING * np.abs(values))

    def _run(self, planned: list[Trees], level: int, is_wanted: Mask, mapper: Map) -> _Level:
        tasks = [
            _Task(trees, Tree(level, range(rotation, rotation + trees.at_once(level))), bundle)
            for trees in planned
            for bundle in _parts(trees, level, is_wanted[trees.bundle.members].nonzero()[0])
            for rotation in range(0, trees.rotations, trees.at_once(level))
        ]
        means, mean_doubts, variances = np.zeros((3, self._rows, self._legs.count))
        found, readings = _Level(means, mean_doubts, variances, {}), list[tuple[Array, Array]]()
        for task, outcome in zip(tasks, mapped(mapper, _Task.run, tasks), strict=True):
            readings += zip(outcome.results, outcome.doubts, strict=True)
            found.node_costs[task.trees] = outcome.node_cost
            if (count := len(readings)) == task.trees.rotations:
                (results, doubts), members = np.swapaxes(readings, 0, 1), task.bundle.members
                found.results[:, members], found.doubts[:, members] = (
                    results.mean(0),
                    doubts.mean(0),
                )
                found.variances[:, members] = results.var(axis=0) / max(count - 1, 1)
                readings = []
        return found

    def repeat(self, dynamics: Dynamics, timeline: Timeline | None, effort: Effort) -> Array:
        values = expired(self._legs, dynamics)[VALUE]
        for trees in self._plan:
            members = trees.bundle.members
            if moved := trees.under(dynamics):
                values[members] = self._values(moved, effort)
                continue
            # Other trees serve then, and what they make of the model itself is taken away.
            general = general_trees(self._dynamics, trees.bundle)
            moved = general.under(dynamics) or general_trees(dynamics, trees.bundle)
            change = self._values(moved, effort) - self._values(general, effort)
            values[members] = self._values(trees.under(self._dynamics) or trees, effort) + change
        return self._legs.totals.of(values)

    def _values(self, trees: Trees, effort: Effort) -> Array:
        """On a level that does not depend on the model, so that they are smooth in it."""
        members, level = trees.bundle.members, self._levels[1]
        if effort is Effort.FULL:
            cheap = [m for m in self._levels if trees.work(m) <= _BUMP_WORK]
            level = max([int(self._control.levels[members].max()), self._levels[2], *cheap])
        return np.asarray(
            self._run([trees], level, np.ones(self._legs.count, bool), map).results[VALUE, members]
        )


def _parts(trees: Trees, level: int, places: Indices) -> Iterator[Bundle]:
    """The claims at these places, as many at a time as fit."""
    size = max(trees.columns_at_once(level) // trees.widest, 1)
    for first in range(0, len(places), size):
        yield trees.bundle.take(places[first : first + size])


def _check_size(trees: Trees, level: int) -> None:
    if trees.columns_at_once(level) < trees.widest:
        raise ValueError(
            f"A contract with {trees.widest:,} rights or states would need more than 2 GB with "
            f"{len(trees.dynamics.x0)} factors. Use fewer rights or fewer factors."
        )
