"""The levels of a controlled quantity, and what an action does to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rmq import _checks
from rmq._types import Array, Indices
from rmq.solve._calls import Function

_ON_LEVEL = 1e-6  # of the gap; a sum of decimal steps, or a float32, misses its level by less


class Destination(NamedTuple):
    """Each target lies `share` of the way from level `below` to the next. None is 0 throughout.

    A target out of range is one past the last level.
    """

    below: Indices
    share: Array | None

    @property
    def above(self) -> Indices:
        return self.below if self.share is None else self.below + (self.share > 0)

    def read(self, values: Array) -> Array:
        """Interpolate values by level and point, which end with a row of -inf."""
        low = _rows(values, self.below)
        if self.share is None:
            return low
        high = _rows(values, self.above)
        return np.asarray((1 - self.share) * low + np.maximum(self.share, _checks.TINY) * high)


def _rows(values: Array, rows: Indices) -> Array:
    if rows.shape[1] == 1:
        return values.take(rows[:, 0], axis=0)
    return np.take_along_axis(values, rows, axis=0)


class Levels:
    def __init__(self, levels: Array, move: Callable[..., object] | None) -> None:
        self.column, self._levels = levels[:, None], levels
        self._move = None if move is None else Function("move", "(t, x, level, action)", move)
        self._gaps = np.diff(levels) if len(levels) > 1 else np.ones(1)
        self._known: dict[float, tuple[Array, Destination]] = {}

    def after(self, t: float, x: Array, action: float) -> Destination:
        known = self._known.get(action)
        if self._move is None:
            if known:
                return known[1]
            targets = self.column + action
        else:
            targets = self._move(t, x, (len(self.column), len(x)), t, x, self.column, action)
            targets = np.broadcast_to(targets, (len(self.column), targets.shape[1]))
            if known and np.array_equal(known[0], targets):
                return known[1]
        found = self.locate(targets)
        if targets.shape[1] == 1:
            self._known[action] = targets, found
        return found

    def locate(self, targets: Array) -> Destination:
        levels, last = self._levels, len(self._levels) - 1
        below = levels[1:-1].searchsorted(targets, "right")
        share = (targets - levels[below]) / self._gaps[below]
        is_outside = (share < -_ON_LEVEL) | (share > min(last, 1) + _ON_LEVEL)
        below += share >= 1 - _ON_LEVEL
        share[(share <= _ON_LEVEL) | (share >= 1 - _ON_LEVEL)] = 0
        below[is_outside], share[is_outside] = last + 1, 0
        return Destination(below, share if share.any() else None)
