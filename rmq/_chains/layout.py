"""The grids for one schedule, at any level of refinement, and the chain across them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmq._chains.chain import Nodes, Stretch
from rmq._chains.dynamics import Dynamics
from rmq._chains.steps import OneFactorSteps
from rmq._chains.territory import Territory
from rmq._chains.two_factors import TwoFactorSteps
from rmq._operators import Axis
from rmq._types import Array

# In units of one multiply-add on eight columns: a matrix entry, and a stage's fixed cost.
_BUILD_COST, _STAGE_COST = 100, 400_000


class Demands(NamedTuple):
    """What the claims ask of the grids."""

    times: Array
    spacings: Array  # the widest in each interval at level 1, in the unit-noise coordinate
    barriers: tuple[float, float]  # watched continuously
    columns: int
    needs_second_factor: bool  # a payoff may have a kink in it


class _Span(NamedTuple):
    """The part of the coordinate that each interval needs, and its deviation at the end."""

    low: Array
    high: Array
    centre: Array
    deviation: Array


class Layout:
    """Level m cuts each interval into m steps, and shrinks the spacing as 1 / sqrt(m).

    Intervals share a grid where that is cheaper, for then equal steps share an operator.
    """

    def __init__(self, territory: Territory, demands: Demands, reach: float, tilts: Array) -> None:
        """Grids reach `reach` deviations, and further as `Territory.tilts` asks."""
        self.territory, self.demands, self.reach, self._tilts = territory, demands, reach, tilts

    def start(self, level: int) -> Nodes:
        times = self.demands.times
        return self.territory.start(times[1] / level if len(times) > 1 else 0)

    def chain(self, dynamics: Dynamics, level: int, start: Nodes) -> Iterator[Stretch]:
        """The steps from the last time back to the first."""
        times = self.demands.times
        if not self.territory.pilots:
            yield from self.territory.path(dynamics, times, level)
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

    def _span(self, factor: int, times: Array, level: int) -> _Span:
        # Finer levels reach further, so that cutting off the tails shows in the error.
        pilot, tilt = self.territory.pilots[factor], self._tilts[factor]
        reach = self.reach + 0.25 * math.log2(level)
        if factor + 1 < len(self._tilts):  # a random volatility lengthens its tails
            reach *= 1.6
        knots = np.sort(np.concatenate([times, pilot.times.clip(times[0], times[-1])]))
        centre, below, above = pilot.spread(knots)
        low, high = (
            centre - below * (reach + tilt[0] * below),
            centre + above * (reach + tilt[1] * above),
        )
        at = np.searchsorted(knots, times)
        ends = at[1:]
        return _Span(
            np.minimum(np.minimum.reduceat(low, at[:-1]), low[ends]),
            np.maximum(np.maximum.reduceat(high, at[:-1]), high[ends]),
            centre[ends],
            0.5 * (below + above)[ends],
        )

    def _spacings(self, factor: int, span: _Span, level: int) -> Array:
        times = self.demands.times
        spacings = np.minimum(self.demands.spacings, 0.55 * span.deviation)
        if factor and self.demands.needs_second_factor:
            spacings = np.maximum(spacings, 0.7 * np.sqrt(np.diff(times)))
        elif factor:  # values are smooth in it
            return np.asarray(1.1 * span.deviation / level**0.25)
        return np.maximum(spacings, span.deviation / 60) / math.sqrt(level)

    def _grids(self, level: int) -> list[list[Nodes]]:
        """The target of every step of every interval."""
        factors, times = range(len(self.territory.pilots)), self.demands.times
        spans = [self._span(factor, times, level) for factor in factors]
        spacings = [self._spacings(factor, span, level) for factor, span in enumerate(spans)]
        steps = np.sqrt(np.diff(times) / level)
        # A drift that sweeps a narrow law far along is followed with a new grid at each step.
        sweeps = np.any(
            [s.high - s.low > (6 * self.reach + 24) * s.deviation for s in spans], axis=0
        )

        def nodes(parts: list[_Span], within: slice, stage: slice) -> Nodes:
            axes = (
                self._axis(factor, part, within, spacings[factor][stage].min(), steps[stage].max())
                for factor, part in enumerate(parts)
            )
            return Nodes.on(tuple(axes))

        grids: list[list[Nodes]] = []
        for stage in self._stages(spans, spacings, steps, sweeps.tolist(), level):
            if sweeps[stage.start]:
                instants = np.repeat(
                    np.linspace(times[stage.start], times[stage.stop], level + 1), 2
                )
                # The first of two factors also rests on the grid in the middle of a step.
                ends = [instants[1:-1] if f + 1 < len(factors) else instants[2:] for f in factors]
                parts = [self._span(f, ends[f], level) for f in factors]
                grids.append([nodes(parts, slice(2 * j, 2 * j + 1), stage) for j in range(level)])
            else:
                grids += [[nodes(spans, stage, stage)] * level] * (stage.stop - stage.start)
        return grids

    def _axis(self, factor: int, span: _Span, within: slice, spacing: float, step: float) -> Axis:
        pilot, low, high = self.territory.pilots[factor], span.low[within], span.high[within]
        barriers = (-math.inf, math.inf) if factor else self.demands.barriers
        core = None
        if len(self.territory.pilots) > 1 and not factor:  # its tails are long, and smooth
            centres = span.centre[within]
            core = centres.mean(), 1.5 * span.deviation[within].max() + np.ptp(centres)
        deviation = span.deviation[within].max()
        is_smooth = factor and not self.demands.needs_second_factor
        step = min(2 * spacing if is_smooth else step, deviation)
        return pilot.axis(low.min(), high.max(), spacing, step, barriers, core)

    def _stages(
        self,
        spans: list[_Span],
        spacings: list[Array],
        steps: Array,
        sweeps: list[bool],
        level: int,
    ) -> Iterator[slice]:
        """Runs of intervals that share a grid."""
        passes = level * math.ceil((self.demands.columns + 1) / 8)
        needs = [
            list(zip(span.low.tolist(), span.high.tolist(), spacing.tolist(), strict=True))
            for span, spacing in zip(spans, spacings, strict=True)
        ]

        def cost(need: list[tuple[float, float, float]], count: int, step: float) -> float:
            rows = math.prod((high - low) / spacing + 8 for low, high, spacing in need)
            entries = rows * (12 * step / need[0][2] + 8 + 96 * (len(need) - 1))
            return entries * (count * passes + 2 * _BUILD_COST) + _STAGE_COST

        begin, held, widest, spent = 0, [need[0] for need in needs], 0.0, 0.0
        for k, step in enumerate(steps.tolist()):
            own = [need[k] for need in needs]
            merged = [
                (min(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]))
                for a, b in zip(held, own, strict=True)
            ]
            together, alone = cost(merged, k + 1 - begin, max(widest, step)), cost(own, 1, step)
            if k and (sweeps[k] or sweeps[k - 1] or together > spent + alone):
                yield slice(begin, k)
                begin, held, widest, spent = k, own, step, alone
            else:
                held, widest, spent = merged, max(widest, step), together
        yield slice(begin, len(steps))
