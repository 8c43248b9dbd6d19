"""The operator of one step of one factor."""

import math

import numpy as np

from rmq._trees.product_step import product_states
from rmq._types import Array
from rmq.finance._engine.chain import Nodes
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.operators import End, Operator, integrate_steps, step_moments
from rmq.finance._engine.pilot import Pilot, parabolas


class OneFactorSteps:
    """Remembers the last step, which serves again for as long as nothing changes."""

    def __init__(self, dynamics: Dynamics, pilots: list[Pilot]) -> None:
        self.dynamics, self.pilots = dynamics, pilots
        self._last: tuple[Nodes, Nodes, float, tuple[Operator, ...]] | None = None
        self._stencils: dict[tuple[int, Nodes], Array] = {}

    def operators(self, t: float, dt: float, source: Nodes, target: Nodes) -> tuple[Operator, ...]:
        """The step of length `dt` whose middle is at time `t`."""
        last = self._last
        is_repeat = (
            last is not None and last[:2] == (source, target) and abs(last[2] - dt) < 1e-11 * dt
        )
        if last is None or not (is_repeat and self.dynamics.ignores_time):
            last = self._last = source, target, dt, self._build(t, dt, source, target)
        return last[3]

    def _stencil(self, factor: int, nodes: Nodes, dt: float) -> Array:
        """As wide as the grid's gaps, so a kink in a coefficient is neither missed nor a spike."""
        if (factor, nodes) not in self._stencils:
            pilot = self.pilots[factor]
            if nodes.axes:
                x = nodes.axes[factor].nodes
                gaps = x[1:] - x[:-1]
                gap = np.concatenate([gaps[:1], np.minimum(gaps[1:], gaps[:-1]), gaps[-1:]])
            else:
                x = nodes.states[:1, 1] if factor else nodes.line
                gap = pilot.gap(x, 0.3 * math.sqrt(dt))
            if len(self._stencils) > 8:
                self._stencils.clear()
            self._stencils[factor, nodes] = pilot.domain.stencil(x, gap)
        return self._stencils[factor, nodes]

    def _build(self, t: float, dt: float, source: Nodes, target: Nodes) -> tuple[Operator, ...]:
        stencil = self._stencil(0, source, dt)
        terms = parabolas(stencil, np.array(self.dynamics.scalar(t, stencil.ravel())))
        return (self._along_first(t, dt, terms, source.line, target, []),)

    def _along_first(
        self, t: float, dt: float, terms: Array, x: Array, target: Nodes, others: list[Array]
    ) -> Operator:
        """Move the first factor from `x` to the target's grid, on each line of `others`."""
        axis, lines = target.axes[0], len(others[0]) if others else 1
        moments, sources = step_moments(terms, dt), np.tile(x, lines) if others else x
        wall = self.pilots[0].domain.walls[0]
        if wall.end == End.ABSORBING:
            moments[:, sources == wall.position] = 0
        # Half the discount at each end keeps the second order when the rate moves with the state.
        factors = [
            self.dynamics.discounting.factors(t, 0.5 * dt, product_states([points, *others]))
            for points in (x, axis.nodes)
        ]
        return integrate_steps(sources, moments, axis, *(f.reshape(lines, -1) for f in factors))
