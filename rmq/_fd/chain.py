"""One level of a mesh, as a Markov chain that jumps between neighbouring nodes."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rmq._dynamics.fields import states_of
from rmq._fd.meshers.frames import Frame
from rmq._fd.meshers.mesher import Axis
from rmq._fd.operators.generators import Generators
from rmq._fd.schemes.time_steps import Run
from rmq._fd.stepping import Line, Plane
from rmq._induction.grid import Placement, ProductGrid
from rmq._induction.kinks import BARRIER
from rmq._induction.payoffs import Interval, Region
from rmq._types import Array


class Direction(enum.IntEnum):
    BACKWARD = -1  # values
    FORWARD = 1  # weights


class Scheme(NamedTuple):
    """How a chain steps."""

    direction: Direction
    outflow: float  # the highest rate at which a drift may carry values out of an open end
    theta: float  # how implicit a step on a plane is


class Obstacle(NamedTuple):
    """What the values stay above. On a moving mesh it was `later` one step before."""

    values: Array
    region: Region
    later: Array | None = None


class Chain(ABC):
    """Each `roll` steps the values along a run of times, in place."""

    def __init__(
        self, frame: Frame, axes: list[Axis], scheme: Scheme, kernel: Line | Plane
    ) -> None:
        self.frame, self.axes, self._scheme, self._kernel = frame, axes, scheme, kernel
        points = states_of([axis.inner for axis in axes])
        self._generators = Generators(
            lambda t: kernel.generator(frame.fields(t, points)), len(points)
        )
        self._lines, self._ends = [axis.nodes for axis in axes], [axis.ends for axis in axes]
        self._grid = frame.grid(0.0, self._lines, self._ends, Placement.EXACT)

    def grid(self, t: float) -> ProductGrid:
        if any(self.frame.moves):
            return self.frame.grid(t, self._lines, self._ends, Placement.EXACT)
        return self._grid

    def between(self, inside: Interval) -> tuple[slice, Chain]:
        """The part of the chain between two barriers, which are nodes unless they lie beyond it."""
        nodes, inner, ends, spot = self.axes[0]
        first = max(int(nodes.searchsorted(inside.lower, "right")) - 1, 0)
        part = slice(first, min(int(nodes.searchsorted(inside.upper)) + 1, len(nodes)))
        has_lower, has_upper = nodes[0] <= inside.lower, inside.upper <= nodes[-1]
        ends = BARRIER if has_lower else ends[0], BARRIER if has_upper else ends[1]
        axis = Axis(nodes[part], inner[part], ends, spot - first)
        return part, chain_on(self.frame, [axis, *self.axes[1:]], self._scheme)

    def roll(self, values: Array, run: Run, *options: Any) -> None:
        for (terms, middle, half_span), times in self._generators.along(run):
            self._kernel.roll(values, terms, times, middle, half_span, *options)

    @abstractmethod
    def roll_above(self, values: Array, run: Run, obstacle: Obstacle) -> None:
        """With exercise at any time. An obstacle that moves needs a run of one step."""

    @abstractmethod
    def roll_to(self, values: Array, run: Run, end_values: Array) -> None:
        """For one step, over which the values on the barriers move to `end_values`."""


class _LineChain(Chain):
    """One factor."""

    def roll_above(self, values: Array, run: Run, obstacle: Obstacle) -> None:
        self.roll(values, run, *obstacle)

    def roll_to(self, values: Array, run: Run, end_values: Array) -> None:
        self.roll(values, run, None, Region.LOW, None, end_values)


class _PlaneChain(Chain):
    """Two factors. The moves of an obstacle or of the ends enter the step as sources."""

    def roll_above(self, values: Array, run: Run, obstacle: Obstacle) -> None:
        now, _, later = obstacle
        if later is None:
            self.roll(values, run, now)
            return
        # The premium over the obstacle is stepped, with the obstacle held at its middle.
        middle = 0.5 * (later + now)
        values[:] = middle + (values - later)
        self.roll(values, run, middle, (later - now) / np.ptp(run.times))
        values[:] = now + (values - middle)

    def roll_to(self, values: Array, run: Run, end_values: Array) -> None:
        sources = np.zeros_like(values)
        for end, kind in zip((0, -1), self.axes[0].ends, strict=True):
            if kind == BARRIER:
                sources[end] = (end_values[end] - values[end]) / np.ptp(run.times)
        self.roll(values, run, None, sources)


def chain_on(frame: Frame, axes: list[Axis], scheme: Scheme) -> Chain:
    direction, outflow, theta = scheme
    if len(axes) == 1:
        return _LineChain(
            frame, axes, scheme, Line(axes[0].nodes, axes[0].ends, outflow, direction)
        )
    x, y = axes
    plane = Plane(x.nodes, y.nodes, x.ends + y.ends, outflow, direction, theta)
    return _PlaneChain(frame, axes, scheme, plane)
