"""A mesh that follows the drift, for when the drift swamps the noise."""

from __future__ import annotations

import bisect
import math
from itertools import count, pairwise

import numpy as np

from rmq._dynamics.fields import Dynamics, as_fields
from rmq._dynamics.model import Absorbing
from rmq._types import Array

_PATH_TOLERANCE = 1e-11  # relative; the path's error goes straight into a price
_MAX_EVALUATIONS = 100_000  # of the drift; a path that needs more is too stiff or rough to follow
_BUMP = 1e-4  # of the start, for the drift's slope


class LostPathError(Exception):
    """The drift's own path could not be followed."""


class MovingFrame(Dynamics):
    """A node at x0 + d stands for path(t) + d exp(growth t), along each factor that `moves`.

    The path solves dx = b dt and drops at dividends. So the nodes feel only the difference between
    the drift and that motion, which for a linear drift is none.
    """

    is_moving = True

    def __init__(self, still: Dynamics, moves: list[bool], knots: list[float]) -> None:
        """`knots` run from 0 to the horizon, and hold every jump in time."""
        from scipy.integrate import solve_ivp  # slow to import

        super().__init__(still.model.model, still.x0, still.discounting.rate, still.dividends)
        self._moves, self._start = np.array(moves), still.x0.reshape(-1)
        self._level = -math.inf if self.boundary is None else self.boundary.level
        self._drops, calls = dict(still.dividends), count()
        self._knots = sorted({*knots, *(t for t in self._drops if t < knots[-1])})
        self._growth = self._moves * self._slopes(0.5 * knots[-1]).clip(0)
        if moves[0]:
            self.boundary = None

        def velocity(t: float, x: Array, begin: float, end: float) -> Array:
            if next(calls) > _MAX_EVALUATIONS:
                raise LostPathError
            inset = _PATH_TOLERANCE * (end - begin)
            return self._velocity(min(max(t, begin + inset), end - inset), x)

        self._paths, x = [], self._start
        for span in pairwise(self._knots):
            x = self._dropped(span[0], x)
            size = _PATH_TOLERANCE * (np.abs(x) + (x == 0) * _BUMP)
            solution = solve_ivp(
                velocity,
                span,
                x,
                "DOP853",
                dense_output=True,
                args=span,
                rtol=_PATH_TOLERANCE,
                atol=size,
            )
            if not solution.success:
                raise LostPathError
            self._paths.append(solution.sol)
            x = solution.y[:, -1]

    def _states(self, points: Array) -> Array:
        """From rows of factors to what the model takes, on its side of a boundary."""
        points[:, 0] = np.maximum(points[:, 0], self._level)
        return points if self.x0.ndim else points[:, 0]

    def _velocity(self, t: float, x: Array) -> Array:
        velocity = self.model.drift(t, self._states(x[None].copy())).reshape(-1)
        if x[0] <= self._level:
            velocity[0] = 0 if isinstance(self.model.boundary, Absorbing) else max(velocity[0], 0)
        return velocity

    def _slopes(self, t: float) -> Array:
        bumps = np.diag(_BUMP * (np.abs(self._start) + (self._start == 0)))
        moved = np.array([self._velocity(t, self._start + bump) for bump in bumps])
        return np.asarray(np.diag(moved - self._velocity(t, self._start)) / np.diag(bumps))

    def _dropped(self, t: float, x: Array) -> Array:
        return np.append(max(x[0] - self._drops[t], 0), x[1:]) if t in self._drops else x

    def _path(self, t: float, before: bool = False) -> Array:
        k = bisect.bisect_left(self._knots, t, 0, len(self._paths)) - 1
        x = self._start if k < 0 else self._paths[k](t)  # type: ignore[misc]
        return x if before else self._dropped(t, x)

    def positions(self, t: float, factor: int, nodes: Array, before: bool = False) -> Array:
        if not self._moves[factor]:
            return nodes
        stretch = math.exp(self._growth[factor] * t)
        return np.asarray(self._path(t, before)[factor] + stretch * (nodes - self._start[factor]))

    def _relative(self, t: float, nodes: Array, checked: bool) -> tuple[Array, Array, Array]:
        path, stretch = self._path(t), np.exp(self._growth * t)
        offsets = stretch * (nodes.reshape(len(nodes), -1) - self._start)
        states = self._states(np.where(self._moves, path + offsets, nodes.reshape(offsets.shape)))
        if checked:
            drift, loadings = self.model.drift(t, states), self.model.diffusion(t, states)
        else:
            drift, loadings = super().sample(t, states)
        own = self._moves * (self._velocity(t, path) + self._growth * offsets)
        if isinstance(self.model.boundary, Absorbing):
            is_free = states.reshape(offsets.shape)[:, 0] > self._level
            for array in (drift.reshape(offsets.shape), loadings.reshape(*offsets.shape, -1)):
                array[~is_free, 0] = 0
        loadings /= stretch[:, None] if nodes.ndim == 2 else stretch
        return (drift - own.reshape(drift.shape)) / stretch, loadings, states

    def fields(self, t: float, states: Array) -> Array:
        drift, loadings, true_states = self._relative(t, states, True)
        return as_fields(drift, loadings, self.discounting.rates(t, true_states))

    def sample(self, t: float, states: Array) -> tuple[Array, Array]:
        return self._relative(t, states, False)[:2]
