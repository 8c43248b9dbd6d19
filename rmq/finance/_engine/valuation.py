"""What a book's valuation holds, whichever way it was found."""

from __future__ import annotations

import enum
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._errors import AccuracyWarning
from rmq._induction.error_control import VALUE
from rmq._types import Array, Mask
from rmq.finance._engine.expiry import expired
from rmq.finance._engine.legs import Legs

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Options(NamedTuple):
    """How to go about a valuation. None of it changes what a value converges to."""

    has_greeks: bool = False  # whether they are wanted too
    timeline: Timeline | None = None  # a guess that saves making one
    mapper: Map = map
    report: Callable[[int], object] | None = None  # is told how many more contracts are done


class Effort(enum.Enum):
    ROUGH = enum.auto()  # quicker, and only the differences between such values mean anything
    FULL = enum.auto()


def mapped(mapper: Map, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """As a list, with any futures resolved, since Dask's map returns those."""
    return [r.result() if hasattr(r, "result") else r for r in mapper(function, items)]


class Progress:
    """Tells `report` how many more contracts are done, each time that it sees the wanted claims."""

    def __init__(self, legs: Legs, report: Callable[[int], object] | None) -> None:
        self._legs, self._report, self._done = legs, report, 0

    def update(self, is_wanted: Mask) -> None:
        if self._report:
            done = self._legs.size - len(np.unique(self._legs.totals.owners[is_wanted]))
            self._report(done - self._done)
            self._done = done


class Valuation(ABC):
    """`results` has each contract's value and Greeks in the rows of `greeks.py`; `errors` likewise.

    `allowed` is the tolerance of each value, and `scales` the size of each payoff.
    """

    results: Array
    errors: Array
    allowed: Array
    scales: Array

    @property
    def values(self) -> Array:
        return np.asarray(self.results[VALUE])

    @abstractmethod
    def repeat(self, dynamics: Dynamics, timeline: Timeline | None, effort: Effort) -> Array:
        """The values under nearby dynamics, found in the same way, so as to be smooth in them.

        `timeline` is the one that this valuation was given, if its breaks hold there too.
        """

    def _misses(self) -> Array:
        """Each error over its tolerance; infinite where a value or an error is not finite."""
        errors = np.where(np.isfinite(self.values + self.errors[VALUE]), self.errors[VALUE], np.inf)
        with np.errstate(all="ignore"):
            return np.where(errors == 0, 0, np.nan_to_num(errors / self.allowed, nan=np.inf))

    def check_finite(self) -> None:
        if not self.errors[VALUE].max() < np.inf:
            raise ValueError(
                f"Contract {self.errors[VALUE].argmax()} has no finite price on any grid. Its "
                "expectation may be infinite; check the payoff and the model at extreme states."
            )

    def worst_miss(self) -> float:
        return float(self._misses().max(initial=0))

    def count_short(self) -> int:
        """How many values may miss their tolerance. One that is not finite does."""
        is_good = np.isfinite(self.values) & (self.errors[VALUE] <= self.allowed)
        return len(is_good) - int(np.count_nonzero(is_good))

    def warn_if_short(self) -> None:
        """Warn the caller of the public function that called this."""
        if count := self.count_short():
            k = self._misses().argmax()
            warnings.warn(
                f"{count} of {len(self.values)} prices may miss the tolerance. The worst is "
                f"contract {k}, with an estimated error of {self.errors[VALUE, k]:.3g} where "
                f"{self.allowed[k]:.3g} is allowed. Raise atol or rtol, or go by each one's error.",
                AccuracyWarning,
                stacklevel=3,
            )


class ExpiredValuation(Valuation):
    """For a book with no time left."""

    def __init__(self, dynamics: Dynamics, legs: Legs) -> None:
        self._legs, self.results = legs, legs.totals.of(expired(legs, dynamics))
        self.errors, (self.scales, self.allowed) = 0 * self.results, np.zeros((2, legs.size))

    def repeat(self, dynamics: Dynamics, timeline: Timeline | None, effort: Effort) -> Array:
        return ExpiredValuation(dynamics, self._legs).values
