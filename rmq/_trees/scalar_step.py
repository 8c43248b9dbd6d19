"""A step in one dimension. It keeps the step law, and forms transitions on demand."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rmq._core import Mixture
from rmq._dynamics.boundaries import with_mirror_image
from rmq._dynamics.laws import free_moments
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._dynamics.schemes import StepLaw
from rmq._trees.step import FactorGrid, Step, Transition, require
from rmq._trees.transitions import CellLine, Line, MatchedLine, ScalarCellRows, ScalarRows
from rmq._types import Array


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
    def level(self) -> float:
        return -math.inf if self.boundary is None else self.boundary.level

    def factor_grids(self) -> list[FactorGrid]:
        return [FactorGrid(self.target, self.boundary)]

    def mixture(self, weights: Array) -> tuple[Array, Array, Array | None, Array, float]:
        """The arguments of the `Mixture` that the free points quantize."""
        if self.boundary is None:
            return *self.law, weights, -math.inf
        level = self.boundary.level
        if self.survival is not None:
            return *self.law, weights * self.survival, level
        law = with_mirror_image(self.law, level)
        return *law, np.resize(weights, len(law.a)), level

    def free_moments(self) -> Array:
        """Rows of each source's mass, mean and variance, less what is absorbed."""
        return free_moments(*self.law, self.survival, self.level)

    def matched_line(self) -> Line:
        return MatchedLine(np.ascontiguousarray(self.target), self.level, self.survival is not None)

    def cell_line(self, order: int) -> Line:
        grid, frame = (
            np.ascontiguousarray(self.target),
            Mixture(*self.mixture(np.ones(self.sources))),
        )
        return CellLine(grid, self.level, self.survival is not None, frame, order)

    def transition(self, order: int = 0) -> Transition:
        laws, (a, b, c) = np.empty((self.sources, 4)), self.law
        laws[:, 0], laws[:, 1], laws[:, 2] = a, b, 0 if c is None else c
        laws[:, 3] = 1 if self.survival is None else self.survival
        if self.is_matched:
            return ScalarRows(laws, self.matched_line())
        return ScalarCellRows(laws, self.cell_line(order))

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
