"""Control of one quantity, such as a stock or a count of rights, beside the tree's state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmq import _checks
from rmq._induction.grid import Grid
from rmq._trees.result import Result
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient
from rmq.solve._calls import Function
from rmq.solve._levels import Levels
from rmq.solve._problem import Problem

_MAX_ACTIONS = 10_000
_WORKING_COPIES = 8  # of one date's values


class Policy(Sequence[Array]):
    """Each step's best actions. It keeps their numbers, in an eighth of the memory."""

    def __init__(self, actions: Array, choices: Sequence[NDArray[Any]]) -> None:
        self._actions, self._choices = np.append(np.nan, actions), choices

    def __len__(self) -> int:
        return len(self._choices)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return Policy(self._actions[1:], self._choices[k])
        return _checks.read_only(self._actions[self._choices[k]])

    def __repr__(self) -> str:
        return f"<policy at {len(self)} times>"


@dataclass(frozen=True, eq=False)
class Control(Result):
    """What `control` returns."""

    value: float
    start: float
    levels: Array
    actions: Array
    dates: Array
    times: Array
    grids: tuple[Array, ...]
    values: tuple[Array, ...]
    policy: Sequence[Array]

    def __repr__(self) -> str:
        return (
            f"<Control: value {self.value:.6g} from level {self.start:g}, {len(self.levels)} "
            f"levels, {len(self.actions)} actions, {len(self.dates)} dates>"
        )


def control(
    tree: QuantizationTree,
    reward: Callable[[float, Array, Array, float], ArrayLike],
    *,
    levels: ArrayLike,
    actions: ArrayLike,
    start: float,
    terminal: Callable[[Array, Array], ArrayLike] | None = None,
    move: Callable[[float, Array, Array, float], ArrayLike] | None = None,
    dates: ArrayLike | None = None,
    rate: float | Coefficient = 0,
    order: int | None = None,
    value_only: bool = False,
) -> Control:
    """At each date pick the best action, earn its reward, and move to another level.

    The functions get ``level`` as a column and ``action`` as a number, and return anything that
    broadcasts to (levels, points). A reward or a terminal value of -inf forbids.

    Parameters
    ----------
    tree : QuantizationTree
    reward : callable
        ``reward(t, x, level, action)``.
    levels : array_like
        Increasing. Values are linear between them, and an action that would leave their range is
        forbidden. So is one that ends between an allowed level and a forbidden one.
    actions : array_like
        Of two that tie, the first is taken.
    start : float
        The first level.
    terminal : callable, optional
        ``terminal(x, level)``, earned on the last date, after its action. By default 0.
    move : callable, optional
        ``move(t, x, level, action)``, the next level. By default ``level + action``.
    dates, rate, order
        As for `stopping`.
    value_only : bool
        Keep ``values`` and ``policy`` for the first time alone, to save memory.

    Returns
    -------
    result
        ``value`` is averaged over the first grid. For each step k up to the last date,
        ``values[k]`` and the best action ``policy[k]`` have a row for each level and a column for
        each point of ``grids[k]``. The policy is NaN where no action is allowed, or k is no date.
    """
    problem = Problem(tree, dates, order, rate)
    levels = _checks.increasing("levels", levels)
    actions = _checks.finite_array("actions", actions, 1)
    _checks.integer("The number of actions", len(actions), 1, _MAX_ACTIONS)
    start, value_only = _checks.number("start", start), _checks.flag("value_only", value_only)
    sizes = [len(levels) * len(grid) for grid in problem.grids[: problem.last + 1]]
    _checks.entries("One date's work", _WORKING_COPIES * max(sizes), "use fewer levels or points")
    _checks.entries("The moves", len(levels) * len(actions), "use fewer levels or actions")
    if not value_only:
        _checks.entries("The values", sum(sizes), "pass value_only=True, or use fewer levels")
    rules = _Rules(problem, Levels(levels, move), actions.tolist(), reward, terminal)
    first = rules.levels.locate(np.array([[start]]))
    if first.below[0, 0] == len(levels):
        raise ValueError(f"start must be from {levels[0]:g} to {levels[-1]:g}, as levels are.")
    is_date, found = set(problem.dated.tolist()), []

    def decide(k: int, grid: Grid, holding: Array) -> Array:
        values, choices = holding.T, np.broadcast_to(np.uint8(0), holding.T.shape)
        if k in is_date:
            values, choices = rules.best(k, holding)
        if k == 0 or not value_only:
            found.append((values, choices))
        return values.T

    problem.roll_back(rules.terminal_values().T, decide)
    values, choices = zip(*found[::-1], strict=True)
    value, span = problem.start_value(first.read(values[0])[0]), slice(len(values))
    if value == -np.inf:
        rules.explain_impossibility(start)
    return Control(
        value,
        start,
        levels,
        actions,
        problem.times[problem.dated],
        problem.times[span],
        tuple(problem.grids[span]),
        values,
        Policy(actions, choices),
    )


