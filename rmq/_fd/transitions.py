"""A mesh's steps as transitions, with the common conditions fused into the compiled loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from rmq._fd.chain import Chain, Obstacle
from rmq._fd.schemes.time_steps import Run
from rmq._induction.conditions import EarlyExercise, KnockIn, KnockOut, Observer
from rmq._induction.grid import Grid, Placement
from rmq._induction.rollback import EVERY_STEP, StepCondition, Transition, rollback
from rmq._types import Array


class MeshInduction:
    """The rollback of some conditions on one level of a mesh.

    An `EarlyExercise` becomes an obstacle in the solves. If the first factor's nodes stand still,
    they end on the barriers of a `KnockOut` that is always watched, and those of such a `KnockIn`
    are nodes. Any other condition that acts at every step makes each step a transition of its own.
    """

    def __init__(self, chain: Chain, conditions: Sequence[StepCondition]) -> None:
        self._chain, self._conditions = chain, conditions
        self._exercise: EarlyExercise | None = None
        self._inside: tuple[slice, Chain] | None = None
        self._fused: list[StepCondition] = []
        self._last_obstacle: tuple[Grid, Array] | None = None
        self.watches_steps, is_still = False, not chain.frame.moves[0]
        for condition in (c for c in conditions if c.dates is EVERY_STEP):
            if isinstance(condition, EarlyExercise):
                self._exercise = condition
                self._fused.append(condition)
            elif isinstance(condition, KnockOut) and is_still:
                self._fused.append(condition)
            else:
                self.watches_steps = True
                if isinstance(condition, KnockIn) and is_still:
                    self._inside = chain.between(condition.inside)

    def values(self, runs: Sequence[Run], columns: int, *observers: Observer) -> Array:
        """Roll back from values of 0 at the first run's start; the conditions add the payoffs."""
        t = float(runs[0].times[0])
        grid = self._chain.grid(t)
        nothing = np.zeros((*grid.shape, columns))
        conditions = [*self._conditions, *observers]
        return rollback(nothing, t, grid, self._transitions(runs, grid), conditions)

    def obstacle(self, grid: Grid) -> Array | None:
        """What exercise earns at each node, just before any dividend; None if there is none."""
        if self._exercise is None:
            return None
        grid = grid.before or grid
        if self._last_obstacle is None or self._last_obstacle[0] is not grid:
            self._last_obstacle = grid, self._exercise.payoffs.at_nodes(grid)
        return self._last_obstacle[1]

    def _transitions(self, runs: Sequence[Run], later: Grid) -> Iterator[Transition]:
        if self.watches_steps or (self._exercise and any(self._chain.frame.moves)):
            runs = [step for run in runs for step in run.cut(range(len(run.times)))]
        for run in runs:
            t = float(run.times[-1])
            grid = self._chain.grid(t)
            # Placed kinks serve a later sum against a density, but time 0's values are read.
            placed = grid if t else grid.placing(Placement.NONE)
            yield Transition(t, placed, partial(self._back, run, later, grid), self._fused)
            later = grid

    def _back(self, run: Run, later: Grid, grid: Grid, values: Array) -> Array:
        if self._exercise is None:
            self._chain.roll(values, run)
            return values
        payoffs, obstacle = self._exercise.payoffs, self.obstacle(later)
        assert obstacle is not None
        floor = Obstacle(obstacle, payoffs.region)
        if grid is not later:
            self._last_obstacle = grid, payoffs.at_nodes(grid)
            floor = Obstacle(self._last_obstacle[1], payoffs.region, obstacle)
        if values.shape[2] == payoffs.columns:
            self._chain.roll_above(values, run, floor)
            return values
        alive, dormant = (part.copy() for part in np.split(values, 2, axis=2))  # of a knock-in
        self._chain.roll_above(alive, run, floor)
        if self._inside is None:
            self._chain.roll(dormant, run)
        else:
            part, inside = self._inside
            inside.roll_to(dormant[part], run, alive[part][[0, -1]])
        return np.concatenate([alive, dormant], axis=2)
