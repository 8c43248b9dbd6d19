"""A continuous-time Markov chain on one level of a mesh."""

from __future__ import annotations

from typing import Any

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._dynamics.time.timeline import SAME_TIME, Piece
from rmq._fd.meshers.mesher import Axis
from rmq._fd.schemes.time_steps import Stretch
from rmq._fd.stepping import Line, Plane, step_times
from rmq._induction.grid import Grid
from rmq._induction.kinks import BARRIER, OPEN, REFLECTING, interpolation
from rmq._types import Array, Indices

_NODES = np.array([-0.8, 0, 0.8])  # at which a parabola in time is read, inside its piece
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_CONFIRMED_AT, _MISFIT = (-0.99, 0.99), 1e-8  # where a guessed one must hold, and how closely
# How implicit a step on a plane is: the most accurate, and one that is stable on harder meshes.
_THETA = {False: 1 / 3, True: 0.75}
_KEPT = 4_000_000  # numbers in the generators that are kept, or made at once
_TABLES = 10  # about the numbers in a generator, for each one in its states


class Chain:
    def __init__(
        self,
        dynamics: Dynamics,
        axes: list[Axis],
        outflow: float,
        is_forward: bool = False,
        is_cautious: bool = False,
    ) -> None:
        """`outflow` limits the rate at which a drift may carry values out of an open end."""
        self.dynamics, self.axes, self._outflow = dynamics, axes, outflow
        self._is_cautious = is_cautious
        self._states = states_of([axis.inner for axis in axes])
        self._polynomials: dict[Piece, Array | None] = {}
        self._shift: tuple[float, Indices, Array, float] | None = None
        self._kernel: Line | Plane
        if len(axes) == 1:
            self._kernel = Line(axes[0].nodes, axes[0].ends, outflow, is_forward)
        else:
            first, second = axes
            # Splitting is more stable if the factor whose drift pushes it off a wall comes last.
            is_swapped = REFLECTING in first.ends and REFLECTING not in second.ends
            self._kernel = Plane(
                first.nodes,
                second.nodes,
                first.ends + second.ends,
                outflow,
                is_forward,
                is_swapped,
                _THETA[is_cautious],
            )
        self._grid = Grid([axis.nodes for axis in axes], [axis.ends for axis in axes])

    def grid(self, t: float, before: bool = False) -> Grid:
        if not self.dynamics.is_moving:
            return self._grid
        lines = [
            self.dynamics.positions(t, k, axis.nodes, before) for k, axis in enumerate(self.axes)
        ]
        return self._grid._replace(lines=lines)

    def between(self, barriers: tuple[float, float]) -> tuple[slice, Chain]:
        """The part of the chain between two of its nodes, which are barriers there."""
        nodes, inner, ends, spot = self.axes[0]
        first = max(int(nodes.searchsorted(barriers[0], "right")) - 1, 0)
        part = slice(first, min(int(nodes.searchsorted(barriers[1])) + 1, len(nodes)))
        low, high = nodes[0] <= barriers[0], barriers[1] <= nodes[-1]
        ends = BARRIER if low else ends[0], BARRIER if high else ends[1]
        axis = Axis(nodes[part], inner[part], ends, spot - first)
        return part, Chain(
            self.dynamics, [axis, *self.axes[1:]], self._outflow, False, self._is_cautious
        )

    def roll(
        self,
        values: Array,
        times: Array,
        piece: Piece,
        obstacle: Array | None = None,
        side: int = 0,
        earlier_obstacle: Array | None = None,
        end_values: Array | None = None,
    ) -> None:
        """As for a `Line`. On a plane, the moves of an obstacle or of the ends are sources."""
        if len(self.axes) == 1:
            self._roll(values, times, piece, obstacle, side, earlier_obstacle, end_values)
        elif earlier_obstacle is not None and obstacle is not None:
            # The premium over the obstacle is stepped, with that at the middle of the step.
            middle = 0.5 * (earlier_obstacle + obstacle)
            sources = (earlier_obstacle - obstacle) / abs(times[1] - times[0])
            values[:] = middle + (values - earlier_obstacle)
            self._roll(values, times, piece, middle, sources)
            values[:] = obstacle + (values - middle)
        elif end_values is not None:
            sources = np.zeros_like(values)
            for end, kind in zip((0, -1), self.axes[0].ends, strict=True):
                if kind == BARRIER:
                    sources[end] = (end_values[end] - values[end]) / abs(times[1] - times[0])
            self._roll(values, times, piece, obstacle, sources)
        else:
            self._roll(values, times, piece, obstacle)

    def _roll(self, values: Array, times: Array, piece: Piece, *options: Any) -> None:
        middle, half_span = 0.5 * (piece.start + piece.end), 0.5 * (piece.end - piece.start)
        if piece not in self._polynomials:
            if len(self._polynomials) * _TABLES * self._states.size > _KEPT:
                self._polynomials.clear()
            self._polynomials[piece] = self._polynomial(piece, middle, half_span)
        if (polynomial := self._polynomials[piece]) is not None:
            self._kernel.roll(values, polynomial, times, middle, half_span, *options)
            return
        count = max(_KEPT // (_TABLES * self._states.size), 1)
        for first in range(0, len(times) - 1, count):
            part = times[first : first + count + 1]
            middles = (0.5 * (part[1:] + part[:-1])).tolist()
            generators = np.array([self._generator(t) for t in middles])
            self._kernel.roll(values, generators, part, 0.0, 0.0, *options)

    def _generator(self, t: float) -> Array:
        return self._kernel.generator(self.dynamics.fields(t, self._states))

    def _polynomial(self, piece: Piece, middle: float, half_span: float) -> Array | None:
        """The generator's coefficients in (t - middle) / half_span, if it has any."""
        if piece.degree is None:
            return None
        if piece.degree == 0:
            found = self._generator(middle)[None]
        else:
            read = np.array([self._generator(t) for t in (middle + half_span * _NODES).tolist()])
            found = (_TO_POWERS @ read.reshape(len(read), -1)).reshape(read.shape)
        for place in _CONFIRMED_AT if piece.is_guessed else ():
            actual = self._generator(middle + half_span * place)
            foretold = np.tensordot(place ** np.arange(len(found)), found, 1)
            if not (np.abs(foretold - actual) <= _MISFIT * np.abs(actual).max(axis=0)).all():
                return None
        return found

    def shift(self, amount: float) -> tuple[Indices, Array, float]:
        """Nodes and weights that read values at x - amount; and the least that x can drop to."""
        if self._shift is None or self._shift[0] != amount:  # amounts mostly repeat
            x = self.axes[0].nodes
            floor = 0.0 if self.axes[0].ends[0] == OPEN else max(float(x[0]), 0.0)
            self._shift = amount, *interpolation(x, np.append(x - amount, floor)), floor
        return self._shift[1:]


def times_of(stretch: Stretch, level: int) -> Array:
    return step_times(stretch.start, stretch.end, stretch.origin, stretch.steps * level)


def start_fields(dynamics: Dynamics, horizon: float) -> list[float]:
    """Those of the true process, as soon as it has begun; 0 where the model has none."""
    try:
        fields = Dynamics.fields(dynamics, SAME_TIME * horizon, dynamics.x0[None])
    except ValueError:
        return [0.0] * (3 * len(dynamics.start))
    return list(fields[:, 0].tolist())
