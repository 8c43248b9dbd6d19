"""The chain of a scalar model with no noise: the start and its neighbours follow the drift."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rmq._dynamics.model import Absorbing
from rmq._types import Array
from rmq.finance._engine.chain import Nodes, Stretch
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.operators import step_moments
from rmq.finance._engine.pilot import parabolas


def path_chain(
    dynamics: Dynamics, x: Array, times: Array, level: int, barriers: tuple[float, float]
) -> Iterator[Stretch]:
    boundary, stretches = dynamics.model.boundary, []
    offsets = [-1, 0, 1] if boundary is None else [2, 0, 1]
    for k, (begin, end) in enumerate(pairwise(times.tolist())):
        dt = (end - begin) / level
        for j in range(level):
            t, stencil = begin + (j + 0.5) * dt, x + np.outer(offsets, 1e-3 * np.abs(x) + 1e-9)
            drift = dynamics.model.drift(t, stencil.ravel())
            moved = x + step_moments(parabolas(stencil, np.array([drift, 0 * drift])), dt)[0]
            if boundary is not None:
                stuck = isinstance(boundary, Absorbing) & (x <= boundary.level)
                moved = np.where(stuck, x, np.maximum(moved, boundary.level))
            factors = dynamics.discounting.factors(t, dt, 0.5 * (x + moved))
            factors *= (barriers[0] < moved) & (moved < barriers[1])
            x = moved
            stretches.append(Stretch(Nodes(x), factors[:, None].__mul__, 1, k, j == level - 1))
    return reversed(stretches)
