"""The built-in payoffs."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Array


@dataclass(frozen=True)
class StrikePayoff:
    strike: float
    _side: ClassVar[int] = 1  # of the strike, on which it pays
    _is_digital: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "strike", _checks.number("strike", self.strike))

    def __call__(self, x: ArrayLike) -> Array:
        """The payoff at each state. Of states with several factors it reads the first."""
        states = np.asarray(x, dtype=np.float64)
        moneyness = self._side * ((states[:, 0] if states.ndim == 2 else states) - self.strike)
        return np.where(moneyness <= 0, 0.0, np.sign(moneyness) if self._is_digital else moneyness)


class Put(StrikePayoff):
    """Pays max(strike - x, 0)."""

    _side = -1


class Call(StrikePayoff):
    """Pays max(x - strike, 0)."""


class DigitalPut(StrikePayoff):
    """Pays 1 if x < strike."""

    _side, _is_digital = -1, True


class DigitalCall(StrikePayoff):
    """Pays 1 if x > strike."""

    _is_digital = True


def built_in(kind: type) -> type[StrikePayoff] | None:
    """None for any other callable's type, such as a subclass with a payoff of its own."""
    if issubclass(kind, StrikePayoff) and kind.__call__ is StrikePayoff.__call__:
        return kind
    return None


def linear_pieces(kind: type[StrikePayoff], strikes: Array) -> Array:
    """Rows of intercept, slope, lower and upper. Each pays its line strictly between its limits."""
    pieces = np.empty((4, len(strikes)))
    pieces[1] = 0 if kind._is_digital else kind._side
    pieces[0] = 1 if kind._is_digital else -kind._side * strikes
    pieces[2], pieces[3] = (strikes, math.inf) if kind._side > 0 else (-math.inf, strikes)
    return pieces
