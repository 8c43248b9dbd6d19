"""Where a model goes before a horizon, and when its coefficients change."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from rmq._trees.product_step import product_states
from rmq._types import Array
from rmq.finance._engine.averaging import AveragedFactor
from rmq.finance._engine.chain import Nodes
from rmq.finance._engine.coordinate import Coordinate
from rmq.finance._engine.domain import Domain, Factor
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.operators import End
from rmq.finance._engine.pilot import Pilot
from rmq.finance._engine.time_breaks import find_breaks, jumps_at


class Territory:
    """`pilots` has one per factor, or none if nothing is random."""

    def __init__(self, dynamics: Dynamics, horizon: float, barriers: tuple[float, float]) -> None:
        self._dynamics, self._horizon, self._barriers = dynamics, horizon, barriers
        self.x0 = dynamics.x0.reshape(-1).tolist()
        self.breaks = np.empty(0)
        self.pilots: list[Pilot] = []
        self._domain: Domain | None = None
        if horizon == 0:
            return
        if not dynamics.ignores_time:
            self._probed = self._probed_states()
            self.breaks = find_breaks(partial(dynamics.probe, self._probed), horizon)
        if len(self.x0) == 1:
            self._domain = self._survey(dynamics.scalar, 0, dynamics.ignores_time)
            if not self._domain.is_deterministic:
                self.pilots = [self._pilot(self._domain)]
        else:
            first = self._averaged_pilot(0, self._averaged_pilot(1, None))
            self.pilots = [first, self._averaged_pilot(1, first)]
            self._domain = self.pilots[0].domain

    @property
    def stiffness(self) -> float:
        return max((pilot.coordinate.stiffness for pilot in self.pilots), default=16.0)

    @property
    def has_hard_wall(self) -> bool:
        """Whether paths meet a boundary while still diffusing, which lowers a step's order."""
        return any(
            pilot.domain.walls[0].end in (End.ABSORBING, End.REFLECTING) for pilot in self.pilots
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
            far = centre + np.outer(deviations, [4.0, 7.0]).ravel() * [-1, -1, 1, 1]
            states.reshape(4, -1)[:, factor] = pilot.coordinate.state(far)
            logs = np.log(sizes(states))
            tilts[factor] = (
                np.clip((logs[:, 1::2] - logs[:, ::2]).max(axis=0) / 3, 0, 8) / deviations
            )
        return tilts

    def start(self, state: Array, dt: float) -> Nodes:
        """The start, second among neighbours in the first factor, which give delta and gamma."""
        x0, *others = state.reshape(-1, 1)
        gap = 1e-5 * (abs(x0) or np.ones(1))
        if self.pilots and dt:
            # Narrower gaps would magnify what a kink in a coefficient does to one step.
            coordinate = self.pilots[0].coordinate
            share = 0.25 + coordinate.artificial(x0)[0] ** 2
            gap = self.pilots[0].gap(
                x0, share * min(math.sqrt(dt), self.pilots[0].spread(np.array([dt]))[1][0])
            )
        lower, upper = self._barriers
        if self._domain is not None and self._domain.limits[0] < self._domain.limits[1]:
            lower = max(lower, self._domain.limits[0])
            upper = min(upper, self._domain.limits[1])
        room = min(x0[0] - lower, upper - x0[0])
        if room > 0.1 * gap[0]:
            offsets = min(gap[0], 0.3 * room) * np.array([-1, 0, 1, -2, 2])
        else:
            inward = 1 if room == x0[0] - lower else -1
            offsets = inward * min(0.2 * gap[0], 0.1 * (upper - lower)) * np.array([1, 0, 2, 3, 4])
        return Nodes(product_states([x0 + offsets, *others]))

    def suits(self, dynamics: Dynamics) -> bool:
        """Whether other dynamics have noise, a boundary and jumps in time where these do."""
        is_still = not self.pilots or any(pilot.domain.is_deterministic for pilot in self.pilots)
        if is_still or dynamics.model.boundary != self._dynamics.model.boundary:
            return self._horizon == 0
        if not len(self.breaks):
            return True
        own, other = (
            jumps_at(partial(d.probe, self._probed), self.breaks, self._horizon)
            for d in (self._dynamics, dynamics)
        )
        return not np.any((own > 1e-2) & (other < 1e-3 * own))

    def _probed_states(self) -> Array:
        """States about the start, out to a few deviations."""
        x0, model = self._dynamics.x0, self._dynamics.model
        sigmas = [model.unchecked_diffusion(s * self._horizon, x0[None]) for s in (0.1, 0.5, 0.9)]
        noise = np.nan_to_num(np.abs(np.reshape(sigmas, (3, x0.size, -1))).max(axis=(0, 2)))
        travel = (math.sqrt(self._horizon) * noise + 0.01 * np.abs(x0)).reshape(x0.shape)
        moves = np.multiply.outer([0, -0.5, 0.5, -1.2, 1.2, -2.5, 2.5], travel)
        # A positive state may have to stay so, and one of these two ladders lets it.
        states = np.concatenate(
            [x0 + moves, x0 * np.exp(np.clip(moves[1:] / (np.abs(x0) + 1e-300), -5, 5))]
        )
        if model.boundary is not None:
            states = states[states.reshape(len(states), -1)[:, 0] >= model.boundary.level]
        return states

    def _survey(self, factor: Factor, index: int, is_steady: bool) -> Domain:
        parts = 1 if is_steady else 6
        edges = sorted(
            [*(self._horizon * k / parts for k in range(parts + 1)), *self.breaks.tolist()]
        )
        times = [0.5 * (early + late) for early, late in pairwise(edges)]
        boundary = None if index else self._dynamics.model.boundary
        return Domain(factor, self.x0[index], self._horizon, times, boundary, len(self.x0) > 1)

    def _averaged_pilot(self, index: int, other: Pilot | None) -> Pilot:
        factor = AveragedFactor(self._dynamics, index, other)
        return self._pilot(self._survey(factor, index, False))

    def _pilot(self, domain: Domain) -> Pilot:
        return Pilot(Coordinate(domain, self._horizon), self._horizon, self.breaks)
