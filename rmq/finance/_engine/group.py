"""Sweeps on one mesh, which can be run at any level."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import SAME_TIME, Dynamics, states_of
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import Chain, Scheme, chain_on
from rmq._fd.meshers.frames import Frame
from rmq._fd.meshers.mesher import Mesher
from rmq._fd.stepping import Readout
from rmq._types import Array, Mask
from rmq.finance._engine.sweeps import Reading, Sweep, joined


class _Budget(NamedTuple):
    """Where refining stops. More meets tighter tolerances, and takes longer to give up."""

    work: float  # node steps of one column
    nodes: float


_BUDGET = {1: _Budget(4e7, 1e5), 2: _Budget(2e8, 8e5)}  # by the number of factors
_MAX_VALUES = 1e7  # nodes times columns, which are held several times over
# What a call of the model costs, and what more for each node, in steps of one node.
_CALL_WORK, _NODE_WORK = 5000, 10
_MOVING_LOOKS = 8  # times at which a moving mesh's states are taken
# A mesh is kept if a change moves or spreads a factor by under this share of the cells around x0.
_MAX_CHANGE, _CELLS_AROUND = 0.1, 3
_WALL_REACH = 8.0  # deviations; a wall further off may move unnoticed
_ON_WALL = 1e-9  # of the variance one cell in; more at a wall says that it has moved


class Group:
    """`members` are the numbers of its claims, sweep by sweep."""

    def __init__(
        self,
        frame: Frame,
        meshers: list[Mesher],
        horizon: float,
        sweeps: Sequence[Sweep],
        theta: float,
    ) -> None:
        self.frame, self.meshers, self.horizon, self.sweeps = frame, meshers, horizon, sweeps
        self.members, self._theta = np.concatenate([sweep.members for sweep in sweeps]), theta
        self._fields = self._start_fields(frame)
        stretches = max((sweep.stretches for sweep in sweeps), key=len)
        self._steps = sum(stretch.steps for stretch in stretches)
        self._calls = sum(stretch.steps for stretch in stretches if stretch.piece.degree is None)
        self._width = max(sweep.width for sweep in sweeps)

    def _start_fields(self, frame: Frame) -> list[float]:
        """Those at the start, as soon as time has begun; 0 where the model has none."""
        try:
            return list(frame.start_fields(SAME_TIME * self.horizon).ravel().tolist())
        except ValueError:
            return [0.0] * (3 * len(self.meshers))

    def allows(self, level: int) -> bool:
        budget, nodes = _BUDGET[len(self.meshers)], math.prod(m.size(level) for m in self.meshers)
        work = level * (self._steps * nodes + self._calls * (_CALL_WORK + _NODE_WORK * nodes))
        return work <= budget.work and nodes <= min(budget.nodes, _MAX_VALUES / self._width)

    def chain(self, level: int) -> Chain:
        scheme = Scheme(self.sweeps[0].direction, level / self.horizon, self._theta)
        return chain_on(self.frame, [mesher.axis(level) for mesher in self.meshers], scheme)

    def run(self, level: int, is_wanted: Mask, rows: slice) -> Reading:
        """For the members that are wanted. Other `rows` may be NaN."""
        chain, found, first = self.chain(level), [], 0
        readout = Readout(chain.axes, self._fields, *self.frame.shear)
        for sweep in self.sweeps:
            wanted = is_wanted[first : first + len(sweep.members)].nonzero()[0]
            first += len(sweep.members)
            if len(wanted):
                found.append(sweep.run(chain, level, wanted, readout, rows))
        return joined(found)

    def states(self, level: int) -> Array:
        """Those at which a level calls the model."""
        lines = [mesher.axis(level).inner for mesher in self.meshers]
        if not any(self.frame.moves):
            return self.frame.states(0.0, lines)
        times = np.linspace(0, self.horizon, _MOVING_LOOKS).tolist()
        states = np.concatenate([self.frame.states(t, lines) for t in times])
        return self.frame.dynamics.above_boundary(states)

    def confirms(self, timeline: Timeline, states: Array, level: int) -> bool:
        """Whether the timeline holds at these states, and at the times that a level uses."""
        times = np.empty(0)
        if timeline.scanned:
            runs = [s.run(level).times for sweep in self.sweeps for s in sweep.stretches]
            times = np.unique(np.concatenate([0.5 * (run[1:] + run[:-1]) for run in runs]))
        return timeline.holds(self.frame.dynamics, states, times, self.horizon)

    def under(self, dynamics: Dynamics) -> Group | None:
        """The same mesh and steps for nearby dynamics, unless the frame or the walls differ."""
        frame, group = Frame(dynamics), copy.copy(self)
        if type(self.frame) is not Frame or frame.boundary != self.frame.boundary:
            return None
        group.frame, group.meshers = frame, []
        changes = self.horizon * np.abs(np.subtract(self._start_fields(frame), self._fields))
        for k, (mesher, start) in enumerate(zip(self.meshers, dynamics.start, strict=True)):
            (shift, variance), moved = changes[2 * k : 2 * k + 2], mesher.starting_at(start)
            is_near = max(shift, variance**0.5) <= _MAX_CHANGE * np.ptp(
                mesher.around(_CELLS_AROUND)
            )
            if not (moved and is_near and self._keeps_walls(frame, k)):
                return None
            group.meshers.append(moved)
        return group

    def _keeps_walls(self, frame: Frame, factor: int) -> bool:
        """Whether the noise still dies out just where the mesh ends."""
        mesher = self.meshers[factor]
        for side, (end, next_to) in zip(mesher.sides, ((0, 1), (-1, -2)), strict=True):
            wall = mesher.nodes[end]
            is_declared = frame.boundary is not None and wall == frame.boundary.level
            if side.is_degenerate and abs(mesher.deviations[end]) < _WALL_REACH and not is_declared:
                lines = [np.array([value]) for value in frame.dynamics.start]
                shares = np.array([0, 1, _ON_WALL**0.5])
                lines[factor] = wall + (mesher.nodes[next_to] - wall) * shares
                _, loadings = frame.sample(0.5 * self.horizon, states_of(lines))
                own = loadings.reshape(len(shares), len(lines), -1)[:, factor]
                on, inside, near = np.square(own).sum(axis=1)
                if not (on <= _ON_WALL * inside and (near > 0 or not inside)):
                    return False
        return True
