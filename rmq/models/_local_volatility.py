"""Local volatility, from a function or from a table."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.curve import Curve, rate_at
from rmq._dynamics.laws import piecewise_cubic
from rmq._dynamics.time.probe import TimeProbe
from rmq._types import Array, Coefficient
from rmq.models._parameters import Parametric, as_tuples, yield_parameter


@dataclass(frozen=True, repr=False)
class VolatilityGrid:
    """A table of volatilities, as a function of (t, x)."""

    times: ArrayLike
    levels: ArrayLike
    volatilities: ArrayLike = field(metadata={"bounds": (0.0, np.inf)})

    def __post_init__(self) -> None:
        times, levels = (_checks.increasing(name, vars(self)[name]) for name in ("times", "levels"))
        table = _checks.finite_array("volatilities", self.volatilities)
        if table.shape != (len(times), len(levels)):
            raise ValueError(
                f"volatilities has shape {table.shape}; give a row for each time and a column "
                f"for each level, {(len(times), len(levels))}."
            )
        if np.any(table < 0):
            raise ValueError("volatilities must not be negative.")
        vars(self).update(times=as_tuples(times), levels=as_tuples(levels))
        vars(self).update(volatilities=as_tuples(table))

    @cached_property
    def _interpolant(self) -> tuple[Array, Array]:
        """The levels, and the coefficients by time, power and piece."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        levels, table = np.array(self.levels), np.array(self.volatilities)
        cubics = np.zeros((len(table), 4, len(levels)))
        cubics[:, 3] = table
        if len(levels) > 1:
            cubics[:, :, :-1] = PchipInterpolator(levels, table.T).c.transpose(2, 0, 1)
        return levels, cubics

    def __call__(self, t: float, x: Array) -> Array:
        levels, cubics = self._interpolant
        knots: Any = self.times
        if isinstance(t, TimeProbe):
            t = t.note_ramps(knots)
        row = max(bisect.bisect(knots, t) - 1, 0)
        now = cubics[row]
        if knots[0] < t < knots[-1]:
            now = now + (t - knots[row]) / (knots[row + 1] - knots[row]) * (cubics[row + 1] - now)
        states = np.asarray(x, dtype=np.float64)
        return piecewise_cubic(levels, now, states.ravel()).reshape(states.shape)[()]

    def __repr__(self) -> str:
        return "<volatilities at {} times and {} levels>".format(*np.shape(self.volatilities))


@dataclass(frozen=True, kw_only=True)
class LocalVolatility(Parametric):
    """dX = (rate - dividend) X dt + volatility(t, X) X dW."""

    rate: float | Curve = yield_parameter()
    volatility: Coefficient
    dividend: float | Curve = yield_parameter(default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.volatility):
            raise TypeError("volatility must be a function of (t, x); for a table, use from_grid.")
        _checks.function_of_time_and_state("volatility", self.volatility)

    @classmethod
    def from_grid(
        cls,
        times: ArrayLike,
        levels: ArrayLike,
        volatilities: ArrayLike,
        *,
        rate: float | Curve,
        dividend: float | Curve = 0.0,
    ) -> Self:
        """Interpolate a table with a row for each time and a column for each level.

        The surface is a monotone cubic in the level, linear in time, and flat outside. The
        table is ``model.volatility.volatilities``, and is calibrated as "volatility".
        """
        surface = VolatilityGrid(times, levels, volatilities)
        return cls(rate=rate, volatility=surface, dividend=dividend)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return (rate_at(self.rate, t) - rate_at(self.dividend, t)) * x

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        values = _checks.call_on_states("volatility", self.volatility, x, t)
        return _checks.one_per_state("volatility", values, x, x.shape) * x
