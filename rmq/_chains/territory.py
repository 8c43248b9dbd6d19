"""Where a model goes before a horizon, and when its coefficients change."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmq._chains.averaging import AveragedFactor
from rmq._chains.chain import Nodes
from rmq._chains.coordinate import Coordinate, Factor
from rmq._chains.dynamics import Dynamics
from rmq._chains.pilot import Pilot
from rmq._chains.time_breaks import find_breaks
from rmq._operators import End
from rmq._trees.product_step import product_states
from rmq._types import Array


class Territory:
    """`pilots` has one per factor, or none if nothing is random."""

    def __init__(self, dynamics: Dynamics, horizon: float, barriers: tuple[float, float]) -> None:
        self._dynamics, self._horizon, self._barriers = dynamics, horizon, barriers
        self.x0 = dynamics.x0.reshape(-1).tolist()
        self.breaks = np.empty(0)
        self.pilots: list[Pilot] = []
        self._coordinate: Coordinate | None = None
        if horizon == 0:
            return
        if not dynamics.ignores_time:
            self.breaks = find_breaks(self._probe, horizon)
        if len(self.x0) == 1:
            self._coordinate = self._survey(dynamics.scalar, 0, dynamics.ignores_time)
            if not self._coordinate.is_deterministic:
                self.pilots = [Pilot(self._coordinate, horizon, self.breaks)]
        else:
            first = self._averaged_pilot(0, self._averaged_pilot(1, None))
            self.pilots = [first, self._averaged_pilot(1, first)]
            self._coordinate = self.pilots[0].coordinate

    @property
    def stiffness(self) -> float:
        return max((pilot.coordinate.stiffness for pilot in self.pilots), default=16.0)

    @property
    def has_hard_wall(self) -> bool:
        """Whether paths meet a boundary while still diffusing, which lowers a step's order."""
        return any(
            pilot.coordinate.walls[0].end in (End.ABSORBING, End.REFLECTING)
            for pilot in self.pilots
        )

    def typical_states(self) -> Array:
        """States that the model visits."""
        if not self.pilots:
            return self._dynamics.x0[None]
        middles = (pilot.marginals[-1][0] for pilot in self.pilots)
        return product_states([x[len(x) // 3 : len(x) - len(x) // 3] for x in middles])

    def tilts(self, sizes: Callable[[Array], Array]) -> Array:
        """How fast the rows of `sizes(states)` grow into each tail of each factor.

        What matters to a payoff that grows at rate g lies g deviations squared further out.
        """
        tilts = np.zeros((len(self.pilots), 2))
        middle = self.typical_states()[:1]
        for factor, pilot in enumerate(self.pilots):
            centre, below, above = pilot.spread(pilot.times[-1:])
            deviations = np.concatenate([below, above])
            states = np.repeat(middle, 4, axis=0)
            far = centre + np.outer(deviations, [3.5, 5.5]).ravel() * [-1, -1, 1, 1]
            states.reshape(4, -1)[:, factor] = pilot.coordinate.state(far)
            logs = np.log(sizes(states))
            tilts[factor] = (
                np.clip(0.5 * (logs[:, 1::2] - logs[:, ::2]).max(axis=0), 0, 8) / deviations
            )
        return tilts

    def start(self, state: Array, dt: float) -> Nodes:
        """The start between two neighbours in the first factor, which give delta and gamma."""
        x0, *others = state.reshape(-1, 1)
        gap = 1e-5 * (abs(x0) or np.ones(1))
        if self.pilots and dt:
            # Only true noise smooths the values between nodes.
            coordinate = self.pilots[0].coordinate
            share = 0.03 + np.interp(x0[0], coordinate.x, coordinate.artificial) ** 2
            gap = self.pilots[0].gap(x0, share * math.sqrt(dt))
        gap = np.minimum(gap, 0.25 * (self._barriers[1] - self._barriers[0]))
        lower, upper = self._barriers
        if self._coordinate is not None:
            lower = max(lower, self._coordinate.limits[0])
            upper = min(upper, self._coordinate.limits[1])
        offsets = (
            [2, 0, 1] if x0 - gap <= lower else [-2, 0, -1] if x0 + gap >= upper else [-1, 0, 1]
        )
        return Nodes(product_states([x0 + gap * offsets, *others]))

    def _probe(self, t: float) -> Array:
        dynamics = self._dynamics
        x = np.array(
            [dynamics.x0, 1.1 * dynamics.x0 + 1e-3 * (dynamics.x0 == 0), 0.9 * dynamics.x0]
        )
        model = dynamics.model
        parts = model.unchecked_drift(t, x), model.unchecked_diffusion(t, x)
        return np.concatenate([*parts, dynamics.discounting.rates(t, x[:1])], axis=None)

    def _survey(self, factor: Factor, index: int, is_steady: bool) -> Coordinate:
        parts = 1 if is_steady else 6
        edges = sorted(
            [*(self._horizon * k / parts for k in range(parts + 1)), *self.breaks.tolist()]
        )
        times = [0.5 * (early + late) for early, late in pairwise(edges)]
        boundary = None if index else self._dynamics.model.boundary
        return Coordinate(factor, self.x0[index], self._horizon, times, boundary, len(self.x0) > 1)

    def _averaged_pilot(self, index: int, other: Pilot | None) -> Pilot:
        factor = AveragedFactor(self._dynamics, index, other)
        return Pilot(self._survey(factor, index, False), self._horizon, self.breaks)
