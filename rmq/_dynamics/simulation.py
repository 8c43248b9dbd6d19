"""The Euler step for given noise."""

import math

import numpy as np

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import Absorbing
from rmq._types import Array, Mask


class EulerMove:
    """The step from the states `x`, as vectors whatever the model's dimension."""

    def __init__(self, model: Coefficients, t: float, dt: float, x: Array) -> None:
        self._boundary = model.boundary
        self._mean = x.reshape(len(x), -1).copy()
        moving: slice | Mask = slice(None)
        if isinstance(self._boundary, Absorbing):
            moving = self._mean[:, 0] > self._boundary.level
        states, dimension = x[moving], self._mean.shape[1]
        sigma = np.empty((0, dimension, 1))
        if len(states):
            self._mean[moving] += dt * model.drift(t, states).reshape(len(states), dimension)
            sigma = model.diffusion(t, states).reshape(len(states), dimension, -1)
        self.noises = sigma.shape[2]
        self._loadings = np.zeros((len(x), self.noises, dimension))
        self._loadings[moving] = math.sqrt(dt) * sigma.transpose(0, 2, 1)

    def apply(self, normals: Array) -> Array:
        """Turn normals of shape (states, draws, noises) into (states, draws, dimension)."""
        moved = normals * self._loadings if self.noises == 1 else normals @ self._loadings
        moved += self._mean[:, None]
        if self._boundary is not None:
            first, level = moved[..., 0], self._boundary.level
            image = level if isinstance(self._boundary, Absorbing) else 2 * level - first
            np.maximum(first, image, out=first)
        return moved
