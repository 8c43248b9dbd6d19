"""A step of weak order 2 in several dimensions, from the coefficients alone.

With a = sigma sigma^T, the moments of the state grow at these rates:

    mean:          E b
    covariance:    E a + Cov(X, b) + Cov(b, X)
    third moment:  Cov(X_i, a_jk) + Cov(X_j, a_ik) + Cov(X_k, a_ij), and terms of higher order.

The midpoint rule integrates them. The state at the middle of the step is an Euler half step, which
two points along each Brownian motion stand for.
"""

import math
from collections.abc import Callable

import numpy as np

from rmq import _checks
from rmq._dynamics.vector_laws import whitened_skews
from rmq._types import Array

_SINGULAR = 1e-12  # a direction with less of the variance has no skew to speak of
_COPIES = 4  # of the third moments, held at once


def weak2_moments(
    coefficients: Callable[[Array], tuple[Array, Array]],
    dt: float,
    x: Array,
    drifts: Array,
    loadings: Array,
) -> tuple[Array, Array, Array, Array]:
    """From the Euler step: the mean, loadings, third moments, and skews of the noise.

    `coefficients` gives the drift and the transposed diffusion at the middle of the step.
    """
    count, noises, dimension = loadings.shape
    _checks.entries(
        "The third moments", _COPIES * count * dimension**3, "use scheme='euler' or a smaller size"
    )
    reach, mean = math.sqrt(noises / 2), x.copy()
    covariance, third = np.zeros((count, dimension, dimension)), np.zeros((count, *[dimension] * 3))
    for noise in range(noises):
        load = loadings[:, noise]
        drift, sigma = map(
            np.array,
            zip(
                *(coefficients(x + drifts / 2 + side * load) for side in (-reach, reach)),
                strict=True,
            ),
        )
        square = dt * sigma.swapaxes(2, 3) @ sigma
        mean += dt * drift.mean(axis=0) / noises
        # Each is half the change along this noise. The square of the drift's, which is of higher
        # order, keeps the covariance from turning negative.
        bend, rise = dt * (drift[1] - drift[0]) / (4 * reach), (square[1] - square[0]) / (4 * reach)
        covariance += (
            square.mean(axis=0) / noises + _outer(load + bend, load + bend) - _outer(load, load)
        )
        third += load[:, :, None, None] * rise[:, None]
    third = third + third.transpose(0, 2, 1, 3) + third.transpose(0, 2, 3, 1)
    unit = np.sqrt(np.einsum("nii->ni", covariance).clip(0))
    inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
    variances, axes = np.linalg.eigh(covariance * _outer(inverse, inverse))
    roots, back = np.sqrt(variances.clip(0)), axes.swapaxes(1, 2)
    whitenings = np.where(variances > _SINGULAR, 1 / roots, 0)[..., None] * back * inverse[:, None]
    return mean, roots[..., None] * back * unit[:, None], third, whitened_skews(third, whitenings)


def with_skew(normals: Array, skews: Array) -> Array:
    """Z + Q(Z, Z), brought back to mean 0 and unit covariance. `normals` is (states, draws, d)."""
    count, dimension = skews.shape[:2]
    skewed = normals - np.einsum("nabb->na", skews)[:, None]
    for axis in range(dimension):
        skewed[..., axis] += np.einsum("nkb,nkb->nk", normals @ skews[:, axis], normals)
    flat = skews.reshape(count, dimension, -1)
    root = np.linalg.cholesky(np.eye(dimension) + 2 * flat @ flat.swapaxes(1, 2))
    return np.asarray(skewed @ np.linalg.inv(root).swapaxes(1, 2))


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None]
