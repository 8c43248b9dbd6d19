"""Where the values lie on a date, and how a function is carried onto those points."""

from __future__ import annotations

import enum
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
    weighted_rows,
)
from rmq._types import Array, Indices

_LEAST_PANELS = 256  # along one factor, of four points each; a narrower spike can be missed
_PARALLEL = 5  # nodes, along which a kink must stay in one cell to count as parallel to them

Ends = tuple[int, int]  # the kinds of an axis's lower and upper end, such as OPEN
# Takes states, the column that each is for, and the value of what follows at each.
Function = Callable[[Array, Indices | int, Array], Array]


class Placement(float, enum.Enum):
    """How a kink or a jump between two nodes is shared by them. See `cuts.pxi` for the weights."""

    NONE = 0.0  # each node gets the function's own value
    EXACT = 1 / 12  # leaves the least error, but may dip below a convex payoff
    AVERAGED = 1 / 6  # never dips, so that an American's exercise does not undo it


class Drop(NamedTuple):
    """Values just before the first factor drops, and their grid as it is before and after."""

    values: Array
    before: Grid
    after: Grid


class Grid:
    """Points in any order, each of which stands for itself.

    Values on any grid have the shape ``(*shape, columns)``, and `first` is the first factor along
    their first axis. If the points have just dropped with a dividend, `before` is where they were.
    """

    ends: list[Ends] = [(OPEN, OPEN)]  # noqa: RUF012
    placement = Placement.NONE

    def __init__(self, states: Array, before: Grid | None = None) -> None:
        self._states, self.before, self.shape = states, before, (len(states), 1)
        self.first = np.ascontiguousarray(states.reshape(len(states), -1)[:, 0])

    @property
    def states(self) -> Array:
        return self._states

    def placing(self, placement: Placement) -> Grid:
        """The same points with another placement, if they have any."""
        return self

    def add_between(
        self, values: Array, gains: Array, lower: Array, upper: Array, least: float = -math.inf
    ) -> None:
        """Add `gains` where they exceed `least`, 0 or -inf, between each column's two limits."""
        add_between(self.first, self.ends[0], values, gains, lower, upper, least, self.placement)

    def apply(self, function: Function, holding: Array) -> Array:
        """The function's values, in the shape of `holding`."""
        states, values = self.states, np.empty_like(holding)
        for column in range(holding.shape[2]):
            found = function(states, column, holding[..., column].ravel())
            values[..., column] = found.reshape(self.shape)
        return values

    def drop(self, values: Array, amount: float) -> Drop:
        return Drop(values, self.before or self, self)


class Shift(NamedTuple):
    """Reads values at x - amount for each node x, and last at `floor`, the least x can drop to."""

    nodes: Indices
    weights: Array
    floor: float


