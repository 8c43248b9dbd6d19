"""Models of two or more factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.curve import Curve, rate_at
from rmq._dynamics.model import Absorbing
from rmq._types import Array
from rmq.models._parameters import Parametric, as_tuples, parameter, yield_parameter

_ROUNDING = 1e-12  # of an eigenvalue of a singular correlation matrix


@dataclass(frozen=True, kw_only=True)
class MultiBlackScholes(Parametric):
    """dX_i = (rate - dividends_i) X_i dt + sigmas_i X_i dW_i, with correlated W.

    `correlation` is a matrix, or one number for every pair. `dividends` may be one for all.
    """

    rate: float | Curve = yield_parameter()
    sigmas: ArrayLike
    correlation: ArrayLike
    dividends: ArrayLike | Curve | Sequence[float | Curve] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        count = len(_checks.finite_array("sigmas", self.sigmas, ndim=1))
        _checks.integer("The length of sigmas", count, 1, _checks.MAX_DIMENSION)
        shapes = {"sigmas": (count,), "dividends": (count,), "correlation": (count, count)}
        if self._has_curves:
            given = self.dividends
            each = given if isinstance(given, Sequence) else [given] * shapes["dividends"][0]
            if len(each) != shapes.pop("dividends")[0]:
                raise ValueError(f"dividends must be one for all, or {count} to fit sigmas.")
            yields = [q if isinstance(q, Curve) else _checks.number("dividends", q) for q in each]
            object.__setattr__(self, "dividends", tuple(yields))
        for name, shape in shapes.items():
            array = _checks.finite_array(name, getattr(self, name))
            if array.shape not in ((), shape):
                raise ValueError(f"{name} must be a number or have shape {shape}, to fit sigmas.")
            object.__setattr__(self, name, as_tuples(array))
        _ = self._loadings

    @property
    def _has_curves(self) -> bool:
        given = self.dividends
        return any(
            isinstance(q, Curve) for q in (given if isinstance(given, Sequence) else [given])
        )

    @cached_property
    def _loadings(self) -> Array:
        sigmas, matrix = np.array(self.sigmas), np.array(self.correlation)
        if matrix.ndim == 0:
            matrix = np.where(np.eye(len(sigmas)), 1.0, matrix)
        variances, axes = np.linalg.eigh(matrix)
        is_valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not is_valid or variances[0] < -_ROUNDING:
            raise ValueError(
                "correlation must be symmetric and positive semi-definite, with a unit diagonal."
            )
        loadings: Array = sigmas[:, None] * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        return loadings

    def drift(self, t: float, x: Array) -> ArrayLike:
        given: Any = self.dividends
        yields = [rate_at(q, t) for q in given] if isinstance(given, tuple) else given
        growth: Array = rate_at(self.rate, t) - np.array(yields)
        return _states(x, len(self._loadings)) * growth

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return _states(x, len(self._loadings))[:, :, None] * self._loadings


def _states(x: Array, factors: int) -> Array:
    if np.shape(x)[1:] != (factors,):
        raise ValueError(f"x0 must hold {factors} numbers in a vector, one for each factor.")
    return x


@dataclass(frozen=True, kw_only=True)
class Heston(Parametric):
    """Stochastic variance. The state is (price S, variance V).

    dS = (rate - dividend) S dt + sqrt(V) S dW and dV = kappa (mean - V) dt + xi sqrt(V) dB,
    where W and B have correlation rho. A scheme that takes V below zero reads it as zero.
    """

    rate: float | Curve = yield_parameter()
    kappa: float = parameter(0)
    mean: float = parameter(0)
    xi: float = parameter(0)
    rho: float = parameter(-1, 1)
    dividend: float | Curve = yield_parameter(default=0.0)

    def _check_start(self, states: Array) -> None:
        _check_second_factor("variance", states)

    def drift(self, t: float, x: Array) -> ArrayLike:
        price, variance = _states(x, 2).T
        growth = (rate_at(self.rate, t) - rate_at(self.dividend, t)) * price
        return np.column_stack([growth, self.kappa * (self.mean - np.maximum(variance, 0))])

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        price, variance = _states(x, 2).T
        volatility = np.sqrt(np.maximum(variance, 0))
        return _correlated(volatility * price, self.xi * volatility, self.rho)


@dataclass(frozen=True, kw_only=True)
class SABR(Parametric):
    """Stochastic volatility. The state is (forward F, volatility A), and F is absorbed at 0.

    dF = A F^beta dW and dA = nu A dB, where W and B have correlation rho. `rate` only discounts.
    """

    beta: float = parameter(0, 1)
    nu: float = parameter(0)
    rho: float = parameter(-1, 1)
    rate: float | Curve = yield_parameter(default=0.0)
    boundary = Absorbing(0.0)

    def _check_start(self, states: Array) -> None:
        _check_second_factor("volatility", states)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return np.zeros_like(_states(x, 2))

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        forward, volatility = _states(x, 2).T
        first = volatility * np.maximum(forward, 0) ** self.beta
        return _correlated(first, self.nu * volatility, self.rho)


def _check_second_factor(name: str, states: Array) -> None:
    # Some points of a random start may be negative, as those of any later grid may.
    if states.shape[1:] == (2,) and states[:, 1].max() < 0:
        raise ValueError(f"x0 has the {name} {states[0, 1]:g}, which must not be negative.")


def _correlated(first: Array, second: Array, rho: float) -> Array:
    loadings = np.zeros((len(first), 2, 2))
    loadings[:, 0, 0], loadings[:, 1, 0] = first, rho * second
    loadings[:, 1, 1] = math.sqrt(1 - rho**2) * second
    return loadings
