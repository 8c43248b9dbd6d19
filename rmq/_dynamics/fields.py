"""The coefficients of a pricing equation: drifts, variances, covariances and the discount rate."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.discounting import Discounting
from rmq._dynamics.model import EulerModel
from rmq._types import Array, Coefficient

Dividends = tuple[tuple[float, float], ...]  # times and amounts

# Of the horizon. Nearer times count as one, and a model need not be defined this near its ends.
SAME_TIME = 1e-9
_DRIFT, _VARIANCE, _RATE = range(3)  # the rows of one factor's fields


class Dynamics:
    """A model with its start, discount rate and cash dividends. `start` is `x0` as a list."""

    def __init__(
        self, model: EulerModel, x0: Array, rate: float | Coefficient, dividends: Dividends
    ) -> None:
        self.model, self.x0, self.dividends = Coefficients(model), x0, dividends
        self.discounting = Discounting(rate)
        self.model.check_start(x0[None])
        self.start: list[float] = x0.ravel().tolist()

    def fields(self, t: float, states: Array) -> Array:
        """As `as_fields`. Raises where the model is not defined."""
        if states.ndim == 1:  # a survey has checked the shapes, and checking again costs more
            model, rate = self.model.model, self.discounting.rate
            fields = np.empty((3, len(states)))
            fields[_DRIFT] = model.drift(t, states.copy())
            fields[_VARIANCE] = model.diffusion(t, states.copy())
            fields[_RATE] = rate(t, states.copy()) if callable(rate) else rate
            if _checks.is_moderate(fields):
                np.square(variance := fields[_VARIANCE], variance)
                return fields
        drift, loadings = self.model.drift(t, states), self.model.diffusion(t, states)
        return as_fields(drift, loadings, self.discounting.rates(t, states))

    def sample(self, t: float, states: Array) -> tuple[Array, Array]:
        """The drift and the diffusion, which are NaN where the model is not defined."""
        return self.model.unchecked_drift(t, states), self.model.unchecked_diffusion(t, states)

    def paid_by(self, horizon: float) -> dict[float, float]:
        return {t: amount for t, amount in self.dividends if t <= horizon}

    def above_boundary(self, states: Array) -> Array:
        """Raises any of the states that lie below the model's boundary onto it, in place."""
        if self.model.boundary is not None:
            first = states.reshape(len(states), -1)[:, 0]
            np.maximum(first, self.model.boundary.level, out=first)
        return states


def as_fields(drift: Array, loadings: Array, rates: Array) -> Array:
    """Rows of each factor's drift and variance, then each pair's covariance, then the rate."""
    if drift.ndim == 1:
        return np.array([drift, loadings * loadings, rates])
    rows = np.ascontiguousarray(loadings.transpose(1, 2, 0))
    fields = []
    for k, row in enumerate(rows):
        fields += [drift[:, k], np.einsum("qn,qn->n", row, row)]
    fields += [np.einsum("qn,qn->n", *pair) for pair in combinations(rows, 2)]
    return np.array([*fields, rates])


def states_of(lines: list[Array]) -> Array:
    """The product of one or two factors' values, with the second varying fastest."""
    if len(lines) == 1:
        return lines[0]
    _checks.entries("The mesh", 2 * len(lines[0]) * len(lines[1]), "raise atol or rtol")
    states = np.empty((len(lines[0]), len(lines[1]), 2))
    states[..., 0], states[..., 1] = lines[0][:, None], lines[1]
    return states.reshape(-1, 2)
