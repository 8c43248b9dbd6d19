"""A step in one dimension. It keeps the step law, and forms transitions on demand."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rmq._core import Mixture
from rmq._dynamics.boundaries import with_mirror_image
from rmq._dynamics.derivatives import differences
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._dynamics.schemes import StepLaw
from rmq._trees.step import Step, require, sparse_rows
from rmq._types import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ScalarStep(Step):
    """Under an absorbing boundary, `survival` is set and `target[0]` is the boundary."""

    kind = "scalar"

    def __init__(
        self,
        law: StepLaw,
        boundary: Absorbing | Reflecting | None = None,
        survival: Array | None = None,
    ) -> None:
        self.law, self.boundary, self.survival = law, boundary, survival
        self.sources = len(law.a)

    @property
    def free_points(self) -> Array:
        return self.target if self.survival is None else self.target[1:]

    def factor_grids(self) -> list[tuple[Array, bool]]:
        return [(self.target, self.survival is not None)]

    def mixture(self, weights: Array) -> tuple[Array, Array, Array | None, Array, float]:
        """The arguments of the `Mixture` that the free points quantize."""
        if self.boundary is None:
            return *self.law, weights, -math.inf
        level = self.boundary.level
        if self.survival is not None:
            return *self.law, weights * self.survival, level
        law = with_mirror_image(self.law, level)
        return *law, np.resize(weights, len(law.a)), level

    def cell_moments(self, begin: int, end: int, count: int) -> list[csr_array]:
        """The first `count` moments about each free point, over its cell, from each source."""
        arguments = self.mixture(np.ones(self.sources))
        mixture, shares = Mixture(*arguments), arguments[3]
        moments: list[csr_array] = []
        for offset in range(0, len(shares), self.sources):
            span = slice(offset + begin, offset + end)
            starts, columns, data = mixture.rows(self.free_points, count, span.start, span.stop)
            if self.survival is not None:
                data *= np.repeat(shares[span], np.diff(starts))
            parts = [sparse_rows(row, columns, starts, len(self.free_points)) for row in data]
            moments = [a + b for a, b in zip(moments, parts, strict=True)] if moments else parts
        return moments

    def rows(self, begin: int, end: int) -> csr_array:
        if self.survival is None:
            return self.cell_moments(begin, end, 1)[0]
        index = np.arange(end - begin + 1)
        if len(self.target) == 1:
            return sparse_rows(np.ones(end - begin), 0 * index[1:], index, 1)
        free = self.cell_moments(begin, end, 1)[0]
        absorbed = np.maximum(1 - free.sum(axis=1), 0)
        heads = free.indptr[:-1]
        data, columns = np.insert(free.data, heads, absorbed), np.insert(free.indices + 1, heads, 0)
        return sparse_rows(data, columns, free.indptr + index, len(self.target))

    def push(self, weights: Array) -> Array:
        free = np.empty(0)
        if len(self.free_points):
            free = Mixture(*self.mixture(weights)).derivatives(self.free_points)[0]
        return free if self.survival is None else np.append(1 - free.sum(), free)

    def smooth_expectation(self, values: Array) -> Array:
        if len(self.free_points) == 0:
            return self.expectation(values)
        absorbed = 0.0 if self.survival is None else values[0]
        terms = local_parabolas(self.free_points, values[-len(self.free_points) :] - absorbed)
        blocks = []
        for span in self.spans():
            mass, first, second = self.cell_moments(*span, 3)
            blocks.append(mass @ terms[0] + first @ terms[1] + second @ terms[2])
        result: Array = np.concatenate(blocks) + absorbed
        return result

    def fields(self) -> dict[str, NDArray[Any]]:
        level = None if self.boundary is None else np.array([self.boundary.level])
        optional = {"c": self.law.c, "level": level, "survival": self.survival}
        present = {name: np.empty(0) if part is None else part for name, part in optional.items()}
        return {"a": self.law.a, "b": self.law.b, **present}

    @classmethod
    def from_fields(cls, fields: Mapping[str, NDArray[Any]], sources: int, target: Array) -> Self:
        a, b, c, level, survival = (
            fields[name].astype(np.float64, copy=False)
            for name in ("a", "b", "c", "level", "survival")
        )
        require(
            len(a) == len(b) == sources and {len(c), len(survival)} <= {0, sources},
            "a step law does not fit its grid",
        )
        require(target.ndim == 1 and np.all(target[1:] > target[:-1]), "a grid is out of order")
        require(len(level) <= 1 and np.all(level <= target[0]), "a grid crosses its boundary")
        require(np.all((survival >= 0) & (survival <= 1)), "a survival is not a probability")
        law = StepLaw(a, b, c if len(c) else None)
        if len(survival):
            require(np.array_equal(level, target[:1]), "a grid lacks its absorbing point")
            step = cls(law, Absorbing(level[0]), survival)
        else:
            step = cls(law, Reflecting(level[0]) if len(level) else None)
        step.target = target
        return step


def local_parabolas(grid: Array, values: Array) -> tuple[Array, Array, Array]:
    """Coefficients of the parabola through each point and its neighbours; a line at the ends."""
    slope, curve = np.zeros_like(values), np.zeros_like(values)
    if len(grid) > 1:
        x = grid.reshape(-1, *[1] * (values.ndim - 1))
        slope[[0, -1]] = (values[[1, -1]] - values[[0, -2]]) / (x[[1, -1]] - x[[0, -2]])
        triples = (np.stack([v[:-2], v[1:-1], v[2:]]) for v in (x, values))
        slope[1:-1], curve[1:-1] = differences(*triples)
    return values, slope, 0.5 * curve
