"""Discounting."""

import numpy as np

from rmq import _checks
from rmq._types import Array, Coefficient


class Discounting:
    """A short rate: a number, or a function of (t, x)."""

    def __init__(self, rate: float | Coefficient) -> None:
        self.rate = rate if callable(rate) else _checks.number("rate", rate)
        if callable(rate):
            _checks.function_of_time_and_state("rate", rate)

    def rates(self, t: float, x: Array, checked: bool = True) -> Array:
        if not callable(self.rate):
            return np.full(len(x), self.rate)
        values = _checks.call_on_states("rate", self.rate, x, t)
        values = _checks.one_per_state("rate", values, x, x.shape[:1])
        return _checks.finite_at_states("rate", values, x, t) if checked else values

    def factors(self, t: float, dt: float, x: Array) -> Array:
        return np.exp(-dt * self.rates(t, x))
