"""How far a factor can get from its start, and how closely nodes should lie on the way."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.frames import Frame
from rmq._fd.meshers.survey import FAR_OUT, Others, Side, survey
from rmq._fd.stepping import interpolated, outward_spacing
from rmq._induction.kinks import OPEN, REFLECTING

_FARTHEST = 14.0  # deviations, past which no mesh reaches
IN_REACH = 7.5  # deviations; a state further off is reached with a chance under 1e-13
_USUAL = 0.7  # deviations, at which the other factor counts as usual
_ON_PATH = 1e-12  # deviations; so near that the state is an end of the drift's own path
_LEAST_CORE = 1e-4  # of the horizon; a shorter time scale near the start is left to finer levels
_THINNEST = 1e-10  # of a state; a thinner layer beside it is lost to rounding
# The share of the variance's slope that is added to the drift, to judge how far paths matter.
# A payoff that grows as the diffusion does weighs paths as if they had that drift.
_GROWING_PAYOFF = 0.25


class Spacing:
    """A factor's surveyed `states`, with the `deviations` and the mesh's `lengths` up to each.

    Both are negative below the start. Deviations count from the path that the drift alone would
    follow, and `path` is that path's length.
    """

    def __init__(
        self,
        sides: tuple[Side, Side],
        horizon: float,
        core_time: float,
        fall: float = 0.0,
        layer: float = math.inf,
        tilt: float = _GROWING_PAYOFF,
    ) -> None:
        """Near the start, nodes resolve the spread by `core_time`, and a `layer` of that width.

        `fall` is the speed at which dividends take the factor down.
        """
        self.sides, self.path = list(sides), 0.0
        self.start, variance = float(sides[0].profile.states[0]), sides[0].profile.variance[0]
        drift = max(side.profile.drift[0] for side in sides)
        self.deviation = math.sqrt(variance * horizon)
        self._move = self.deviation + (abs(drift) + fall) * horizon
        self.layer = _layer(self.start, drift, variance)
        if drift > 0:  # the noise outweighs the drift only for so long
            core_time = min(core_time, max(variance / drift**2, _LEAST_CORE * horizon))
        parts = []
        for direction, (profile, end, *_) in zip((-1, 1), sides, strict=True):
            states, drifts, variances, high_variances, _ = profile
            if fall and direction < 0:  # a drop comes at once, so no drift can hold it back
                drifts = drifts.clip(0) + fall
            piles_up = end == REFLECTING and variances[-1] > 0
            last_layer = _layer(states[-1], drifts[-1], variances[-1]) if piles_up else math.inf
            deviations, lengths, path = outward_spacing(
                states, drifts, variances, high_variances, tilt,
                horizon, core_time, layer, last_layer, _FARTHEST,
            )  # fmt: skip
            parts.append([states[: len(lengths)], direction * deviations, direction * lengths])
            self.path = max(self.path, path)
            if len(lengths) < len(states):
                self.sides[direction > 0] = Side(profile.take(slice(len(lengths))), OPEN)
        self.states, self.deviations, self.lengths = (
            np.concatenate([below[:0:-1], above]) for below, above in zip(*parts, strict=True)
        )

    def at(self, deviations: list[float]) -> list[float]:
        return interpolated(deviations, self.deviations, self.states)

    def near(self, deviations: list[float]) -> list[float]:
        """As `at`, but no further than the start's own drift and noise would go."""
        reach = max(deviations) * self._move or math.inf
        return [min(max(x, self.start - reach), self.start + reach) for x in self.at(deviations)]

    def representatives(self) -> Others:
        """For the other factor's survey."""
        usual = [self.start, *self.at([-_ON_PATH, _ON_PATH, -_USUAL, _USUAL])]
        return Others(usual, self.at([-FAR_OUT, FAR_OUT]))

    @property
    def leak(self) -> float:
        """About the chance of reaching where the model is not defined."""
        ends = zip(self.sides, (self.deviations[0], self.deviations[-1]), strict=True)
        return sum(math.erfc(abs(z) / math.sqrt(2)) for side, z in ends if side.leaks)

    def reaches(self, levels: Iterable[float]) -> bool:
        lowest, highest = self.at([-IN_REACH, IN_REACH])
        return any(lowest <= level <= highest for level in levels)

    @property
    def walls(self) -> list[float]:
        """Those that paths can touch."""
        return [s.profile.states[-1] for s in self.sides if s.end != OPEN and not _repels(s)]

    def is_upstream(self, level: float) -> bool:
        """Whether the drift ever takes the start away from `level`."""
        is_above = level > self.start or level == self.states[-1]
        return bool(self.sides[not is_above].profile.drift[0] > 0)

    def watersheds(self) -> list[float]:
        """The states past which the drift, having led back to the start, leads away from it."""
        found = []
        for states, drift, *_ in (side.profile for side in self.sides):
            turns = (drift > 0) & np.logical_or.accumulate(drift <= 0)
            found += states[turns][:1].tolist()
        return found


def _repels(side: Side) -> bool:
    """Feller's condition: the noise dies out too quickly for paths to reach the wall."""
    x, drift, variance, *_ = side.profile.take(slice(-2, None))
    is_strong = -2 * drift[0] * abs(x[-1] - x[0]) >= variance[0]
    return bool(side.end == REFLECTING and drift[0] < 0 and is_strong)


def _layer(x: float, drift: float, variance: float) -> float:
    """The distance from `x` within which the noise can overcome a drift."""
    width = max(variance / drift, _THINNEST * abs(x)) if drift > 0 else 0.0
    return width or math.inf


def surveyed(frame: Frame, timeline: Timeline, horizon: float) -> list[tuple[Side, Side]]:
    """Each factor's sides. With two, each is surveyed across the other's likely values."""
    samples, start = timeline.samples(horizon), frame.dynamics.start
    if len(start) == 1:
        return [survey(frame, 0, samples, horizon, None)]
    found, others = {}, Others(start[:1], [])
    for factor in (1, 0, 1):
        found[factor] = survey(frame, factor, samples, horizon, others)
        others = Spacing(found[factor], horizon, horizon, tilt=0.0).representatives()
    return [found[0], found[1]]
