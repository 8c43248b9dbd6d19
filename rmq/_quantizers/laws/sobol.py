"""Quasi-random normal samples."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from rmq._types import Array

_HALF_SPACING = 2.0**-31  # of the lattice on which SciPy's 30-bit points lie


def sobol_uniforms(count: int, dimension: int, random: np.random.Generator) -> Array:
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(dimension, seed=int(random.integers(2**63)))
    # The points lie on a lattice that includes 0, where a quantile is infinite.
    return np.asarray(engine.random_base2((count - 1).bit_length())[:count] + _HALF_SPACING)


def sobol_normals(groups: int, count: int, dimension: int, random: np.random.Generator) -> Array:
    """`groups` well-spread sets of `count` points, a power of two, in antithetic pairs."""
    half = ndtri(sobol_uniforms(groups * count // 2, dimension, random))
    half = half.reshape(groups, count // 2, dimension)
    return np.concatenate([half, -half], axis=1)


def power_of_two_above(count: float) -> int:
    return 1 << max(int(np.ceil(count)) - 1, 1).bit_length()
