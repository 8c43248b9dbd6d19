"""The moments of a step in several dimensions, from each of many states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmq._types import Array, Indices

_MAX_SKEW = 0.5  # the norm of a whitened skew; the expansions in it fail beyond


class VectorLaws(NamedTuple):
    """One part of each state's step: its probability, and its moments given that."""

    masses: Array
    means: Array
    covariances: Array
    thirds: Array | None = None  # central; None for a normal law

    def mixed(self, weights: Array) -> tuple[Array, Array, Array]:
        """The mixture's mean, covariance, and third central moment of each factor."""
        origin = self.means[weights.argmax()]
        shift = weights @ (self.means - origin)
        offsets = self.means - origin - shift
        covariance = (offsets.T * weights) @ offsets + np.tensordot(weights, self.covariances, 1)
        third = offsets * (offsets**2 + 3 * np.einsum("nii->ni", self.covariances))
        if self.thirds is not None:
            third += np.einsum("niii->ni", self.thirds)
        return origin + shift, covariance, weights @ third

    def standardised(
        self, span: slice | Indices, factors: Indices, origin: Array, unit: Array
    ) -> VectorLaws:
        """Some states' laws of some factors, less `origin` and over `unit`."""
        square = np.outer(unit, unit)
        thirds = None
        if self.thirds is not None:
            thirds = _among(self.thirds[span], factors) / square / unit[:, None, None]
        return VectorLaws(
            self.masses[span],
            np.ascontiguousarray((self.means[span] - origin)[:, factors] / unit),
            _among(self.covariances[span], factors) / square,
            thirds,
        )


def _among(moments: Array, factors: Indices) -> Array:
    for axis in range(1, moments.ndim):
        moments = moments.take(factors, axis)
    return moments


def mixed_variances(parts: list[VectorLaws], weights: Array) -> Array:
    """Each factor's variance after the step."""
    shares = np.concatenate([weights * laws.masses for laws in parts])
    means = np.vstack([laws.means for laws in parts]) - parts[0].means[0]
    spread = np.vstack([np.einsum("nii->ni", laws.covariances) for laws in parts])
    return np.asarray(shares @ (spread + np.square(means - shares @ means)))


def whitened_skews(thirds: Array, whitenings: Array) -> Array:
    """The Q for which Z + Q(Z, Z) has these third moments, once whitened: a sixth of them."""
    count, width, dimension = whitenings.shape
    skews = thirds / 6
    for _ in range(3):  # each pass whitens the last axis, and puts it first
        rest = skews.shape[1:3]
        skews = (whitenings @ skews.reshape(count, -1, dimension).swapaxes(1, 2)).reshape(
            count, width, *rest
        )
    norms = np.sqrt(np.square(skews).sum(axis=(1, 2, 3), keepdims=True))
    return np.asarray(skews / np.maximum(norms / _MAX_SKEW, 1))
