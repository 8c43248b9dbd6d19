"""A stand-in for the time, which takes a function through many times in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from rmq._dynamics.time.probe import StandIn
from rmq._types import Array

_MAX_ENTRIES = 4_000_000  # of a result on the way; a larger one is left to single calls
_LEAST_BATCH = 64  # times; fewer are quicker one by one
_AGREEMENT = 1e-12  # of the largest value, with a call at a real time


class TimeBatch(NDArrayOperatorsMixin, StandIn):
    """A number or an array for each of many times, along a first axis that the function cannot see.

    It allows only operations that go entry by entry, so no time can affect another.
    """

    __slots__ = ("_values",)

    def __init__(self, values: Array, refusals: list[bool]) -> None:
        self._values, self.refusals = values, refusals

    def __hash__(self) -> int:
        self._refuse()

    def entrywise(self, function: Callable[[Array], Array]) -> TimeBatch:
        return TimeBatch(function(self._values), self.refusals)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if self._values.ndim == 1 and options.get("out", (None,))[0] is self:
            del options["out"]  # += makes a new number
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            self._refuse()
        result = self._broadcast(ufunc, inputs)
        if ufunc in (np.add, np.invert) and result._values.dtype == bool:
            self._refuse()  # True + True is 2 to Python, and True to NumPy
        return result

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(inputs) == 3 and not options:
            return self._broadcast(function, inputs)
        if function is np.interp and inputs and inputs[0] is self:
            return self.entrywise(lambda values: np.interp(values, *inputs[1:], **options))
        self._refuse()

    def _broadcast(self, function: Callable[..., Array], inputs: Sequence[Any]) -> TimeBatch:
        rank = max(a._values.ndim - 1 if isinstance(a, TimeBatch) else np.ndim(a) for a in inputs)
        arrays = [a._with_rank(rank) if isinstance(a, TimeBatch) else a for a in inputs]
        if np.broadcast(*arrays).size > _MAX_ENTRIES:
            self._refuse()
        return TimeBatch(function(*arrays), self.refusals)

    def _with_rank(self, rank: int) -> Array:
        count, *shape = self._values.shape
        return self._values.reshape(count, *[1] * (rank - len(shape)), *shape)


def at_each_time(
    function: Callable[..., Any], times: Sequence[float], states: Array, shape: tuple[int, ...]
) -> Array:
    """`function(t, states)`, of that `shape`, for each of the times: in one call if it can be."""
    values = at_once(function, times, states, shape) if len(times) >= _LEAST_BATCH else None
    if values is None:
        values = np.empty((len(times), *shape))
        for k, t in enumerate(times):
            values[k] = function(t, states.copy())
    return values


def at_once(
    function: Callable[..., Any], times: Sequence[float], states: Array, shape: tuple[int, ...]
) -> Array | None:
    """As `at_each_time`, or None if the function does what a batch does not allow."""
    batch, values = TimeBatch(np.array(times), []), np.empty((len(times), *shape))
    try:
        values[:] = function(batch, states.copy())._with_rank(len(shape))
    except Exception:  # single calls will raise it again, if it is a fault of the function
        return None
    middle = len(times) // 2
    misses = np.abs(values[middle] - function(times[middle], states.copy()))
    largest = np.fmax.reduce(np.abs(values[middle]), axis=None)
    return None if batch.refusals or (misses > _AGREEMENT * largest).any() else values
