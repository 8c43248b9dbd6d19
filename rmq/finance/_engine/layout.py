"""The grids for one schedule, at any level of refinement, and the chain across them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmq._types import Array
from rmq.finance._engine.axes import Spacing, lay_axis
from rmq.finance._engine.chain import Nodes, Stretch
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.operators import Axis
from rmq.finance._engine.path import path_chain
from rmq.finance._engine.stages import Need, share_grids
from rmq.finance._engine.steps import OneFactorSteps
from rmq.finance._engine.territory import Territory
from rmq.finance._engine.two_factors import TwoFactorSteps


class Demands(NamedTuple):
    """What the claims ask of the grids."""

    times: Array
    spacings: Array  # the widest in each interval at level 1, in the unit-noise coordinate
    barriers: tuple[float, float]  # watched continuously
    columns: int
    needs_second_factor: bool  # a payoff may have a kink in it


class _Stage(NamedTuple):
    """Intervals that share a grid, or one whose every step has its own. Lengths are at level 1."""

    intervals: slice
    sweeps: bool
    spacings: list[float]
    deviations: list[float]
    step: float
    knots: Array  # the times at which the pilots' bounds may be furthest out


class Layout:
    """Level m cuts each interval into m steps, and shrinks the spacing as 1 / sqrt(m)."""

    def __init__(self, territory: Territory, demands: Demands, reach: float, tilts: Array) -> None:
        """Grids reach `reach` deviations, and further as `Territory.tilts` asks."""
        self.territory, self.demands, self.reach, self._tilts = territory, demands, reach, tilts
        self._factors = range(len(territory.pilots))
        self._stages = list(self._plan()) if territory.pilots else []

    def start(self, state: Array, level: int) -> Nodes:
        times = self.demands.times
        return self.territory.start(state, times[1] / level if len(times) > 1 else 0)

    def chain(self, dynamics: Dynamics, level: int, start: Nodes) -> Iterator[Stretch]:
        """The steps from the last time back to the first."""
        times = self.demands.times
        if not self.territory.pilots:
            yield from path_chain(dynamics, start.states, times, level, self.demands.barriers)
            return
        grids = self._grids(level)
        steps = OneFactorSteps(dynamics, self.territory.pilots)
        if dynamics.x0.ndim:
            steps = TwoFactorSteps(dynamics, steps.pilots, self.demands.needs_second_factor)
        instants = times.tolist()
        for k in reversed(range(len(times) - 1)):
            dt, done = (instants[k + 1] - instants[k]) / level, level
            while done:
                target = grids[k][done - 1]
                source = grids[k][done - 2] if done > 1 else grids[k - 1][-1] if k else start
                repeats = 1
                if dynamics.ignores_time and source is target:
                    repeats = done if k and grids[k - 1][-1] is target else done - 1
                operators = steps.operators(instants[k] + (done - 0.5) * dt, dt, source, target)
                yield Stretch(target, operators, repeats, k, done == level)
                done -= repeats

    def _is_smooth(self, factor: int) -> bool:
        return factor == 1 and not self.demands.needs_second_factor

    def _bounds(self, factor: int, times: Array, level: int) -> tuple[Array, Array]:
        # Finer levels reach further, so that cutting off the tails shows in the error.
        reach, (down, up) = self.reach + 0.25 * math.log2(level), self._tilts[factor].tolist()
        if factor < self._factors[-1]:  # a random volatility lengthens its tails
            reach *= 1.6
        centre, below, above = self.territory.pilots[factor].spread(times)
        return centre - below * (reach + down * below), centre + above * (reach + up * above)

    def _plan(self) -> Iterator[_Stage]:
        times, pilots = self.demands.times, self.territory.pilots
        steps, sweeps = np.sqrt(times[1:] - times[:-1]), np.zeros(len(times) - 1, dtype=bool)
        needs, deviations = [], []
        for factor, pilot in enumerate(pilots):
            low, high = self._bounds(factor, times, 1)
            low, high = np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])
            deviation = 0.5 * np.add(*pilot.spread(times[1:])[1:])
            spacing = np.minimum(self.demands.spacings, 0.55 * deviation)
            if factor:
                spacing = (
                    1.4 * deviation if self._is_smooth(factor) else np.maximum(spacing, 0.7 * steps)
                )
            # A drift that sweeps a narrow law far along is followed with a new grid at each step.
            sweeps |= high - low > (6 * self.reach + 24) * deviation
            needs.append(
                map(Need, low.tolist(), high.tolist(), np.maximum(spacing, deviation / 60).tolist())
            )
            deviations.append(deviation.tolist())
        by_interval, alone = list(zip(*needs, strict=True)), sweeps.tolist()
        for run in share_grids(by_interval, steps.tolist(), alone, self.demands.columns):
            yield _Stage(
                run,
                alone[run.start],
                [
                    min(need[factor].spacing for need in by_interval[run])
                    for factor in self._factors
                ],
                [max(deviation[run]) for deviation in deviations],
                steps[run].max(),
                np.concatenate([pilot.times for pilot in pilots]).clip(
                    times[run.start], times[run.stop]
                ),
            )

    def _grids(self, level: int) -> list[list[Nodes]]:
        """The target of every step of every interval."""
        grids: list[list[Nodes]] = []
        for stage in self._stages:
            run = stage.intervals
            if not stage.sweeps:
                grids += [[self._nodes(stage, level, [stage.knots] * 2)] * level] * (
                    run.stop - run.start
                )
                continue
            instants = np.linspace(
                self.demands.times[run.start], self.demands.times[run.stop], level + 1
            )
            # The first of two factors also rests on the grid in the middle of a step.
            spans = ([instants[j : j + 2], instants[j + 1 : j + 2]] for j in range(level))
            grids.append([self._nodes(stage, level, span[-len(self._factors) :]) for span in spans])
        return grids

    def _nodes(self, stage: _Stage, level: int, times: list[Array]) -> Nodes:
        return Nodes.on(tuple(self._axis(f, stage, level, times[f]) for f in self._factors))

    def _axis(self, factor: int, stage: _Stage, level: int, times: Array) -> Axis:
        pilot, deviation = self.territory.pilots[factor], stage.deviations[factor]
        low, high = self._bounds(factor, times, level)
        is_smooth, core = self._is_smooth(factor), None
        spacing = stage.spacings[factor] / math.pow(level, 0.35 if is_smooth else 0.5)
        step = 0.6 * spacing if is_smooth else min(stage.step / math.sqrt(level), deviation)
        if factor < self._factors[-1]:  # its tails are long, and smooth
            centres = pilot.spread(times)[0]
            core = 0.5 * (centres.min() + centres.max()), 2 * deviation + np.ptp(centres)
        barriers = (-math.inf, math.inf) if factor else self.demands.barriers
        return lay_axis(
            pilot.coordinate,
            low.min(),
            high.max(),
            Spacing(spacing, step, core, is_smooth),
            barriers,
        )
