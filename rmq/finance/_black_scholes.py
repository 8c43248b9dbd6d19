"""The Black-Scholes formula, which defines implied volatility. The pricer never uses it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from rmq._types import Array, Indices
from rmq.finance._contracts import American, Contract, European
from rmq.finance._payoffs import built_in

_WIDEST = 40.0  # a deviation at which every price has reached its upper bound
_FIRST_DEVIATION = 0.5  # a usual one; any other only costs iterations
_MAX_ITERATIONS = 200  # enough for bisection alone
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Vanillas:
    """Puts (sign -1) and calls (sign 1), each with its own flat market."""

    sign: Array
    strike: Array
    maturity: Array
    spot: Array
    rate: Array
    dividend: Array

    @staticmethod
    def terms(book: Sequence[Contract]) -> Array:
        """The signs, strikes and maturities."""
        rows = []
        for contract in book:
            vanilla: Any = contract
            kind = isinstance(contract, European | American) and built_in(type(contract.payoff))
            if not kind or kind._is_digital:
                raise TypeError(
                    "An implied volatility needs a European or American Put or Call, but "
                    f"contracts holds {contract!r}."
                )
            rows.append((kind._side, vanilla.payoff.strike, vanilla.maturity))
        return np.array(rows).reshape(-1, 3).T.astype(np.float64)

    def take(self, members: Indices) -> Self:
        return type(self)(*(column[members] for column in vars(self).values()))

    def _legs(self, time: Array) -> tuple[Array, Array]:
        """Today's values of the asset and of the strike, delivered at `time`."""
        return self.spot * np.exp(-self.dividend * time), self.strike * np.exp(-self.rate * time)

    def floor(self, time: Array | None = None) -> Array:
        """The value with no volatility, if exercised at `time`; by default at maturity."""
        asset, cash = self._legs(self.maturity if time is None else time)
        return np.maximum(self.sign * (asset - cash), 0)

    def ceiling(self, time: Array | None = None) -> Array:
        """The value with infinite volatility."""
        return np.where(self.sign > 0, *self._legs(self.maturity if time is None else time))

    def american_bounds(self) -> tuple[Array, Array]:
        turning = np.log(self.rate * self.strike / (self.dividend * self.spot))
        turning = np.clip(np.nan_to_num(turning / (self.rate - self.dividend)), 0, self.maturity)
        times = np.array([0 * self.maturity, turning, self.maturity])
        return self.floor(times).max(axis=0), self.ceiling(times).max(axis=0)

    def time_value(self, volatility: Array) -> tuple[Array, Array]:
        """A European's value above its floor, and its vega."""
        asset, cash = self._legs(self.maturity)
        low, high = np.minimum(asset, cash), np.maximum(asset, cash)
        deviation = volatility * np.sqrt(self.maturity)
        d = np.log(low / high) / deviation + 0.5 * deviation
        vega = low * np.exp(-0.5 * d * d) * np.sqrt(self.maturity / (2 * np.pi))
        return low * ndtr(d) - high * ndtr(d - deviation), vega

    def volatility(self, time_value: Array) -> Array:
        """Invert `time_value`, by Newton's method on its logarithm, inside a bracket."""
        low, high = np.zeros_like(time_value), _WIDEST / np.sqrt(self.maturity)
        volatility = _FIRST_DEVIATION / np.sqrt(self.maturity)
        for _ in range(_MAX_ITERATIONS):
            value, vega = self.time_value(volatility)
            is_over = value > time_value
            low, high = np.where(is_over, low, volatility), np.where(is_over, volatility, high)
            newton = volatility + np.log(time_value / value) * value / vega
            new = np.where((low <= newton) & (newton <= high), newton, 0.5 * (low + high))
            settled = not np.any(
                (np.abs(new - volatility) > _ROUNDING * volatility) & (time_value > 0)
            )
            volatility = new
            if settled:
                break
        return np.where(time_value > 0, volatility, 0.0)
