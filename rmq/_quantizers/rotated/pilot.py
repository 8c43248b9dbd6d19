"""A few simulated paths, which show where a grid should lie. No result is taken from them."""

from __future__ import annotations

import math
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rmq import _checks
from rmq._dynamics.fields import Dynamics
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._induction.kinks import ABSORBING, REFLECTING
from rmq._trees.rotated.axes import Axes, PowerMap
from rmq._types import Array

PATHS = 512  # in antithetic pairs; more place the grid better, and call the model on more states
_STEPS = 8, 24, 72, 216, 648  # over the horizon, in turn, until the paths' centre settles
_SETTLED = 0.5  # deviations; less places a grid better under a strong drift, in more steps
_WALL_REACH = 5.0  # deviations; a wall further off gets no axis of its own
# A factor's least deviation, as shares of its drift's move and of its size. Less could leave a
# factor with no noise off its grid, and more blurs a kink along it.
_LEAST_OF_MOVE, _LEAST_OF_SIZE = 0.05, 1e-5
_FAST = 6.0  # the speed of mean reversion times the horizon, past which a factor gets its own axis
_LEAST_LEFT = 1e-3  # of a lognormal factor, after a dividend
_PUSHED = 1e-6  # of a factor's height over the horizon; a weaker drift does not leave a wall


class Wall(NamedTuple):
    """The lowest value of a factor. If it `is_degenerate`, the noise dies out there."""

    level: float
    kind: int
    is_degenerate: bool


class OwnAxes(NamedTuple):
    """The `factors` that have an axis of their own; and by factor, its map and its wall."""

    factors: set[int]
    sheared: list[int]  # those of them that the other factors are regressed on
    maps: list[PowerMap]
    walls: list[Wall | None]


class Spread(NamedTuple):
    """By time and axis."""

    centres: Array
    deviations: Array