class ProductGrid(Grid):
    """The product of one or two increasing `lines`, with the second varying fastest.

    Its nodes sample a smooth density, so a function's kinks and jumps can be placed between them.
    `to_states` maps the product's points to the model's states, if the two differ.
    """

    def __init__(
        self,
        lines: list[Array],
        ends: list[Ends],
        placement: Placement = Placement.EXACT,
        to_states: Callable[[Array], Array] = np.asarray,
        before: Grid | None = None,
    ) -> None:
        self.lines, self.ends, self.placement = lines, ends, placement
        self.to_states, self.before, self.first = to_states, before, lines[0]
        self.shape = len(lines[0]), len(lines[1]) if len(lines) > 1 else 1
        self._shifts: dict[float, Shift] = {}

    @property
    def states(self) -> Array:
        return self.to_states(states_of(self.lines))

    def placing(self, placement: Placement) -> Grid:
        if self.placement is Placement.NONE:
            return self
        before = self.before and self.before.placing(placement)
        return ProductGrid(self.lines, self.ends, placement, self.to_states, before)

    def apply(self, function: Function, holding: Array) -> Array:
        """Node values whose sum against any smooth density is the function's integral."""
        if self.placement is Placement.NONE:
            return super().apply(function, holding)
        values = np.empty_like(holding)
        if len(self.lines) == 1:
            cuts = math.ceil(_LEAST_PANELS / len(holding))
            plain, corrections = project(
                self.first,
                self.ends[0],
                holding[:, 0].copy(),
                lambda x, columns, held: function(self.to_states(x), columns, held),
                cuts,
            )
            values[:, 0] = plain + corrections
        else:
            for column in range(holding.shape[2]):
                values[..., column] = self._on_plane(function, column, holding[..., column])
        for end, kind in zip((0, -1), self.ends[0], strict=True):
            if kind == ABSORBING:  # an atom, whose value may differ from those right beside it
                atom = Grid(self.to_states(states_of([self.first[[end]], *self.lines[1:]])))
                values[end] = atom.apply(function, holding[end, :, None])[:, 0]
        return values

    def _on_plane(self, function: Function, column: int, holding: Array) -> Array:
        """Integrates along the first factor exactly, and along the second by Simpson's rule."""
        from scipy.ndimage import median_filter  # slow to import

        x, y = self.lines
        middles, gaps = 0.5 * (y[1:] + y[:-1]), np.diff(y)
        nodes, weights = interpolation(y, middles)
        volumes = 0.5 * (np.append(0, gaps) + np.append(gaps, 0))

        def at_middles(values: Array) -> Array:
            return np.asarray(np.einsum("ijk,jk->ij", values[:, nodes], weights))

        def simpson(values: Array) -> Array:
            """What the nodes gain from the values at the middles, which follow their own."""
            misses = (values[:, len(y) :] - at_middles(values[:, : len(y)])) * gaps / 3
            return np.asarray(
                (np.pad(misses, ((0, 0), (1, 0))) + np.pad(misses, ((0, 0), (0, 1)))) / volumes
            )

        def along(factor: int, others: Array, points: Array, lines: Indices, held: Array) -> Array:
            pair = [others[lines], points] if factor else [points, others[lines]]
            return function(self.to_states(np.column_stack(pair)), column, held)

        rows = np.ascontiguousarray(np.hstack([holding, at_middles(holding)]))
        plain, corrections = project(
            x, self.ends[0], rows, partial(along, 0, np.append(y, middles)), 1
        )
        smooth = plain + corrections
        # That smooths any kink that crosses the rows. One that runs along them needs more.
        _, exact = project(y, self.ends[1], holding.T.copy(), partial(along, 1, x), 1)
        parallel = median_filter(exact.T - simpson(plain), (_PARALLEL, 1), mode="nearest")
        return np.asarray(smooth[:, : len(y)] + simpson(smooth) + parallel)

    def shift(self, amount: float) -> Shift:
        if amount not in self._shifts:  # dividends mostly repeat, so the last is kept
            x = self.first
            floor = 0.0 if self.ends[0][0] == OPEN else max(float(x[0]), 0.0)
            self._shifts = {amount: Shift(*interpolation(x, np.append(x - amount, floor)), floor)}
        return self._shifts[amount]

    def drop(self, values: Array, amount: float) -> Drop:
        """Unless the nodes drop too, the values are interpolated at where they drop to."""
        if self.before is not None:
            return super().drop(values, amount)
        nodes, weights, floor = self.shift(amount)
        read = weighted_rows(nodes, weights, values.reshape(len(values), -1))
        read, columns = read.reshape(-1, *values.shape[1:]), values.shape[2]
        values, at_floor = read[:-1], read[-1]
        if self.first[0] < floor + amount:
            limits = np.full(columns, -math.inf), np.full(columns, floor + amount)
            self.add_between(values, at_floor - values, *limits)
        return Drop(values, self, self.after_drop(amount, floor))

    def after_drop(self, amount: float, floor: float) -> Grid:
        lines = [self.first - amount, *self.lines[1:]]
        return ProductGrid(lines, self.ends, self.placement, partial(dropped, 0.0, floor))


def dropped(amount: float, floor: float, states: Array) -> Array:
    """A copy of the states, whose first factor has fallen by `amount` but not below `floor`."""
    states = states.copy()
    first = states.reshape(len(states), -1)[:, 0]
    np.maximum(first - amount, floor, out=first)
    return states
