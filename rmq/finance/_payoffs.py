"""The built-in payoffs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Array


class LinearPiece(NamedTuple):
    """A payoff of intercept + slope x strictly between lower and upper, and nothing outside."""

    intercept: float
    slope: float
    lower: float
    upper: float


@dataclass(frozen=True)
class StrikePayoff:
    strike: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "strike", _checks.number("strike", self.strike))

    def _piece(self) -> LinearPiece:
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> Array:
        """The payoff at each state. Of states with several factors it reads the first."""
        states = np.asarray(x, dtype=np.float64)
        first = states[:, 0] if states.ndim == 2 else states
        intercept, slope, lower, upper = self._piece()
        return np.where((first <= lower) | (first >= upper), 0.0, intercept + slope * first)


class Put(StrikePayoff):
    """Pays max(strike - x, 0)."""

    def _piece(self) -> LinearPiece:
        return LinearPiece(self.strike, -1.0, -math.inf, self.strike)


class Call(StrikePayoff):
    """Pays max(x - strike, 0)."""

    def _piece(self) -> LinearPiece:
        return LinearPiece(-self.strike, 1.0, self.strike, math.inf)


class DigitalPut(StrikePayoff):
    """Pays 1 if x < strike."""

    def _piece(self) -> LinearPiece:
        return LinearPiece(1.0, 0.0, -math.inf, self.strike)


class DigitalCall(StrikePayoff):
    """Pays 1 if x > strike."""

    def _piece(self) -> LinearPiece:
        return LinearPiece(1.0, 0.0, self.strike, math.inf)


def linear_piece(payoff: object) -> LinearPiece | None:
    """None for any other callable, such as a subclass with a payoff of its own."""
    if isinstance(payoff, StrikePayoff) and type(payoff).__call__ is StrikePayoff.__call__:
        return payoff._piece()
    return None
