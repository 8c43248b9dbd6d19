"""The one backward loop: a transition takes values back a step, and conditions change them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from typing import NamedTuple

from rmq._induction.grid import Grid
from rmq._types import Array


class _EveryStep:
    """Holds every time."""

    def __contains__(self, t: object) -> bool:
        return True

    def __reduce__(self) -> str:
        return "EVERY_STEP"  # it is compared by identity, on workers too


EVERY_STEP = _EveryStep()


class StepCondition(ABC):
    """Changes the values at each time in `dates`, which may be `EVERY_STEP`."""

    dates: Container[float]

    @abstractmethod
    def apply(self, t: float, grid: Grid, values: Array) -> Array:
        """From the value of what follows time `t`, the value at `t`. It may overwrite `values`."""


class Transition(NamedTuple):
    """Takes values from a later time back to `t`, where they lie on `grid`.

    `back` gives the discounted conditional expectation, and may overwrite its argument. `fused`
    lists the conditions that it applies itself on the way, in its compiled loop.
    """

    t: float
    grid: Grid
    back: Callable[[Array], Array]
    fused: Collection[StepCondition] = ()


def rollback(
    values: Array,
    t: float,
    grid: Grid,
    transitions: Iterable[Transition],
    conditions: Sequence[StepCondition],
) -> Array:
    """Take `values` from time `t` back through the transitions, the latest first.

    Conditions that share a date apply in their order, so they list its events from last to first.
    """
    values = applied(conditions, t, grid, values)
    for transition in transitions:
        values = transition.back(values)
        for condition in conditions:
            if transition.t in condition.dates and condition not in transition.fused:
                values = condition.apply(transition.t, transition.grid, values)
    return values


def applied(conditions: Iterable[StepCondition], t: float, grid: Grid, values: Array) -> Array:
    for condition in conditions:
        if t in condition.dates:
            values = condition.apply(t, grid, values)
    return values
