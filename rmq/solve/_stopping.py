"""Optimal stopping."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmq._trees.result import Result
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient, Mask
from rmq.solve._calls import Function
from rmq.solve._problem import Problem

_TIE = 1e-10  # of the reward; a smaller gain from stopping is rounding, and would speckle the mask


@dataclass(frozen=True, eq=False)
class Stopping(Result):
    """What `stopping` returns."""

    value: float
    dates: Array
    times: Array
    grids: tuple[Array, ...]
    values: tuple[Array, ...]
    stops: tuple[Mask, ...]
    edges: tuple[Array, ...] | None

    def __repr__(self) -> str:
        return (
            f"<Stopping: value {self.value:.6g}, {len(self.dates)} dates from "
            f"t={self.dates[0]:g} to {self.dates[-1]:g}>"
        )


def stopping(
    tree: QuantizationTree,
    reward: Coefficient,
    *,
    dates: ArrayLike | None = None,
    rate: float | Coefficient = 0,
    order: int | None = None,
) -> Stopping:
    """Stop once, at the best date, and earn ``reward(t, x)``. One must stop by the last date.

    Parameters
    ----------
    tree : QuantizationTree
    reward : callable
        -inf forbids stopping there.
    dates : array_like, optional
        Increasing times of the tree; by default all of them.
    rate : float or callable
        The discount rate, or ``rate(t, x)``.
    order : {0, 2}, optional
        As for ``conditional_expectation``; by default the highest that the tree has.

    Returns
    -------
    result
        ``value`` is averaged over the first grid. For each step k up to the last date,
        ``values[k]`` and the mask ``stops[k]`` lie on ``grids[k]``, at ``times[k]``. With one
        factor, ``edges[k]`` holds the states at which the mask changes, placed between the points,
        and a tie does as the nearest point that is none. With more, ``edges`` is None, and a tie
        goes on.
    """
    problem, earned = Problem(tree, dates, order, rate), Function("reward", "(t, x)", reward, True)
    is_date = set(problem.dated.tolist())
    found: list[tuple[Array, Mask, Array]] = []

    def decide(k: int, holding: Array) -> Array:
        x, held = problem.grids[k], holding[:, 0]
        values, stops, edges = held, np.zeros(len(x), dtype=bool), np.empty(0)
        if k in is_date:
            now = earned.on_grid(float(problem.times[k]), x)
            values = np.maximum(now, held)
            with np.errstate(invalid="ignore"):  # where both are forbidden
                gains = now - held
            stops = gains > _TIE * np.abs(now)
            if found and problem.order and found[-1][0].min() >= 0:
                stops &= now > 0  # signed weights can dip below 0, and true ones cannot
            if x[0].size == 1:
                stops = _with_ties(x.ravel(), np.abs(gains) <= _TIE * np.abs(now), stops, now)
                edges = _edges(x.ravel(), gains, stops)
        found.append((values, stops, edges))
        return values[:, None]

    problem.roll_back(np.full((len(problem.grids[problem.last]), 1), -np.inf), decide)
    values, stops, edges = zip(*found[::-1], strict=True)
    value, span = problem.start_value(values[0]), slice(problem.last + 1)
    if value == -np.inf:
        raise ValueError(
            f"reward forbids stopping at x={problem.grids[problem.last][values[-1].argmin()]} on "
            f"the last date, t={problem.times[problem.last]:g}, and a path can get there with no "
            "chance to stop before. Give it a finite reward."
        )
    return Stopping(
        value,
        problem.times[problem.dated],
        problem.times[span],
        problem.grids[span],
        values,
        stops,
        edges if problem.grids[0][0].size == 1 else None,
    )


def _with_ties(x: Array, is_tie: Mask, stops: Mask, rewards: Array) -> Mask:
    """A tie does as the nearest point that is none, so that it makes no edge of its own."""
    clear = np.flatnonzero(~is_tie)
    if len(clear) in (0, len(x)):
        return stops
    clear = clear[np.argsort(x[clear])]
    return (np.interp(x, x[clear], stops[clear]) > 0.5) & (rewards > -np.inf)


def _edges(x: Array, gains: Array, stops: Mask) -> Array:
    """Where the gain from stopping, which is smooth across the edge, passes through zero."""
    order = np.argsort(x)
    changes = np.flatnonzero(np.diff(stops[order]))
    left, right = order[changes], order[changes + 1]
    with np.errstate(all="ignore"):
        shares = gains[left] / (gains[left] - gains[right])
    shares = np.where(np.isfinite(gains[left]) & np.isfinite(gains[right]), shares.clip(0, 1), 0.5)
    return np.asarray(x[left] + np.nan_to_num(shares, nan=0.5) * (x[right] - x[left]))
