"""A step of two factors: half a step of the first alone, a step of the second, and the other half.

The first factor's noise is split in two. The part that is independent of the second factor goes
into the half steps, which are one-factor steps on each line of the grid. The part that is shared
moves it along with the second factor. Both are read from the model's covariance, so every model
gets them with nothing more to supply.
"""

from typing import NamedTuple

import numpy as np

from rmq._trees.product_step import product_states
from rmq._types import Array
from rmq.finance._engine.chain import Nodes
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.operators import End, Operator, average_points, step_moments
from rmq.finance._engine.pilot import Pilot, differences, parabolas
from rmq.finance._engine.steps import OneFactorSteps

_MAX_SKEWNESS = 30.0
_MAX_STRETCH = 0.1


class _Fields(NamedTuple):
    """Coefficients on a stencil, with axes: its row in y, its row in x, the node in y, and in x."""

    x: Array
    y: Array
    alone: Array  # the first factor's drift and independent variance
    shared: Array  # the second's drift and variance, and beta = dx / dy along its noise


class TwoFactorSteps(OneFactorSteps):
    def __init__(self, dynamics: Dynamics, pilots: list[Pilot], is_kinked: bool) -> None:
        """Three points give the order. More are needed to smooth a kink in the second factor."""
        super().__init__(dynamics, pilots)
        self._points = 7 if is_kinked else 3

    def _build(self, t: float, dt: float, source: Nodes, target: Nodes) -> tuple[Operator, ...]:
        x, y = (self._stencil(factor, target, dt) for factor in (0, 1))
        fields = self._fields(t, dt, x, y)
        last = self._half_step(t, dt, fields, target, target, target.axes[1].nodes)
        if source is target:
            return last, self._shear(dt, fields, target, target.axes[1].nodes), last
        lines, y = source.states[:: len(source.line), 1], self._stencil(1, source, dt)
        early = self._fields(t, dt, self._stencil(0, source, dt), y)
        first = self._half_step(t, dt, early, source, target, lines)
        return last, self._shear(dt, self._fields(t, dt, x, y), target, lines), first

    def _fields(self, t: float, dt: float, x: Array, y: Array) -> _Fields:
        drift, covariance = self.dynamics.vector(t, product_states([x.ravel(), y.ravel()]))
        fields = np.array(
            [drift[0], covariance[0, 0], drift[1], covariance[1, 1], covariance[0, 1]]
        )
        fields = fields.reshape(5, *y.shape, *x.shape).swapaxes(2, 3)
        _, own, _, second, beta = fields
        np.divide(beta, second, out=beta, where=second > 0)
        # Where one step would stretch the first factor too far for a parabola, as at a huge
        # volatility, the excess is handed to the half steps. This lifts as the step shortens.
        stretch = dt * second[1, 1] * np.square(differences(x, beta[1])[0])
        beta /= (1 + (stretch / _MAX_STRETCH) ** 4) ** 0.125
        np.maximum(own - beta * beta * second, 0, out=own)
        return _Fields(x, y, fields[:2], fields[2:])

    def _half_step(
        self, t: float, dt: float, fields: _Fields, source: Nodes, target: Nodes, lines: Array
    ) -> Operator:
        terms = parabolas(np.tile(fields.x, len(lines)), fields.alone[:, 1])
        return self._along_first(t, 0.5 * dt, terms, source.line, target, [lines])

    def _shear(self, dt: float, fields: _Fields, target: Nodes, lines: Array) -> Operator:
        """Step the second factor, and move the first by the parabola that matches its moments."""
        in_y = fields.y[:, :, None]
        values = np.moveaxis(fields.shared, 0, 2)
        f, (f_y, f_yy) = values[1, 1], differences(in_y, values[:, 1])
        slopes, curves = differences(fields.x, values.swapaxes(0, 1))
        f_x, f_xx, f_xy = slopes[1], curves[1], differences(in_y, slopes)[0]
        drift, variance, beta = f
        # Derivatives in the direction (beta, 1) of the noise, which the drift does not follow.
        slope, curve = f_y + beta * f_x, f_yy + beta * (2 * f_xy + beta * f_xx)
        level = f - 0.5 * dt * drift * beta * f_x
        terms = np.array([level[:2], slope[:2], curve[:2]]).reshape(3, 2, -1)
        shift, deviation, skewness = step_moments(terms, dt)
        growth = drift * f_y[2] + 0.5 * variance * curve[2] + slope[2] * slope[1] - slope[0] * beta
        gain = (beta + np.clip(0.5 * dt * growth, -np.abs(beta), np.abs(beta))).ravel()
        bend = np.clip(0.5 * slope[2].ravel() * deviation, -0.3 * np.abs(gain), 0.3 * np.abs(gain))
        x, y = product_states([target.line, lines]).T
        wall = self.pilots[0].domain.walls[0]
        if wall.end == End.ABSORBING:
            gain, bend = gain * (x > wall.position), bend * (x > wall.position)
        skewness = np.clip(skewness, -_MAX_SKEWNESS, _MAX_SKEWNESS)
        z, weights = _gamma_rule(np.nan_to_num(skewness), self._points)
        moved = x + deviation * (gain * z + bend * (z * z - skewness * z - 1))
        points = np.array([moved, y + shift + deviation * z, weights])
        return average_points(target.axes[0], target.axes[1], np.ascontiguousarray(points))


def _gamma_rule(skewness: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule for a standardised gamma law, which keeps a square-root process positive."""
    distinct, position = np.unique(np.round(skewness, 7), return_inverse=True)
    k, jacobi = np.arange(count), np.zeros((len(distinct), count, count))
    jacobi[:, k, k] = np.outer(distinct, k)
    jacobi[:, k[1:], k[:-1]] = np.sqrt(k[1:] * (1 + 0.25 * np.outer(distinct**2, k[:-1])))
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes[position].T, np.square(vectors[position, 0]).T
