"""A model in the logarithms of the factors that move in proportion to themselves."""

import numpy as np
from numpy.typing import ArrayLike

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import EulerModel
from rmq._types import Array

_SCALINGS = np.array([0.1, 10])  # of a factor, at which it is tried
_SLACK = (
    2.0  # by which its relative noise may then differ; and its relative drift, over the horizon
)


class InLogarithms(EulerModel):
    """A lognormal is far too skewed for a tree's points, and its logarithm is not at all."""

    def __init__(self, model: Coefficients, x0: Array, horizon: float, keeps_first: bool) -> None:
        self._model, self.boundary = model, model.boundary
        self.is_logged = (x0 > 0) & [
            _is_proportional(model, x0, k, horizon) for k in range(len(x0))
        ]
        self.is_logged[0] &= self.boundary is None and not keeps_first

    def coordinates(self, x: Array) -> Array:
        return np.asarray(np.log(x, out=x.copy(), where=self.is_logged))

    def states(self, y: Array) -> Array:
        return np.asarray(np.exp(y, out=y.copy(), where=self.is_logged))

    def drift(self, t: float, x: Array) -> ArrayLike:
        states = self.states(x)
        drift = self._model.drift(t, states) / np.where(self.is_logged, states, 1)
        return np.asarray(
            drift - 0.5 * self.is_logged * np.square(self.diffusion(t, x)).sum(axis=2)
        )

    def diffusion(self, t: float, x: Array) -> Array:
        states = self.states(x)
        return self._model.diffusion(t, states) / np.where(self.is_logged, states, 1)[..., None]


def _is_proportional(model: Coefficients, x0: Array, factor: int, horizon: float) -> bool:
    states = np.tile(x0, (1 + len(_SCALINGS), 1))
    states[1:, factor] *= _SCALINGS
    t, x = 0.5 * horizon, states[:, factor]
    noise = np.linalg.norm(model.unchecked_diffusion(t, states)[:, factor], axis=1) / x
    growth = model.unchecked_drift(t, states)[:, factor] / x
    return bool(0 < noise.max() <= _SLACK * noise.min() and np.ptp(growth) * horizon <= _SLACK)
