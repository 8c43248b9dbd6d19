"""The one error controller: it sees results by level, and says what they are and when to stop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rmq._induction.extrapolation import Estimate
from rmq._types import Array, Indices

VALUE = 0  # the row of results that the tolerance is on; any others ride along with it

ATOL_PER_SCALE = 1e-6  # the default
# A level is rejected if its error estimate grows this many times, and by this share of the scale.
_BLOW_UP, _HARMLESS = 10.0, 1e-3

# From a level and its values, the errors that no finer level would reduce, by row. Refining stops
# once they dominate.
LastingErrors = Callable[[float, Array], Array]


class Tolerance(NamedTuple):
    """An error of atol + rtol |value| is allowed. With no `atol`, it goes by each value's scale."""

    atol: float | Array | None
    rtol: float

    def absolute(self, scales: Array) -> float | Array:
        return ATOL_PER_SCALE * scales if self.atol is None else self.atol


class Estimator(Protocol):
    """Knows how one method converges."""

    levels_needed: int

    def estimate(self, levels: Sequence[float], results: Sequence[Array]) -> Estimate:
        """From the last `levels_needed` levels."""


class Totals:
    """The `size` sums that a tolerance is on. Sum `owners[k]` holds `amounts[k]` of quantity k."""

    def __init__(self, owners: Indices, amounts: Array, size: int) -> None:
        self.owners, self.amounts, self.size = owners, amounts, size

    def of(self, quantities: Array) -> Array:
        """The quantities lie along the last axis."""
        if quantities.ndim > 1:
            return np.array([self.of(row) for row in quantities])
        sums = np.bincount(self.owners, self.amounts * quantities, self.size)
        return sums.astype(np.float64, copy=False)

    def error(self, errors: Array) -> Array:
        return self.of(np.sign(self.amounts) * errors)

    def largest(self, sizes: Array) -> Array:
        largest = np.zeros(self.size)
        np.maximum.at(largest, self.owners, sizes)
        return largest


class Singles(Totals):
    """Totals of one quantity each, which are quicker."""

    def __init__(self, owners: Indices) -> None:
        super().__init__(owners, np.ones(len(owners)), len(owners))
        self._order = owners.argsort(kind="stable")

    def of(self, quantities: Array) -> Array:
        return quantities.take(self._order, axis=-1)

    def error(self, errors: Array) -> Array:
        return self.of(errors)

    def largest(self, sizes: Array) -> Array:
        return self.of(sizes)


class ErrorController:
    """Keeps each quantity's best `results` and their `errors`, by row, and the level they are from.

    `is_wanted` marks the quantities that need a finer level; one whose scale is 0 needs none.
    `scales` and `allowed` go by total. Each value's error estimate is multiplied by its `caution`.
    """

    def __init__(
        self,
        estimator: Estimator,
        tolerance: Tolerance,
        totals: Totals,
        scales: Array,
        rows: int,
        caution: float | Array = 1.0,
    ) -> None:
        self._estimator, self._totals, self._caution = estimator, totals, caution
        self._own_scales, self.scales = scales, totals.largest(scales)
        self.atol, self.rtol = tolerance.absolute(self.scales), tolerance.rtol
        self.allowed = np.zeros(totals.size)
        self.is_wanted, self.is_met = scales > 0, scales == 0
        self.results = np.zeros((rows, len(scales)))
        self.errors = np.where(self.is_wanted, np.inf, self.results)
        self.levels, self.has_blown_up = np.zeros(len(scales)), False
        self._levels, self._history = list[float](), list[Array]()

    @property
    def has_estimates(self) -> bool:
        return len(self._history) == self._estimator.levels_needed

    def add(
        self, level: float, results: Array, doubts: Array, lasting_errors: LastingErrors
    ) -> None:
        """Take the next level's results for the quantities that are wanted. NaN leaves a row out.

        `doubts` are errors that the moves between levels do not show.
        """
        kept = slice(1 - self._estimator.levels_needed, None)
        self._levels, self._history = [*self._levels[kept], level], [*self._history[kept], results]
        if not self.has_estimates:
            return
        best, errors = self._estimator.estimate(self._levels, self._history)
        lasting = lasting_errors(level, results[VALUE])
        errors[VALUE] *= self._caution
        errors += lasting + doubts
        self._accept(level, best, errors)
        totals = self._totals
        self.allowed = self.atol + self.rtol * np.abs(totals.of(self.results[VALUE]))
        self.is_met = (totals.error(self.errors[VALUE]) <= self.allowed)[totals.owners]
        self.is_wanted = self.is_wanted & ~(self.is_met | (errors[VALUE] < 2 * lasting[VALUE]))

    def _accept(self, level: float, best: Array, errors: Array) -> None:
        """Where a level has blown up, the results before it stay, with a larger error."""
        scales = self._own_scales
        is_sane = errors[VALUE] < _BLOW_UP * self.errors[VALUE] + _HARMLESS * scales
        is_taken, is_rejected = self.is_wanted & is_sane, self.is_wanted & ~is_sane
        is_known = is_taken & np.isfinite(errors)
        np.copyto(self.results, best, where=is_known)
        np.copyto(self.errors, errors, where=is_known)
        self.levels[is_taken] = level
        if np.count_nonzero(is_rejected):
            self.errors[VALUE, is_rejected] += np.fmin(errors[VALUE], scales)[is_rejected]
            self.has_blown_up = True
