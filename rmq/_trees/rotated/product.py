"""The states of a product grid, in one rotation or in several at once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rmq._trees.rotated.axes import Axes, PowerMap, mapped_back
from rmq._types import Array, Indices

_BLOCK = 16_384  # points; more save calls of the user's functions, and leave the cache


class Product(NamedTuple):
    """The mapped factors are origin + matrix w, for each matrix and each w on the lines.

    Its points are in C order. The rotations count as one more axis, in the place `middle`.
    """

    maps: tuple[PowerMap, ...]
    matrices: Array
    origin: Array
    lines: Sequence[Array]

    @classmethod
    def on(cls, axes: Axes, lines: Sequence[Array]) -> Product:
        return cls(axes.maps, axes.matrix[None], np.zeros(len(lines)), lines)

    @property
    def middle(self) -> int:
        return len(self.lines) // 2

    @property
    def shape(self) -> list[int]:
        sizes = [len(line) for line in self.lines]
        sizes.insert(self.middle, len(self.matrices))
        return sizes

    def states(self) -> Array:
        states = np.empty((math.prod(self.shape), len(self.lines)))
        for span, block in self.blocks():
            states[span] = block
        return states

    def states_at(self, first: Array, others: Indices) -> Array:
        """At any coordinates along the first axis, and at these flat places on the other axes."""
        places = list(np.unravel_index(others, self.shape[1:]))
        rotations = places.pop(self.middle - 1)
        w = np.array([first, *(line[k] for line, k in zip(self.lines[1:], places, strict=True))])
        moves = self.matrices @ w
        y = moves[0] if len(moves) == 1 else np.take_along_axis(moves, rotations[None, None], 0)[0]
        return mapped_back(self.maps, y + self.origin[:, None])

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """The states, a part at a time, and where each part lies."""
        count = len(self.lines)
        outer = self._sums(range(self.middle)).swapaxes(1, 2) + self.origin[:, None, None]
        inner = self._sums(range(self.middle, count))
        is_lognormal = all(power.power == 1 and not power.wall for power in self.maps)
        if is_lognormal:  # then no point needs an exponential of its own
            outer, inner = np.exp(outer), np.exp(inner)
        width = inner[0].size
        height = max(_BLOCK // width, 1)
        for first in range(0, outer.shape[1], height):
            parts = outer[:, first : first + height, :, None], inner[:, None]
            block = (np.multiply if is_lognormal else np.add)(*parts, order="C").reshape(count, -1)
            span = slice(first * width, first * width + block.shape[1])
            yield span, block.T if is_lognormal else mapped_back(self.maps, block)

    def _sums(self, axes: range) -> Array:
        """What some adjacent axes add, by factor, rotation and point of their product."""
        columns = self.matrices.transpose(2, 1, 0)[..., None]
        sums = columns[axes[0]] * self.lines[axes[0]]
        for axis in axes[1:]:
            added = columns[axis] * self.lines[axis]
            sums = np.add(sums[..., None], added[:, :, None], order="C").reshape(
                *sums.shape[:2], -1
            )
        return np.asarray(sums)
