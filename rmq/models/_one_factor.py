"""Models of one factor with a few parameters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmq._dynamics.curve import Curve, rate_at
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._types import Array
from rmq.models._parameters import Parametric, noise_scale, parameter, yield_parameter


@dataclass(frozen=True, kw_only=True)
class BrownianMotion(Parametric):
    """dX = dW, in as many dimensions as ``x0`` has."""

    def drift(self, t: float, x: Array) -> ArrayLike:
        return 0.0

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class BlackScholes(Parametric):
    """dX = (rate - dividend) X dt + sigma X dW."""

    rate: float | Curve = yield_parameter()
    sigma: float = noise_scale()
    dividend: float | Curve = yield_parameter(default=0.0)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return (rate_at(self.rate, t) - rate_at(self.dividend, t)) * x

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return self.sigma * x


@dataclass(frozen=True, kw_only=True)
class PseudoCEV(Parametric):
    """dX = rate X dt + theta X^(delta + 1) / sqrt(1 + X^2) dW.

    A scheme can step below zero, where the diffusion is extended as an even function.
    """

    rate: float | Curve = yield_parameter()
    theta: float = noise_scale()
    delta: float = parameter(-1)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return rate_at(self.rate, t) * x

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return self.theta * np.abs(x) ** (self.delta + 1) / np.sqrt(1 + x * x)


@dataclass(frozen=True, kw_only=True)
class OrnsteinUhlenbeck(Parametric):
    """dX = kappa (mean - X) dt + sigma dW."""

    kappa: float = parameter()
    mean: float = parameter()
    sigma: float = noise_scale()

    def drift(self, t: float, x: Array) -> ArrayLike:
        return self.kappa * (self.mean - x)

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return self.sigma


@dataclass(frozen=True, kw_only=True)
class CEV(Parametric):
    """dX = (rate - dividend) X dt + sigma X^beta dW, absorbed at 0."""

    rate: float | Curve = yield_parameter()
    sigma: float = noise_scale()
    beta: float = parameter()
    dividend: float | Curve = yield_parameter(default=0.0)
    boundary = Absorbing(0.0)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return (rate_at(self.rate, t) - rate_at(self.dividend, t)) * x

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return self.sigma * np.maximum(x, 0) ** self.beta


@dataclass(frozen=True, kw_only=True)
class CIR(Parametric):
    """dX = kappa (mean - X) dt + sigma sqrt(X) dW, reflected at 0."""

    kappa: float = parameter(0)
    mean: float = parameter(0)
    sigma: float = noise_scale()
    boundary = Reflecting(0.0)

    def drift(self, t: float, x: Array) -> ArrayLike:
        return self.kappa * (self.mean - x)

    def diffusion(self, t: float, x: Array) -> ArrayLike:
        return self.sigma * np.sqrt(np.maximum(x, 0))
