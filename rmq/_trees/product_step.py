"""A step onto a product grid. It keeps each factor's law, and their correlation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rmq._trees.bivariate import Factor, joint_rows
from rmq._trees.scalar_step import ScalarStep, local_parabolas
from rmq._trees.step import Step, require
from rmq._types import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def product_states(grids: list[Array]) -> Array:
    """Every pair of points, with the first factor varying fastest."""
    if len(grids) == 1:
        return grids[0]
    return np.column_stack([np.tile(grids[0], len(grids[1])), np.repeat(grids[1], len(grids[0]))])


class ProductStep(Step):
    kind = "product"

    def __init__(self, first: ScalarStep, second: ScalarStep, correlation: Array) -> None:
        self._first, self._second, self._correlation = first, second, correlation
        self.sources, self.target = first.sources, product_states([first.target, second.target])

    def factor_grids(self) -> list[tuple[Array, bool]]:
        return self._first.factor_grids() + self._second.factor_grids()

    def _blocks(
        self, order: int, spans: Iterable[tuple[int, int]], weights: Array | None = None
    ) -> Iterator[Array]:
        """Dense rows, a few at a time; or with `weights`, the weighted sum of each few."""
        first, second = self._first, self._second
        survival = np.ones(self.sources) if first.survival is None else first.survival
        pairs = np.column_stack([*first.law[:2], *second.law[:2], self._correlation, survival])
        factors = _factor(first, order), _factor(second, order)
        for begin, end in spans:
            yield joint_rows(
                pairs[begin:end], *factors, None if weights is None else weights[begin:end]
            )

    def rows(self, begin: int, end: int) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array(next(self._blocks(0, [(begin, end)])))

    def push(self, weights: Array) -> Array:
        return np.asarray(
            np.sum([block[0] for block in self._blocks(0, self.spans(), weights)], axis=0)
        )

    def expectation(self, values: Array) -> Array:
        return np.concatenate([block @ values for block in self._blocks(0, self.spans())])

    def smooth_expectation(self, values: Array) -> Array:
        return np.concatenate([block @ values for block in self._blocks(2, self.spans())])

    def fields(self) -> dict[str, NDArray[Any]]:
        fields = {"correlation": self._correlation, "line": np.array([len(self._first.target)])}
        for prefix, step in (("first_", self._first), ("second_", self._second)):
            fields |= {prefix + name: part for name, part in step.fields().items()}
        return fields

    @classmethod
    def from_fields(cls, fields: Mapping[str, NDArray[Any]], sources: int, target: Array) -> Self:
        line, correlation = fields["line"], fields["correlation"].astype(np.float64)
        require(
            target.shape[1:] == (2,) and len(line) == 1 and 0 < line[0] <= len(target),
            "a product grid has the wrong shape",
        )
        length = max(int(line[0]), 1)
        first, second = (
            ScalarStep.from_fields(
                {name.removeprefix(prefix): part for name, part in fields.items()},
                sources,
                grid.copy(),
            )
            for prefix, grid in (("first_", target[:length, 0]), ("second_", target[::length, 1]))
        )
        is_gaussian = first.law.c is None and second.law.c is None and second.boundary is None
        require(
            is_gaussian and len(correlation) == sources and np.all(np.abs(correlation) <= 1),
            "a joint law is not Gaussian",
        )
        step = cls(first, second, correlation)
        require(np.array_equal(step.target, target), "a grid is not a product")
        return step


def _factor(step: ScalarStep, order: int) -> Factor:
    points, stencils = step.free_points, None
    if order:
        # Three combs, each on every third point, show what each neighbour adds to a parabola.
        index = np.arange(len(points))
        combs = np.array(local_parabolas(points, np.eye(3)[index % 3]))
        stencils = np.stack([combs[:, index, (index + n - 1) % 3] for n in range(3)], axis=1).copy()
    lower = -math.inf if step.boundary is None else step.boundary.level
    return Factor(points, stencils, lower, step.survival is not None)
