"""The built-in payoffs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._induction.payoffs import LinearPayoffs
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


def linear_payoffs(payoffs: Sequence[Any]) -> LinearPayoffs | None:
    """For payoffs of one type. None unless it is built in."""
    if not (kind := built_in(type(payoffs[0]))):
        return None
    strikes = np.array([payoff.strike for payoff in payoffs])
    intercepts, slopes, far = np.empty((3, len(strikes)))
    intercepts[:], slopes[:] = (1, 0) if kind._is_digital else (-kind._side * strikes, kind._side)
    far[:] = kind._side * math.inf
    return LinearPayoffs(
        intercepts, slopes, *((strikes, far) if kind._side > 0 else (far, strikes))
    )
