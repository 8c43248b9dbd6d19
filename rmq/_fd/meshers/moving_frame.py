"""A mesh that follows the drift, for when the drift swamps the noise."""

from __future__ import annotations

import bisect
from itertools import count, pairwise

import numpy as np

from rmq._dynamics.fields import SAME_TIME, Dynamics
from rmq._fd.meshers.frames import ChangedFrame
from rmq._induction.grid import Ends, Placement, ProductGrid, dropped
from rmq._types import Array

_PATH_TOLERANCE = 1e-11  # relative; the path's error goes straight into a price
_MAX_EVALUATIONS = 100_000  # of the drift; a path that needs more is too stiff or rough to follow
_BUMP = 1e-4  # of the state, for the drift's slope
# In logarithm: how far the mesh may stretch, and how far it may outgrow the law that it holds.
_MAX_STRETCH, _MAX_EXCESS = 100.0, 2.0
_SLOPES = 8  # times along the path at which the drift's slope is read
_TRACKED = 65  # even times at which the path is held against barriers
_EFOLDS = 6  # of the stretch, after which the noise has all but stopped in the mesh's coordinates


class LostPathError(Exception):
    """The mesh cannot follow the drift."""


class MovingFrame(ChangedFrame):
    """A node at x0 + d stands for path(t) + d exp(growth t), along each factor that `moves`.

    The path solves dx = b dt and drops at dividends. So the nodes feel only the difference between
    the drift and that motion, which for a linear drift is none. The frame knows no boundary, so the
    caller must have shown that none is in reach.
    """

    def __init__(self, dynamics: Dynamics, moves: list[bool], knots: list[float]) -> None:
        """`knots` run from 0 to the horizon, and hold every jump in time."""
        super().__init__(dynamics)
        horizon, self.moves, self._start = knots[-1], moves, dynamics.x0.reshape(-1)
        self._drops = dynamics.paid_by(horizon)
        self._knots = sorted({*knots, *self._drops})
        self._solve_path()
        times = horizon * (np.arange(_SLOPES) + 0.5) / _SLOPES
        slopes = np.array([self._slopes(t) for t in times.tolist()]).clip(0) * moves
        self._growth = slopes.mean(axis=0)
        excess = np.abs((slopes - self._growth).cumsum(axis=0)).max() * horizon / _SLOPES
        growth = float(self._growth.max())
        if not (growth * horizon <= _MAX_STRETCH and excess <= _MAX_EXCESS):
            raise LostPathError
        # Stretching makes the noise fade, which steps and surveys must resolve.
        self.breaks = [k / growth for k in range(1, _EFOLDS + 1) if k < growth * horizon]
        if moves[0]:
            self.boundary = None

    def _solve_path(self) -> None:
        from scipy.integrate import solve_ivp  # slow to import

        def velocity(t: float, x: Array, begin: float, end: float) -> Array:
            if next(calls) > _MAX_EVALUATIONS:
                raise LostPathError
            inset = SAME_TIME * (end - begin)
            return self._velocity(min(max(t, begin + inset), end - inset), x)

        self._pieces, x, calls = [], self._start, count()
        for span in pairwise(self._knots):
            x = self._dropped(span[0], x)
            solution = solve_ivp(
                velocity,
                span,
                x,
                "DOP853",
                dense_output=True,
                args=span,
                rtol=_PATH_TOLERANCE,
                atol=_PATH_TOLERANCE * (np.abs(x) + (x == 0) * _BUMP),
            )
            if not (solution.success and np.isfinite(solution.y).all()):
                raise LostPathError
            self._pieces.append(solution.sol)
            x = solution.y[:, -1]

    def _velocity(self, t: float, x: Array) -> Array:
        state = self.dynamics.above_boundary(x.reshape(1, *self.dynamics.x0.shape).copy())
        return self.dynamics.model.unchecked_drift(t, state).reshape(-1)

    def _slopes(self, t: float) -> Array:
        """Of each factor's drift in that factor, on the path."""
        x = self._path(t)
        bumps = _BUMP * (np.abs(x) + (x == 0))
        moved = np.array([self._velocity(t, x + bump) for bump in np.diag(bumps)])
        return np.asarray(np.diag(moved - self._velocity(t, x)) / bumps)

    def _dropped(self, t: float, x: Array) -> Array:
        return dropped(self._drops[t], 0.0, x[None])[0] if t in self._drops else x

    def _path_before(self, t: float) -> Array:
        """Just before any dividend at `t`."""
        k = bisect.bisect_left(self._knots, t, 0, len(self._pieces)) - 1
        return self._start if k < 0 else self._pieces[k](t)  # type: ignore[misc]

    def _path(self, t: float) -> Array:
        return self._dropped(t, self._path_before(t))

    def _lines(self, t: float, path: Array, lines: list[Array]) -> list[Array]:
        stretch = np.exp(self._growth * t)
        return [
            path[k] + stretch[k] * (line - self._start[k]) if self.moves[k] else line
            for k, line in enumerate(lines)
        ]

    def track(self, nodes: Array, horizon: float) -> Array:
        """The states of some of the first factor's nodes: a row for each of many times."""
        knots = [t for t in self._knots if t <= horizon]
        times = [*np.linspace(0, horizon, _TRACKED).tolist(), *knots]
        paths = [*((t, self._path(t)) for t in times), *((t, self._path_before(t)) for t in knots)]
        return np.array([self._lines(t, path, [nodes])[0] for t, path in paths])

    def grid(
        self, t: float, lines: list[Array], ends: list[Ends], placement: Placement
    ) -> ProductGrid:
        before = None
        if t in self._drops and self.moves[0]:
            before = ProductGrid(self._lines(t, self._path_before(t), lines), ends, placement)
        return ProductGrid(self._lines(t, self._path(t), lines), ends, placement, before=before)

    def to_states(self, t: float, points: Array) -> Array:
        columns = self._lines(t, self._path(t), list(points.reshape(len(points), -1).T))
        return self.dynamics.above_boundary(np.column_stack(columns).reshape(points.shape))

    def changed(
        self, t: float, points: Array, drift: Array, loadings: Array
    ) -> tuple[Array, Array]:
        stretch = np.exp(self._growth * t)
        offsets = stretch * (points.reshape(len(points), -1) - self._start)
        own = self.moves * (self._velocity(t, self._path(t)) + self._growth * offsets)
        relative = (drift - own.reshape(drift.shape)) / stretch
        return relative, loadings / (stretch[:, None] if points.ndim == 2 else stretch)