class _Rules:
    """The user's functions, checked, and the best action under them."""

    def __init__(
        self,
        problem: Problem,
        levels: Levels,
        actions: list[float],
        reward: Callable[..., object],
        terminal: Callable[..., object] | None,
    ) -> None:
        self._problem, self.levels, self._actions = problem, levels, actions
        self._reward = Function("reward", "(t, x, level, action)", reward, True)
        self._terminal = Function(
            "terminal", "(x, level)", (lambda x, level: 0) if terminal is None else terminal, True
        )

    def _at(self, k: int) -> tuple[float, Array, tuple[int, int]]:
        x = self._problem.grids[k]
        return float(self._problem.times[k]), x, (len(self.levels.column), len(x))

    def terminal_values(self) -> Array:
        t, x, shape = self._at(self._problem.last)
        return np.broadcast_to(self._terminal(t, x, shape, x, self.levels.column), shape)

    def best(self, k: int, holding: Array) -> tuple[Array, NDArray[Any]]:
        """The values, and each best action's number from 1; 0 where there is none."""
        t, x, shape = self._at(k)
        ahead = np.empty((shape[0] + 1, shape[1]))
        ahead[:-1], ahead[-1] = holding.T, -np.inf
        values = np.full(shape, -np.inf)
        choices = np.zeros(shape, np.min_scalar_type(len(self._actions)))
        for number, action in enumerate(self._actions, 1):
            tried = self.levels.after(t, x, action).read(ahead)
            tried += self._reward(t, x, shape, t, x, self.levels.column, action)
            np.maximum(choices, (tried > values) * choices.dtype.type(number), out=choices)
            np.maximum(values, tried, out=values)
        return values, choices

    def explain_impossibility(self, start: float) -> NoReturn:
        """Follow the levels that can be reached, to the date that forbids them."""
        column, first = self.levels.column, self.levels.locate(np.array([[start]]))
        reached = np.isin(np.arange(len(column)), [first.below, first.above])
        blame = "reward forbids every action", float(self._problem.times[0])
        for k in self._problem.dated.tolist():
            (t, x, shape), ahead = self._at(k), np.zeros(len(column) + 1, dtype=bool)
            is_free = np.zeros(shape, dtype=bool)
            for action in self._actions:
                target = self.levels.after(t, x, action)
                reward = self._reward(t, x, shape, t, x, column, action)
                allowed = np.broadcast_to(reached[:, None] & (reward > -np.inf), shape)
                allowed = allowed & (target.below < len(column))
                is_free |= allowed
                for rows in (target.below, target.above):
                    ahead[np.broadcast_to(rows, shape)[allowed]] = True
            if not is_free[reached].all():
                blame = "reward or the range of levels forbids every action", t
            if not ahead.any():
                self._refuse(start, *blame, column[reached])
            reached = ahead[:-1]
        if np.isneginf(self.terminal_values()[reached]).any():
            blame = "terminal forbids the end", t
        self._refuse(start, *blame, column[reached])

    def _refuse(self, start: float, cause: str, t: float, reached: Array) -> NoReturn:
        raise ValueError(
            f"The constraints cannot be met from start={start:g}: at t={t:g}, {cause} on a path "
            f"that no policy avoids. The levels within reach are {reached.min():g} to "
            f"{reached.max():g}. Loosen the constraints, or add the levels and actions they need."
        )
