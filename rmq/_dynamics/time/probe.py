"""A stand-in for the time, which finds out whether a function uses it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from rmq._types import Array

_USES = (
    "getattr bool hash repr str format float int index complex array round trunc floor ceil "
    "neg pos abs eq ne lt le gt ge reduce_ex iter len getitem"
)
_OPERATORS = "add sub mul truediv floordiv mod divmod pow"


class StandIn:
    """Any use of it raises, and is noted in `refusals` in case the function catches that."""

    __slots__ = ("refusals",)
    refusals: list[bool]

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        self.refusals.append(True)
        raise TypeError("This stands in for the time.")

    # `isinstance` reads this when it is about to say no, so a branch on t's type is a use too.
    __class__ = property(_refuse)


for _name in [*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]:
    setattr(StandIn, f"__{_name}__", StandIn._refuse)


class TimeProbe(StandIn):
    """The tables of rmq recognise it. They note their knots on it, and get a real time back.

    `ramps` are the spans of time on which some table is linear between its knots, and not flat.
    `readers` are the functions that have been seen to read a table.
    """

    __slots__ = ("_reads", "_time", "knots", "ramps", "readers")

    def __init__(self, time: float) -> None:
        self._time, self.refusals = time, []
        self.knots, self.ramps = set[float](), set[tuple[float, float]]()
        self._reads, self.readers = 0, list[Callable[..., Any]]()

    def note_steps(self, knots: Sequence[float]) -> float:
        self.knots.update(knots)
        self._reads += 1
        return self._time

    def note_ramps(self, knots: Sequence[float]) -> float:
        if len(knots) == 1:
            return self._time
        self.ramps.add((knots[0], knots[-1]))
        return self.note_steps(knots)

    def is_ramping(self, t: float) -> bool:
        return any(first < t < last for first, last in self.ramps)

    def is_enough_for(self, function: Callable[..., Any], states: Array) -> bool:
        """Whether, at these states, the function uses the time only through tables, if at all."""
        self._reads, self.refusals = 0, []
        try:
            found = np.array(function(self, states.copy()), dtype=np.float64)
            real = np.asarray(function(self._time, states.copy()), dtype=np.float64)
        except Exception:  # if a real time causes it too, a checked call will say so
            return False
        if self._reads:
            self.readers.append(function)
        return not self.refusals and found.tobytes() == real.tobytes()
