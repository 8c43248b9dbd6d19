"""Claims, the one general form that every contract is a sum of, and their step conditions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rmq import _checks
from rmq._induction.conditions import Dividend, EarlyExercise, KnockIn, KnockOut, OnFirstColumns
from rmq._induction.payoffs import FunctionPayoffs, Interval, LinearPayoffs, Payoffs, Region
from rmq._induction.rollback import EVERY_STEP, StepCondition
from rmq._types import Array, Indices, StateFunction


class Watch(NamedTuple):
    """Barriers. Only Americans knock in: a European one is the plain less the knock-out."""

    inside: Interval
    dates: tuple[float, ...] | None  # None is always
    knock: str = "out"


@dataclass(frozen=True)
class Terms(ABC):
    """What happens to a claim, and when. Claims with equal terms are rolled back together.

    A subclass gives the `events`. Barriers and dividends are added to them here.
    """

    dates: tuple[float, ...]  # the last is the maturity
    watch: Watch | None = None

    @abstractmethod
    def events(self, bundle: Bundle, payoffs: Payoffs) -> list[StepCondition]:
        """What the claims pay, from values of 0. List the events of one date latest first."""

    def usual_values(self, function: Any, t: float, states: Array) -> Array:
        """What the claim's function pays at these states, to judge its scale by."""
        return payoff_values(function, states)

    def on_steps(self, times: Sequence[float]) -> Terms:
        """The same terms, if nothing can happen between these times."""
        return self

    def knock_out(self, dates: Container[float], bundle: Bundle, payoffs: Payoffs) -> KnockOut:
        assert self.watch
        return KnockOut(dates, self.watch.inside, bundle.rebates)

    @property
    def all_dates(self) -> set[float]:
        return {*self.dates, *((self.watch and self.watch.dates) or ())}

    @property
    def knock_dates(self) -> set[float]:
        """The dates of a barrier that are left to a condition of its own."""
        return set((self.watch and self.watch.dates) or ())

    @property
    def knocks_in(self) -> bool:
        return self.watch is not None and self.watch.knock == "in"

    @property
    def is_always_watched(self) -> bool:
        return self.watch is not None and self.watch.dates is None


class Claim(NamedTuple):
    """`function` is a payoff, or whatever else its terms take."""

    terms: Terms
    function: Callable[..., Any]
    rights: int = 1
    rebate: float = 0.0


class Columns(NamedTuple):
    """All that a rollback needs. Its values are `width` wide, and hold the claims at `results`."""

    conditions: list[StepCondition]
    width: int
    results: Indices


class Bundle(NamedTuple):
    """Claims that can be columns of one table. `members` are their numbers in the book.

    `linear` is the compiled form of the functions, if they are built-in payoffs.
    """

    terms: Terms
    members: Indices
    functions: Sequence[Any]
    linear: LinearPayoffs | None
    rights: Indices
    rebates: Array

    @property
    def maturity(self) -> float:
        return self.terms.dates[-1]

    def take(self, places: Indices) -> Bundle:
        return Bundle(
            self.terms,
            self.members[places],
            () if self.linear else [self.functions[k] for k in places.tolist()],
            self.linear and self.linear.take(places),
            self.rights[places],
            self.rebates[places],
        )

    def payoffs(self) -> Payoffs:
        """With a column for each right of each claim."""
        if self.linear is None:
            ends = self.rights.cumsum().tolist()
            blocks = zip(map(slice, [0, *ends], ends), self.functions, strict=True)
            return FunctionPayoffs([(block, partial(_in_any_column, f)) for block, f in blocks])
        if self.rights.max() == 1:
            return self.linear
        return self.linear.take(np.arange(len(self.rights)).repeat(self.rights))

    def columns(self, dividends: Mapping[float, float], payoffs: Payoffs | None = None) -> Columns:
        payoffs = payoffs or self.payoffs()
        conditions, width = self.terms.events(self, payoffs), payoffs.columns
        results, after_dividends = self.rights.cumsum() - 1, []
        if self.terms.knocks_in:  # each column is there twice: alive, and before the hit
            conditions = [
                c if isinstance(c, EarlyExercise) else OnFirstColumns(width, c) for c in conditions
            ]
            results, width = results + width, 2 * width
        if watch := self.terms.watch:
            dates = self.terms.knock_dates
            # A dividend never takes the first factor below 0, so it cannot hit a negative barrier.
            is_dropped_to = not any(-math.inf < level < 0 for level in watch.inside)
            shared = dates.intersection(dividends if is_dropped_to else ())
            conditions.append(
                self._knock(EVERY_STEP if watch.dates is None else dates - shared, payoffs)
            )
            after_dividends = [self._knock(shared, payoffs.as_functions())] if shared else []
        if dividends:
            always = [c for c in conditions if c.dates is EVERY_STEP]
            if not watch and payoffs.region is Region.LOW:  # a put pays more just after a drop
                always = [c for c in always if not isinstance(c, EarlyExercise)]
            conditions.append(Dividend(dividends, after_dividends, always))
        return Columns(conditions, width, results)

    def _knock(self, dates: Container[float], payoffs: Payoffs) -> StepCondition:
        if self.terms.watch and self.terms.knocks_in:
            return KnockIn(dates, self.terms.watch.inside)
        return self.terms.knock_out(dates, self, payoffs)


def payoff_values(payoff: StateFunction, x: Array) -> Array:
    values = _checks.call_on_states("payoff", payoff, x)
    values = _checks.one_per_state("payoff", values, x, x.shape[:1])
    return _checks.finite_at_states("payoff", values, x)


def _in_any_column(payoff: StateFunction, x: Array, columns: Indices | int) -> Array:
    return payoff_values(payoff, x)
