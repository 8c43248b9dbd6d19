"""A mesh for two factors that move almost as one.

Their law then lies along a thin ridge, which a mesh in the factors themselves cuts at a slant and
cannot resolve. Here the second coordinate w is the part of the second factor y that does not move
with the first, x, so that the ridge lies along the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Sample
from rmq._fd.meshers.frames import ChangedFrame, Shear
from rmq._induction.grid import Ends, Placement, ProductGrid
from rmq._types import Array

# The share of the second factor's variance that a shear may leave. More shears more models, whose
# kinks along either factor then lie at a slant.
_MOST_LEFT = 0.04
_CANCELLED = 1e-12  # of a loading; a smaller difference is rounding


class _Derivatives(NamedTuple):
    """Those of y in x and w."""

    x: Array | float
    w: Array | float = 1.0
    xx: Array | float = 0.0
    xw: Array | float = 0.0


class ShearedFrame(ChangedFrame):
    """y = w + beta (x - x0), for factors whose noise does not depend on the state."""

    def __init__(self, dynamics: Dynamics, regression: float) -> None:
        """`regression` is that of the second factor's noise on the first's, at the start."""
        super().__init__(dynamics)
        self._beta, self.shear = regression, Shear(-regression)

    def _second(self, x: Array, w: Array) -> Array:
        return w + self._beta * (x - self.dynamics.start[0])

    def _derivatives(self, x: Array, w: Array) -> _Derivatives:
        return _Derivatives(self._beta)

    def _states(self, points: Array) -> Array:
        return np.column_stack([points[:, 0], self._second(*points.T)])

    def to_states(self, t: float, points: Array) -> Array:
        return self._states(points)

    def grid(
        self, t: float, lines: list[Array], ends: list[Ends], placement: Placement
    ) -> ProductGrid:
        return ProductGrid(lines, ends, placement, self._states)

    def start_fields(self, t: float) -> Array:
        return self.fields(t, self.dynamics.x0[None])

    def changed(
        self, t: float, points: Array, drift: Array, loadings: Array
    ) -> tuple[Array, Array]:
        y, (first, second) = self._derivatives(*points.T), loadings.transpose(1, 2, 0)
        left = second - y.x * first
        left = np.where(np.abs(left) > _CANCELLED * np.abs(second), left, 0 * left) / y.w
        ito = (first * (0.5 * y.xx * first + y.xw * left)).sum(axis=0)
        drift[:, 1], loadings[:, 1] = (drift[:, 1] - y.x * drift[:, 0] - ito) / y.w, left.T
        return drift, loadings

    def share_left(self, samples: Sequence[Sample], points: Array) -> float:
        """The most of the second factor's variance that is not sheared away, at any point."""
        whole, left = np.zeros((2, len(points)))
        for t, weight in samples:
            drift, loadings = self.dynamics.sample(t, self._states(points))
            whole += weight * np.square(loadings[:, 1]).sum(axis=1)
            _, loadings = self.changed(t, points, drift, loadings)
            left += weight * np.square(loadings[:, 1]).sum(axis=1)
        return float(np.max(left * np.square(self._derivatives(*points.T).w) / whole))


class PowerShearedFrame(ShearedFrame):
    """y = w (x / x0)^beta, for factors whose noise is in proportion to themselves."""

    def __init__(self, dynamics: Dynamics, regression: float) -> None:
        super().__init__(dynamics, regression)
        x, y = dynamics.start
        self._beta = regression * x / y
        self.shear = Shear(-regression, regression * (self._beta + 1) / x, -regression / y)

    def _second(self, x: Array, w: Array) -> Array:
        return w * (x / self.dynamics.start[0]) ** self._beta

    def _derivatives(self, x: Array, w: Array) -> _Derivatives:
        power, rate = (x / self.dynamics.start[0]) ** self._beta, self._beta / x
        return _Derivatives(
            w * power * rate, power, w * power * rate * (rate - 1 / x), power * rate
        )


def sheared(dynamics: Dynamics, samples: Sequence[Sample], first: Array) -> ShearedFrame | None:
    """The shear that leaves next to no noise, if any does. `first` are likely values of x."""
    covariance = np.zeros((2, 2))
    for t, weight in samples:
        (loadings,) = dynamics.model.unchecked_diffusion(t, dynamics.x0[None])
        covariance += weight * loadings @ loadings.T
    (variance, shared), (_, other) = covariance.tolist()
    if not shared**2 > (1 - _MOST_LEFT) * variance * other > 0:
        return None
    kinds = [ShearedFrame, PowerShearedFrame] if min(dynamics.start) > 0 else [ShearedFrame]
    points = np.column_stack([first, np.full(len(first), dynamics.start[1])])
    frames = [kind(dynamics, shared / variance) for kind in kinds]
    shares = np.nan_to_num([frame.share_left(samples, points) for frame in frames], nan=1.0)
    return frames[shares.argmin()] if shares.min() < _MOST_LEFT else None
