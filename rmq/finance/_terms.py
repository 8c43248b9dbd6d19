"""The ways in which a claim can pay, each as step conditions."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any

import numpy as np

from rmq import _checks
from rmq._induction.conditions import EarlyExercise, Exercise, KnockOut, Payment, Rule
from rmq._induction.payoffs import Payoffs
from rmq._induction.rollback import StepCondition
from rmq._types import Array
from rmq.finance._engine.claims import Bundle, Terms


class AtMaturity(Terms):
    """The payoff is paid on the one date. A barrier that is watched then cuts the payoff itself."""

    def events(self, bundle: Bundle, payoffs: Payoffs) -> list[StepCondition]:
        if self.watch and self.dates[-1] in (self.watch.dates or ()):
            return [Payment(self.dates, payoffs, self.watch.inside, bundle.rebates)]
        return [Payment(self.dates, payoffs)]

    @property
    def knock_dates(self) -> set[float]:
        return super().knock_dates.difference(self.dates)


class _Exercisable(Terms):
    """At a barrier that knocks it out, the holder takes the better of the rebate and the payoff."""

    def knock_out(self, dates: Container[float], bundle: Bundle, payoffs: Payoffs) -> KnockOut:
        assert self.watch
        return KnockOut(dates, self.watch.inside, bundle.rebates, payoffs)


class OnDates(_Exercisable):
    """Each right may be used on one of the dates."""

    def events(self, bundle: Bundle, payoffs: Payoffs) -> list[StepCondition]:
        if payoffs.columns == len(bundle.rights):
            return [Exercise(set(self.dates), payoffs)]
        return [Exercise(set(self.dates), payoffs, bundle.rights.cumsum() - bundle.rights)]


class Anytime(_Exercisable):
    """The payoff may be taken at any time up to the one date."""

    def events(self, bundle: Bundle, payoffs: Payoffs) -> list[StepCondition]:
        return [EarlyExercise(payoffs)]

    def on_steps(self, times: Sequence[float]) -> Terms:
        return OnDates(tuple(times), self.watch)


class ByRule(Terms):
    """The claim's function is a rule, which gives its value on each date."""

    def events(self, bundle: Bundle, payoffs: Payoffs) -> list[StepCondition]:
        return [Rule(set(self.dates), [partial(_rule_values, rule) for rule in bundle.functions])]

    def usual_values(self, function: Any, t: float, states: Array) -> Array:
        return _rule_values(function, t, states, np.zeros(len(states)))


def _rule_values(rule: Callable[..., Any], t: float, x: Array, holding: Array) -> Array:
    values = _checks.call("rule", "(t, x, holding)", rule, (t, x, holding))
    values = _checks.one_per_state("rule", values, x, x.shape[:1])
    return _checks.finite_at_states(f"rule, at t={t:g},", values, x)