class Pilot:
    """`paths` holds the states by time, path and factor."""

    def __init__(
        self, dynamics: Dynamics, maps: list[PowerMap], starts: Array, knots: Collection[float]
    ) -> None:
        """`starts` has a state for each path. The `knots` hold both ends, and each break."""
        self.maps, self._dynamics = maps, dynamics
        self._logged = Axes.unrotated([m if m.power == 1 else PowerMap() for m in maps])
        earlier = np.full(len(maps), math.inf)
        for steps in _STEPS:
            self._simulate(starts, knots, steps)
            centre, deviation = (field[-1] for field in self.spread(Axes.unrotated(maps)))
            if np.all(np.abs(centre - earlier) <= _SETTLED * deviation):
                break
            earlier = centre

    def _simulate(self, starts: Array, knots: Collection[float], steps: int) -> None:
        begin, end = min(knots), max(knots)
        crowded = begin + (end - begin) * np.linspace(0, 1, steps + 1)[:-1] ** 2
        self.times = np.union1d(crowded, [*knots])
        self._reversions = np.zeros(len(self.maps))  # each factor's speed, integrated over the time
        random, paths = np.random.default_rng(0), [self._after_drop(begin, starts.copy())]
        for t, later in pairwise(self.times.tolist()):
            moved = self._stepped(paths[-1], t, later - t, random)
            if not _checks.is_moderate(moved):
                raise ValueError(
                    f"The state passes {_checks.LARGEST:g} by t={later:g}. Rescale the model."
                )
            paths.append(self._after_drop(later, moved))
        self.paths = np.array(paths)

    def _stepped(self, x: Array, t: float, dt: float, random: np.random.Generator) -> Array:
        """An Euler step, in which each factor's own mean reversion is solved for, to be stable."""
        model, axes, middle = self._dynamics.model, self._logged, t + 0.5 * dt
        y, loadings = axes.coordinates(x), model.diffusion(middle, x)
        drift = axes.moments(x, model.drift(middle, x), loadings).drift
        offsets, excess = (v - v.mean(axis=1, keepdims=True) for v in (y, drift))
        least = np.square(_LEAST_OF_SIZE * y).sum(axis=1) + _checks.TINY
        pull = -dt * (offsets * excess).sum(axis=1) / (np.square(offsets).sum(axis=1) + least)
        pull = np.maximum(pull, _checks.TINY)[:, None]
        self._reversions += pull[:, 0]
        normals = random.standard_normal((PATHS // 2, loadings.shape[2]))
        noise = np.einsum("ndq,nq->dn", loadings, np.vstack([normals, -normals]))
        noise *= [power.slopes(row)[0] for power, row in zip(axes.maps, x.T, strict=True)]
        y -= dt * drift * np.expm1(-pull) / pull
        moved = axes.states(y + noise * np.sqrt(-dt * np.expm1(-2 * pull) / (2 * pull)))
        moved = np.maximum(moved, [m.wall if m.power else -math.inf for m in self.maps])
        if isinstance(boundary := model.boundary, Absorbing):
            moved[x[:, 0] <= boundary.level, 0] = boundary.level
        return self._dynamics.above_boundary(moved)

    def _after_drop(self, t: float, x: Array) -> Array:
        if amount := dict(self._dynamics.dividends).get(t):
            x[:, 0] = np.maximum(x[:, 0] - amount, _LEAST_LEFT * np.abs(x[:, 0]))
        return self._dynamics.above_boundary(x)

    def _coordinates(self, axes: Axes) -> Array:
        """By time, axis and path."""
        states = self.paths.reshape(-1, self.paths.shape[2])
        return axes.coordinates(states).reshape(-1, len(self.times), PATHS).swapaxes(0, 1)

    def floors(self, maps: list[PowerMap]) -> Array:
        """The least variance that each factor's coordinate is taken to have."""
        centres = self._coordinates(Axes.unrotated(maps)).mean(axis=2)
        least = _LEAST_OF_MOVE * np.ptp(centres, axis=0)
        return np.asarray(
            np.square(least + _LEAST_OF_SIZE * (np.abs(centres[0]) + (centres[0] == 0)))
        )

    def covariance(self, maps: list[PowerMap]) -> Array:
        """That of the mapped factors, on average over the time."""
        y = self._coordinates(Axes.unrotated(maps))
        y -= y.mean(axis=2, keepdims=True)
        shares = np.diff(self.times, prepend=self.times[0]) / np.ptp(self.times)
        return np.asarray(
            np.tensordot(shares, y @ y.swapaxes(1, 2), 1) / PATHS + np.diag(self.floors(maps))
        )

    def spread(self, axes: Axes) -> Spread:
        """Heavy tails widen a deviation."""
        w = self._coordinates(axes)
        centres = w.mean(axis=2)
        squares = np.square(w - centres[..., None])
        variances = np.maximum(squares.mean(axis=2), np.sqrt(np.square(squares).mean(axis=2) / 3))
        floors = np.square(np.linalg.inv(axes.matrix)) @ self.floors(list(axes.maps))
        return Spread(centres, np.sqrt(variances + floors))

    def walls(self) -> list[Wall | None]:
        """Each factor's, if paths may reach it."""
        centres, deviations = self.spread(Axes.unrotated(self.maps))
        lowest = (centres - _WALL_REACH * deviations).min(axis=0)
        walls = [self._wall(k) for k in range(len(self.maps))]
        return [
            wall if wall and low < power.coordinate(np.array(wall.level)) else None
            for wall, low, power in zip(walls, lowest, self.maps, strict=True)
        ]

    def _wall(self, factor: int) -> Wall | None:
        power, model = self.maps[factor], self._dynamics.model
        boundary = None if factor else model.boundary
        if boundary and not (power.power and boundary.level <= power.wall):
            return Wall(
                boundary.level, REFLECTING if isinstance(boundary, Reflecting) else ABSORBING, False
            )
        if not 0 < power.power < 1:
            return None
        states = self.paths[-1].copy()
        states[:, factor] = power.wall
        push = max(model.drift(t, states)[:, factor].max() for t in self.times[1:-1:4].tolist())
        height = self.paths[..., factor].max() - power.wall
        if not push * np.ptp(self.times) > _PUSHED * height:
            return Wall(power.wall, ABSORBING, True)
        if isinstance(boundary, Absorbing) and boundary.level == power.wall:
            return Wall(power.wall, ABSORBING, False)
        return Wall(power.wall, REFLECTING, True)

    def own_axes(self, wanted: Collection[int] = ()) -> OwnAxes:
        """Those `wanted`, and those of factors that have a wall or revert very quickly.

        A wall that a factor comes to rest on by itself needs none. If all but one factor have their
        own, nothing is left to rotate, so the first gets one too, on which kinks can be placed.
        """
        walls, fast = self.walls(), set(np.flatnonzero(self._reversions > _FAST).tolist())
        own = {
            k for k, w in enumerate(walls) if w and not (w.is_degenerate and w.kind == ABSORBING)
        }
        own.update(fast, wanted)
        own.update([0] * (len(own) + 1 >= len(walls)))
        # An axis that ends where the noise dies out goes by the factor itself, not by its map.
        maps = [
            PowerMap() if k in own and wall and wall.level == power.wall else power
            for k, (power, wall) in enumerate(zip(self.maps, walls, strict=True))
        ]
        # A drop or a reflection moves the first factor alone, so no other is sheared on it.
        is_reflected = walls[0] and walls[0].kind == REFLECTING and not walls[0].is_degenerate
        is_pushed = is_reflected or self._dynamics.paid_by(self.times[-1])
        return OwnAxes(own, sorted(own - fast - ({0} if is_pushed else set())), maps, walls)
