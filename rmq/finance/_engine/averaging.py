"""One factor of two, seen as a model of its own."""

from dataclasses import dataclass

import numpy as np

from rmq._trees.product_step import product_states
from rmq._types import Array
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.pilot import Pilot


@dataclass(frozen=True)
class AveragedFactor:
    """The other factor is averaged over its pilot, or held at its start if it has none yet."""

    dynamics: Dynamics
    index: int
    other: Pilot | None

    def __call__(self, t: float, x: Array, checked: bool = True) -> tuple[Array, Array]:
        index, other = self.index, self.other
        points, weights = self.dynamics.x0[[1 - index]], np.ones(1)
        if other is not None:
            points, weights = other.marginals[int(np.searchsorted(other.times, t))]
            points = other.domain.inside(points)
        states = product_states([x, points])
        drift, covariance = self.dynamics.vector(t, states[:, ::-1] if index else states, checked)
        drifts = drift[index].reshape(len(points), -1)
        mean = weights @ drifts
        # A drift that depends on the other factor spreads this one as noise would.
        spread = weights @ np.square(drifts - mean)
        spread = np.where(spread > 1e-20 * mean**2, 0.25 * t * spread, 0)
        return mean, weights @ covariance[index, index].reshape(len(points), -1) + spread
