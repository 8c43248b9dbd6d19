"""A stand-in for the time, which finds out whether a function uses it."""

from collections.abc import Iterable
from typing import NoReturn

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


for _name in [*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]:
    setattr(StandIn, f"__{_name}__", StandIn._refuse)


class TimeProbe(StandIn):
    """A table that is smooth in time between knots may say so with `note_knots`, and not use it."""

    __slots__ = ("_time", "knots")

    def __init__(self, time: float) -> None:
        self._time, self.refusals = time, []
        self.knots: set[float] | None = None

    def note_knots(self, knots: Iterable[float]) -> float:
        """Returns a real time to go on with."""
        if found := set(map(float, knots)):
            self.knots = found | (self.knots or set())
        return self._time
