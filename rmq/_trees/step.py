"""What a tree needs from the move between two grids."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from rmq._types import Array, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLOCK_ENTRIES = 2_000_000  # formed at once; more would save few calls, and leave the cache


class Step(ABC):
    """The transitions from `sources` points to the grid `target`."""

    kind: ClassVar[str]
    sources: int
    target: Array

    @abstractmethod
    def rows(self, begin: int, end: int) -> csr_array:
        """Rows [begin, end) of the transition matrix."""

    @abstractmethod
    def smooth_expectation(self, values: Array) -> Array:
        """The conditional expectation of order 2, of each column of `values`."""

    @abstractmethod
    def fields(self) -> dict[str, NDArray[Any]]:
        """The flat arrays from which `from_fields` restores the step."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Mapping[str, NDArray[Any]], sources: int, target: Array) -> Self:
        """Restore a step, or raise ValueError or KeyError if the fields describe none."""

    def factor_grids(self) -> list[tuple[Array, bool]]:
        """If the target is a product of ordered grids: each, and whether it starts absorbed."""
        return []

    def spans(self) -> Iterator[tuple[int, int]]:
        """Ranges of rows that are small enough to form at once."""
        height = max(1, _BLOCK_ENTRIES // len(self.target))
        for begin in range(0, self.sources, height):
            yield begin, min(begin + height, self.sources)

    def expectation(self, values: Array) -> Array:
        return np.concatenate([self.rows(*span) @ values for span in self.spans()])

    def push(self, weights: Array) -> Array:
        """The weights of the target, from those of the sources."""
        total = np.zeros(len(self.target))
        for begin, end in self.spans():
            total += self.rows(begin, end).T @ weights[begin:end]
        return total

    def draw(self, states: Indices, uniforms: Array) -> Indices:
        """Move each path to the index of its next point."""
        moved = np.empty_like(states)
        for begin, end in self.spans():
            paths = np.flatnonzero((begin <= states) & (states < end))
            if len(paths):
                block, row = self.rows(begin, end), states[paths] - begin
                total = np.append(0.0, np.cumsum(block.data))
                first, stop = block.indptr[row], block.indptr[row + 1]
                level = total[first] + uniforms[paths] * (total[stop] - total[first])
                entry = np.searchsorted(total, level, side="right") - 1
                moved[paths] = block.indices[np.minimum(entry, stop - 1)]
        return moved


def sparse_rows(data: Array, columns: Indices, starts: Indices, width: int) -> csr_array:
    from scipy.sparse import csr_array  # slow to import, and a build never needs it

    return csr_array((data, columns, starts), shape=(len(starts) - 1, width))


def require(condition: object, fault: str) -> None:
    """Check one property of a stored tree."""
    if not condition:
        raise ValueError(fault)
