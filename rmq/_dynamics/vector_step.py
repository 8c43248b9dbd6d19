"""The Euler step for given noise."""

import math

import numpy as np

from rmq._dynamics import boundaries
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._dynamics.schemes import StepLaw
from rmq._types import Array


class EulerMove:
    """The step from the states `x`, as vectors whatever the model's dimension."""

    def __init__(self, model: Coefficients, t: float, dt: float, x: Array) -> None:
        self._boundary = model.boundary
        self.mean = x.reshape(len(x), -1).copy()
        absorbed = np.zeros(len(x), dtype=bool)
        if isinstance(self._boundary, Absorbing):
            absorbed = self.mean[:, 0] <= self._boundary.level
        # An absorbed scalar needs no coefficients. The other factors of a vector go on.
        moving = ~absorbed if x.ndim == 1 and absorbed.any() else slice(None)
        states, dimension = x[moving], self.mean.shape[1]
        sigma = np.empty((0, dimension, 1))
        if len(states):
            self.mean[moving] += dt * model.drift(t, states).reshape(len(states), dimension)
            sigma = model.diffusion(t, states).reshape(len(states), dimension, -1)
        self.noises = sigma.shape[2]
        self.loadings = np.zeros((len(x), self.noises, dimension))
        self.loadings[moving] = math.sqrt(dt) * sigma.transpose(0, 2, 1)
        if x.ndim == 2 and absorbed.any():
            self.mean[absorbed, 0], self.loadings[absorbed, :, 0] = x[absorbed, 0], 0
        if isinstance(self._boundary, Reflecting):
            level = self._boundary.level
            law = StepLaw(
                self.mean[:, 0].copy(), np.linalg.norm(self.loadings[..., 0], axis=1), None
            )
            factors = boundaries.fold_factors(model, t, dt, x, law, level)
            self.mean[:, 0] = boundaries.shrunk(law, factors, level).a
            self.loadings[..., 0] *= factors[:, None]

    def apply(self, normals: Array) -> Array:
        """Turn normals of shape (states, draws, noises) into (states, draws, dimension)."""
        moved = normals * self.loadings if self.noises == 1 else normals @ self.loadings
        moved += self.mean[:, None]
        if self._boundary is not None:
            first, level = moved[..., 0], self._boundary.level
            image = level if isinstance(self._boundary, Absorbing) else 2 * level - first
            np.maximum(first, image, out=first)
        return moved
