"""Sweeps on one mesh, which can be run at any level."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._fd.chain import Chain, start_fields
from rmq._fd.meshers.mesher import Mesher
from rmq._fd.stepping import Readout
from rmq._types import Array, Mask
from rmq.finance._engine.backward import BackwardSweep, SteadySweep
from rmq.finance._engine.forward import ForwardSweep

Sweep = BackwardSweep | SteadySweep | ForwardSweep

# By the number of factors, less one: the node steps of one column, and the nodes, at which refining
# stops. More meets tighter tolerances, and takes longer to give up on the impossible.
_MAX_WORK, _MAX_NODES = (4e7, 2e8), (1e5, 8e5)
_MAX_VALUES = 1e7  # nodes times columns, which are held several times over
_CALL_WORK, _NODE_WORK = 5000, 10  # node steps as long as a call of the model, and its work a node
# A mesh is kept if a change moves or spreads a factor by under this share of the cells around x0.
_MAX_CHANGE, _CELLS_AROUND = 0.1, 3
_WALL_REACH = 8.0  # deviations; a wall further off may move unnoticed
_ON_WALL = 1e-9  # of the variance one cell in; more at a wall says that it has moved


class Group:
    def __init__(
        self,
        dynamics: Dynamics,
        meshers: list[Mesher],
        horizon: float,
        sweeps: Sequence[Sweep],
    ) -> None:
        self.dynamics, self.meshers, self.horizon, self.sweeps = dynamics, meshers, horizon, sweeps
        self.is_forward, self.is_cautious = isinstance(sweeps[0], ForwardSweep), False
        self.members = np.concatenate([sweep.members for sweep in sweeps])
        self._fields = start_fields(dynamics, horizon)
        stretches = max(
            ([s for part in sweep.stretches for s in part] for sweep in sweeps), key=len
        )
        self._steps = sum(stretch.steps for stretch in stretches)
        self._calls = sum(stretch.steps for stretch in stretches if stretch.piece.degree is None)
        self._columns = max(
            1 if isinstance(sweep, ForwardSweep) else sweep.columns.count for sweep in sweeps
        )

    def allows(self, level: int) -> bool:
        kind, nodes = len(self.meshers) - 1, math.prod(m.size(level) for m in self.meshers)
        work = level * (self._steps * nodes + self._calls * (_CALL_WORK + _NODE_WORK * nodes))
        most_nodes = min(_MAX_NODES[kind], _MAX_VALUES / self._columns)
        return work <= _MAX_WORK[kind] and nodes <= most_nodes

    def chain(self, level: int) -> Chain:
        axes = [mesher.axis(level) for mesher in self.meshers]
        return Chain(self.dynamics, axes, level / self.horizon, self.is_forward, self.is_cautious)

    def run(self, level: int, is_wanted: Mask, has_greeks: bool) -> Array:
        """A sweep's rows, for the members that are wanted."""
        chain, found, first = self.chain(level), [], 0
        readout = Readout(chain.axes, self._fields)
        for sweep in self.sweeps:
            wanted = is_wanted[first : first + len(sweep.members)].nonzero()[0]
            first += len(sweep.members)
            if len(wanted):
                found.append(sweep.run(chain, level, wanted, readout, has_greeks))
        return found[0] if len(found) == 1 else np.hstack(found)

    def under(self, dynamics: Dynamics) -> Group | None:
        """The same mesh and steps for a nearby setting, unless its walls or its path differ."""
        if self.dynamics.is_moving or dynamics.boundary != self.dynamics.boundary:
            return None
        group = copy.copy(self)
        group.dynamics, group.meshers = dynamics, list(self.meshers)
        changes = np.abs(np.subtract(start_fields(dynamics, self.horizon), self._fields))
        for k, (mesher, start) in enumerate(zip(self.meshers, dynamics.start, strict=True)):
            beside, around = (
                mesher.nodes[max(mesher.spot - cells, 0) : mesher.spot + cells + 1]
                for cells in (1, _CELLS_AROUND)
            )
            shift, variance = changes[2 * k : 2 * k + 2] * self.horizon
            if max(shift, math.sqrt(variance)) > _MAX_CHANGE * np.ptp(around):
                return None
            if start != self.dynamics.start[k]:
                if len(beside) < 3 or 2 * abs(start - beside[1]) > np.diff(beside).min():
                    return None
                group.meshers[k] = moved = copy.copy(mesher)
                moved.nodes = np.where(mesher.nodes == beside[1], start, mesher.nodes)
            if not self._keeps_walls(dynamics, k):
                return None
        return group

    def _keeps_walls(self, dynamics: Dynamics, factor: int) -> bool:
        mesher = self.meshers[factor]
        for side, pair in zip(mesher.sides, ([0, 1], [-1, -2]), strict=True):
            wall = mesher.nodes[pair[0]]
            is_declared = dynamics.boundary is not None and wall == dynamics.boundary.level
            if (
                side.is_degenerate
                and abs(mesher.deviations[pair[0]]) < _WALL_REACH
                and not is_declared
            ):
                lines = [np.array([value]) for value in dynamics.start]
                next_node = mesher.nodes[pair[1]]
                lines[factor] = wall + (next_node - wall) * np.array([0, 1, _ON_WALL**0.5])
                loadings = dynamics.sample(0.5 * self.horizon, states_of(lines))[1]
                own = loadings.reshape(3, len(lines), -1)[:, factor]
                on, inside, near = np.square(own).sum(axis=1)
                if not (on <= _ON_WALL * inside and (near > 0 or not inside)):
                    return False
        return True
