"""The frame that a mesh is laid out in, and each factor's spacing in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.frames import Frame
from rmq._fd.meshers.moving_frame import LostPathError, MovingFrame
from rmq._fd.meshers.sheared_frame import sheared
from rmq._fd.meshers.spacing import IN_REACH, Spacing, surveyed
from rmq._fd.meshers.survey import FAR_OUT, Side
from rmq._induction.grid import Grid
from rmq.finance._engine.claims import Bundle
from rmq.finance._terms import Anytime

# Of the first maturity, by the number of factors: a random variance makes the density peaked.
_CORE_TIME = {1: 1.0, 2: 0.4}
_LOOKS = np.linspace(-IN_REACH, IN_REACH, 31).tolist()  # deviations, at which exercise is tried


class Layout(NamedTuple):
    """`timeline` is the one that holds in the frame."""

    frame: Frame
    timeline: Timeline
    spacings: list[Spacing]


class StillLayouts:
    """In the model's own coordinates, which suit any model. Many meshes share its surveys."""

    def __init__(self, dynamics: Dynamics, timeline: Timeline) -> None:
        self._dynamics, self._timeline, self._frame = dynamics, timeline, Frame(dynamics)
        self._surveys: dict[float, list[tuple[Side, Side]]] = {}
        self._spacings: dict[tuple[float, float], list[Spacing]] = {}

    def layout(self, bundles: Sequence[Bundle], longest_path: float) -> Layout:
        """The maturities increase. A drift swamps the noise past `longest_path` deviations."""
        horizon, core_time = bundles[-1].maturity, self._core_time(bundles)
        if (horizon, core_time) not in self._spacings:
            sides = self._sides(horizon)
            self._spacings[horizon, core_time] = self._spaced(self._frame, sides, bundles)
        spacings = self._spacings[horizon, core_time]
        if any(spacing.path > longest_path for spacing in spacings):
            layers = [
                spacing.layer if self._has_edge_upstream(k, spacing, bundles) else math.inf
                for k, spacing in enumerate(spacings)
            ]
            spacings = self._spaced(self._frame, self._sides(horizon), bundles, layers)
        return Layout(self._frame, self._timeline, spacings)

    def _core_time(self, bundles: Sequence[Bundle]) -> float:
        first = self._timeline.pieces[0]  # which may be singular at the start, unless polynomial
        return min(bundles[0].maturity, first.end if first.degree is None else math.inf)

    def _sides(self, horizon: float) -> list[tuple[Side, Side]]:
        if horizon not in self._surveys:
            is_timeless = self._timeline.is_steady and len(self._dynamics.start) == 1
            known = next(iter(self._surveys.values()), None) if is_timeless else None
            self._surveys[horizon] = known or surveyed(self._frame, self._timeline, horizon)
        return self._surveys[horizon]

    def _spaced(
        self,
        frame: Frame,
        sides: list[tuple[Side, Side]],
        bundles: Sequence[Bundle],
        layers: Sequence[float] = (math.inf, math.inf),
    ) -> list[Spacing]:
        horizon, core_time = bundles[-1].maturity, _CORE_TIME[len(sides)] * self._core_time(bundles)
        fall = 0.0 if frame.moves[0] else sum(self._dynamics.paid_by(horizon).values()) / horizon
        first = Spacing(sides[0], horizon, core_time, fall, layers[0])
        return [first, *(Spacing(second, horizon, horizon, 0.0, layers[1]) for second in sides[1:])]

    def _has_edge_upstream(self, factor: int, spacing: Spacing, bundles: Sequence[Bundle]) -> bool:
        """Whether paths can get, against the drift, to a wall, a barrier or a better exercise.

        That happens early or never, so the mesh must resolve the thin layer around the start.
        """
        edges = spacing.walls + ([] if factor else _barriers(bundles))
        lines = [np.array([value]) for value in self._dynamics.start]
        lines[factor] = x = np.array([spacing.start, *spacing.at(_LOOKS)])
        for bundle in (bundle for bundle in bundles if isinstance(bundle.terms, Anytime)):
            payoffs = bundle.payoffs().at_nodes(Grid(states_of(lines))).clip(0)
            edges += x[(payoffs > payoffs[0]).any(axis=(1, 2))].tolist()
        return spacing.reaches(filter(spacing.is_upstream, edges))


class AdaptedLayouts(StillLayouts):
    """In coordinates that follow the drift, or that undo a correlation, where that is safe."""

    def layout(self, bundles: Sequence[Bundle], longest_path: float) -> Layout:
        still = super().layout(bundles, longest_path)
        moves = [
            spacing.path > longest_path
            and not spacing.reaches(spacing.walls + spacing.watersheds())
            and not self._has_edge_upstream(k, spacing, bundles)
            for k, spacing in enumerate(still.spacings)
        ]
        return (
            self._moving(bundles, moves) if any(moves) else self._sheared(bundles, still)
        ) or still

    def _moving(self, bundles: Sequence[Bundle], moves: list[bool]) -> Layout | None:
        horizon = bundles[-1].maturity
        knots = [0.0, *(t for t in self._timeline.breaks if t < horizon), horizon]
        try:
            frame = MovingFrame(self._dynamics, moves, knots)
        except LostPathError:
            return None
        timeline = self._timeline.stepwise(frame.breaks)
        spacings = self._spaced(frame, surveyed(frame, timeline, horizon), bundles)
        if moves[0] and any(_is_grazed(bundle, frame, spacings[0]) for bundle in bundles):
            return None
        return Layout(frame, timeline, spacings)

    def _sheared(self, bundles: Sequence[Bundle], still: Layout) -> Layout | None:
        """Only a user's payoff can kink along a ridge. Walls and dividends forbid a shear."""
        if len(still.spacings) == 1 or all(bundle.linear for bundle in bundles):
            return None
        (first, second), horizon = still.spacings, bundles[-1].maturity
        if self._dynamics.paid_by(horizon) or second.reaches(second.walls):
            return None
        likely = np.array(first.near([-FAR_OUT, 0, FAR_OUT]))
        frame = sheared(self._dynamics, self._timeline.samples(horizon), likely)
        if frame is None:
            return None
        sides = surveyed(frame, self._timeline, horizon)
        return Layout(frame, self._timeline, self._spaced(frame, sides, bundles))


def _is_grazed(bundle: Bundle, frame: MovingFrame, spacing: Spacing) -> bool:
    """Whether some paths touch a barrier that others never do. A moving mesh could miss that."""
    if not (bundle.terms.watch and bundle.terms.is_always_watched):
        return False
    lowest, highest = frame.track(np.array(spacing.at([-IN_REACH, IN_REACH])), bundle.maturity).T
    lower, upper = bundle.terms.watch.inside
    return bool(lowest.min() <= lower < highest.min() or lowest.max() < upper <= highest.max())


def _barriers(bundles: Sequence[Bundle]) -> list[float]:
    """Those that are always watched."""
    watches = [b.terms.watch for b in bundles if b.terms.watch and b.terms.is_always_watched]
    return [level for watch in watches for level in watch.inside]
