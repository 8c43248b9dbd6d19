"""A map from the standard normal law to one with a given mean, covariance and skewnesses."""

import numpy as np

from rmq._types import Array, Indices

_DEPENDENT = 1e-10  # a factor with less of its variance to itself follows from the others
_ROUNDING = 1e-13  # of the state; a smaller deviation is none
_LEAST_SHAPE, _MAX_SHAPE = 1e-6, 2.0  # nearer zero loses digits; beyond, the low end collapses
_TRIED_SHAPES = np.linspace(_LEAST_SHAPE, _MAX_SHAPE, 2000)
_CLEARANCE = 0.02  # of the mean's height above a boundary, which the lowest point keeps


def independent_factors(mean: Array, covariance: Array) -> Indices:
    """Factors that vary, less those that are linear in the ones before them."""
    left, kept = covariance.copy(), []
    for k in range(len(mean)):
        if left[k, k] > _DEPENDENT * covariance[k, k] + (_ROUNDING * mean[k]) ** 2:
            left -= np.outer(left[k], left[k] / left[k, k])
            kept.append(k)
    return np.array(kept, dtype=np.intp)


class Transport:
    """Correlates the normals, and makes each factor a shifted lognormal.

    It gives factors of mean 0 and variance 1. `floor` is a boundary of the first in those units,
    and `radius` how far the normals reach.
    """

    def __init__(self, correlation: Array, skewness: Array, floor: float, radius: float) -> None:
        # The coefficient of variation w has w^3 + 3 w = skewness, and w^2 = exp(shape^2) - 1.
        shape = np.sqrt(np.log1p(np.square(2 * np.sinh(np.arcsinh(skewness / 2) / 3))))
        self._shape = np.copysign(shape.clip(_LEAST_SHAPE, _MAX_SHAPE), skewness)
        if _lognormal(-radius, self._shape[:1]) < (1 - _CLEARANCE) * floor:
            clears = _lognormal(-radius, _TRIED_SHAPES) >= (1 - _CLEARANCE) * floor
            self._shape[0] = _TRIED_SHAPES[clears.argmax() if clears.any() else -1]
        variation = _variation(self._shape)
        products = np.maximum(correlation * np.outer(variation, variation), _DEPENDENT - 1)
        normal = np.log1p(products) / np.outer(self._shape, self._shape)
        # Not every correlation of lognormals is one of normals. Go as far toward it as is valid.
        least, own = (np.linalg.eigvalsh(matrix)[0] for matrix in (normal, correlation))
        share = 1 if least > own / 2 else own / 2 / (own - least)
        self._root = np.linalg.cholesky(correlation + share * (normal - correlation))

    def states(self, normals: Array) -> Array:
        return _lognormal(normals @ self._root.T, self._shape)

    def normals(self, states: Array, radius: float) -> Array:
        """The inverse of `states`, with each factor kept within `radius`."""
        growth = np.maximum(
            states * _variation(self._shape), np.expm1(-abs(self._shape) * (radius + _MAX_SHAPE))
        )
        scores = (np.log1p(growth) / self._shape + self._shape / 2).clip(-radius, radius)
        return np.linalg.solve(self._root, scores.T).T.astype(np.float64)

    def jacobians(self, normals: Array) -> Array:
        """The derivative of `states` at each of `normals`, a lower triangle."""
        growth = np.exp(self._shape * (normals @ self._root.T - self._shape / 2))
        return np.asarray((growth * self._shape / _variation(self._shape))[:, :, None] * self._root)


def _variation(shape: Array) -> Array:
    return np.asarray(np.copysign(np.sqrt(np.expm1(shape**2)), shape))


def _lognormal(normal: Array | float, shape: Array) -> Array:
    return np.asarray(np.expm1(shape * (normal - shape / 2)) / _variation(shape))
