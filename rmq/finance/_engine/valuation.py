"""What a book's valuation holds, whichever way it was found."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from rmq import _checks
from rmq._dynamics.time.timeline import Timeline
from rmq._errors import AccuracyWarning
from rmq._types import Array
from rmq.finance._engine.setting import Setting

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_RTOL, _RTOL_ON_TREES = 1e-4, 1e-2
ATOL_PER_SCALE = 1e-6


class Tolerance(NamedTuple):
    atol: float | Array | None  # None goes by each payoff's scale
    rtol: float

    @classmethod
    def checked(cls, atol: float | None, rtol: float | None, setting: Setting) -> Self:
        if rtol is None:
            rtol = _RTOL_ON_TREES if setting.needs_trees else _RTOL
        absolute = None if atol is None else _checks.number("atol", atol, 0)
        return cls(absolute, _checks.number("rtol", rtol, 0))


class Options(NamedTuple):
    """How to go about a valuation. None of it changes what a value converges to."""

    has_greeks: bool = False
    timeline: Timeline | None = None  # one that is known to hold
    mapper: Map = map
    report: Callable[[int], object] | None = None  # is told how many more contracts are done


def mapped(mapper: Map, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Dask's own map returns futures."""
    return [r.result() if hasattr(r, "result") else r for r in mapper(function, items)]


class Valuation(ABC):
    """`results` has rows of each contract's value, delta, gamma and theta, and `errors` likewise.

    `allowed` is the tolerance of each value, and `scales` the size of each payoff.
    """

    results: Array
    errors: Array
    allowed: Array
    scales: Array

    @abstractmethod
    def repeat(self, setting: Setting, timeline: Timeline | None, is_rough: bool = False) -> Array:
        """The values in a nearby setting, found in the same way, so as to be smooth in it.

        `timeline` is this valuation's own if it holds there too, and else None. Rough values are
        quicker, and only their differences mean anything.
        """

    def warn_if_short(self) -> None:
        """Warn the caller of the public function that called this."""
        errors = self.errors[0]
        (missed,) = (~(errors <= self.allowed)).nonzero()
        if len(missed):
            k = missed[np.argmax((errors - self.allowed)[missed])]
            warnings.warn(
                f"{len(missed)} of {len(errors)} prices may miss the tolerance. The worst is "
                f"contract {k}, with an estimated error of {errors[k]:.3g} where "
                f"{self.allowed[k]:.3g} is allowed. Raise atol or rtol, or go by each one's error.",
                AccuracyWarning,
                stacklevel=3,
            )
