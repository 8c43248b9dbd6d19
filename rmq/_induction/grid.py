"""Where the values lie on a date."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import states_of
from rmq._induction.kinks import (
    ABSORBING,
    OPEN,
    add_between,
    interpolation,
    project,
)
from rmq._types import Array, Indices

_LEAST_PANELS = 256  # along one factor, of four points each; a narrower spike can be missed
# The weight of a kink's term. The first leaves the least error. The second is a plain average,
# which never dips below a convex payoff, where an American's exercise would undo it.
_EULER_MACLAURIN, _AVERAGING = 1 / 12, 1 / 6
_PARALLEL = 5  # nodes, along which a kink must stay in one cell to count as parallel to them

# Takes states, and the value of what follows at each.
Function = Callable[[Array, Array], Array]


class Grid(NamedTuple):
    """Where the values lie on a date. They have the shape (first factor, second factor, column).

    If there are no `lines`, or no `ends`, conditions act node by node. Otherwise they place their
    kinks and jumps between the nodes.
    """

    lines: list[Array]
    ends: list[tuple[int, int]]
    scattered: Array | None = None
    term: float = _EULER_MACLAURIN

    @property
    def states(self) -> Array:
        return states_of(self.lines) if self.scattered is None else self.scattered

    @property
    def first(self) -> Array:
        return self.lines[0]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines[0]), len(self.lines[1]) if len(self.lines) > 1 else 1

    def averaging(self) -> Grid:
        return Grid(self.lines, self.ends, self.scattered, _AVERAGING)

    def add(
        self, values: Array, gains: Array, lower: Array, upper: Array, is_optional: bool
    ) -> None:
        ends = self.ends[0] if self.ends else (OPEN, OPEN)
        add_between(
            self.first, ends, values, gains, lower, upper, is_optional, self.term * bool(self.ends)
        )

    def apply(self, function: Function, holding: Array) -> Array:
        """Node values whose sum against any smooth density is the function's integral."""
        if not self.ends:
            return function(self.states, holding.ravel()).reshape(holding.shape)
        if len(self.lines) == 1:
            cuts = math.ceil(_LEAST_PANELS / len(holding))
            values, corrections = project(
                self.first, self.ends[0], holding.copy(), lambda x, _, held: function(x, held), cuts
            )
            values += corrections
        else:
            values = self._on_plane(function, holding)
        for end, kind in zip((0, -1), self.ends[0], strict=True):
            if kind == ABSORBING:  # its own value may differ from those beside it
                states = states_of([self.first[[end]], *self.lines[1:]])
                values[end] = function(states, holding[end])
        return values

    def _on_plane(self, function: Function, holding: Array) -> Array:
        """Along the first factor exactly, and along the second by Simpson's rule."""
        from scipy.ndimage import median_filter  # slow to import

        x, y = self.lines
        middles, gaps = 0.5 * (y[1:] + y[:-1]), np.diff(y)
        nodes, weights = interpolation(y, middles)
        volumes = 0.5 * (np.append(0, gaps) + np.append(gaps, 0))

        def between(values: Array) -> Array:
            return np.asarray(np.einsum("ijk,jk->ij", values[:, nodes], weights))

        def simpson(values: Array) -> Array:
            misses = (values[:, len(y) :] - between(values[:, : len(y)])) * gaps / 3
            return np.asarray(
                (np.pad(misses, ((0, 0), (1, 0))) + np.pad(misses, ((0, 0), (0, 1)))) / volumes
            )

        def along(factor: int, others: Array, points: Array, lines: Indices, held: Array) -> Array:
            return function(np.column_stack([points, others[lines]][:: 1 - 2 * factor]), held)

        rows = np.hstack([holding, between(holding)])
        plain, corrections = project(
            x, self.ends[0], rows, partial(along, 0, np.append(y, middles)), 1
        )
        smooth = plain + corrections
        # That smooths any kink that crosses the rows. One that runs along them needs more.
        exact = project(y, self.ends[1], holding.T.copy(), partial(along, 1, x), 1)[1].T
        parallel = median_filter(exact - simpson(plain), (_PARALLEL, 1), mode="nearest")
        return np.asarray(smooth[:, : len(y)] + simpson(smooth) + parallel)
