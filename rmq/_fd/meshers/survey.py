"""One factor's coefficients from its start outward, up to any wall."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import Dynamics, states_of
from rmq._dynamics.model import Absorbing
from rmq._fd.stepping import count_inside
from rmq._induction.kinks import ABSORBING, OPEN, REFLECTING
from rmq._types import Array

_RATIO = 1 / 6  # in logarithm, between surveyed states; less places nodes better, and is slower
_AWAY = np.exp(
    np.concatenate(
        [np.arange(-16, -7, 3 * _RATIO), np.arange(-7, 8, _RATIO), np.arange(8, 75, 4 * _RATIO)]
    )
)
_NEARER = np.exp(-np.concatenate([np.arange(0.7, 8, _RATIO), np.arange(8, 70, 4 * _RATIO)]))
_TOWARD = np.concatenate([[1], 1 - _AWAY[_AWAY < 0.45], _NEARER, [0]])  # shares of the way left
_FROM_START = np.append(0, _AWAY)
_BEYOND = _AWAY[_AWAY > 1e-3]
_WALL_ROUNDS, _WALL_POINTS = 9, np.linspace(0, 1, 65)  # they place a wall to rounding
_WALL_ROUNDING = 1e-13  # of a wall's place; nearer states could not be told from it
# A factor that moves less than this share of its size gets a mesh this wide. Less would round away
# its Greeks, and more blurs a kink at the start.
_STILL = 1e-5
_VANISHING = 1e-5  # of the variance nearby; less at a wall is none
_USUAL, FAR_OUT = 5, 2.5  # of the other factor's values; the rest lie this many deviations out
_EXPLOSIVE = 100  # growth of the relative variance, by which infinity is a few deviations away

# At increasing states: the outward drift, the usual variance, a high one, and whether the
# diffusion has kept its sign since the state before.
_Sampler = Callable[[Array], Array]


class Side(NamedTuple):
    """`table` has rows of states, the outward drift, the usual variance and a high one."""

    table: Array
    end: int
    is_degenerate: bool = False  # the noise dies out at the end
    is_infinite: bool = False  # the end stands for infinity, which paths come near
    leaks: bool = False  # paths cross the end, to where the model is not defined


def survey(
    dynamics: Dynamics,
    factor: int,
    samples: list[tuple[float, float]],
    horizon: float,
    others: Array | None = None,
) -> tuple[Side, Side]:
    """The sides below and above the start.

    `others` are values of any other factor: its start alone, or five usual ones and two far out.
    """
    start = dynamics.start[factor]
    boundary = None if factor else dynamics.boundary

    def sample(direction: int, x: Array) -> Array:
        return _averaged(dynamics, factor, x, others, samples, horizon, direction)

    drift, variance = sample(0, np.array([start]))[:2, 0].tolist()
    if not math.isfinite(drift + variance):
        lines = [np.array([value]) for value in dynamics.start]
        for t, _ in samples:
            dynamics.fields(t, states_of(lines))  # raises, and names the coefficient
    move = max(math.sqrt(variance * horizon), abs(drift) * horizon)
    size = max(abs(start), move) or 1.0
    floor = (_STILL * size) ** 2 / horizon if move < _STILL * size else 0.0
    sides = []
    for direction in (-1, 1):
        level = boundary.level if boundary and direction < 0 else None
        x = _outward_states(start, size, direction, level)
        side = _side(partial(sample, direction), x, floor, level is not None, horizon)
        if level is not None and side.table[0, -1] == level:
            end = ABSORBING if isinstance(boundary, Absorbing) else REFLECTING
            side = side._replace(end=end, leaks=False)
        sides.append(side)
    return sides[0], sides[1]


def _outward_states(start: float, size: float, direction: int, level: float | None) -> Array:
    """Geometric from the start, and toward a boundary or zero, where models often end."""
    if level is None and direction * start >= 0:
        return np.asarray(start + direction * size * _FROM_START)
    x = _toward(start, level or 0.0)
    if abs(start - x[-1]) < _WALL_ROUNDING * size and level is None:
        return np.append(x[[0, -1]], direction * size * _AWAY)
    if abs(start - x[-1]) > size:  # a far boundary says nothing of the scale near the start
        near = start + direction * size * _AWAY
        x = np.unique(np.append(x, near[near > x[-1]]))[::-1]
    return x if level is not None else np.concatenate([x, direction * size * _BEYOND])


def _toward(start: float, wall: float) -> Array:
    x = wall + (start - wall) * _TOWARD
    x[0] = start
    if wall == 0 and start:
        return np.asarray(x)
    x = x[(np.abs(x - wall) > _WALL_ROUNDING * abs(wall)) & (np.diff(x, prepend=math.nan) != 0)]
    return np.append(x if len(x) or start == wall else start, wall)


def _side(sample: _Sampler, x: Array, floor: float, is_declared: bool, horizon: float) -> Side:
    found = sample(x)
    count = count_inside(found, floor > 0)
    if count == len(x) and not is_declared:
        table = _table(x, found, floor)
        relative = table[2] / np.maximum(x * x, x[0] * x[0])
        is_infinite = bool(relative[-1] > _EXPLOSIVE * relative.min())
        return Side(table, REFLECTING if is_infinite else OPEN, False, is_infinite)
    if count < len(x) and (x[count] == 0 or (count == len(x) - 1 and is_declared)):
        x, found = x[: count + 1], found[:, : count + 1]
    elif count < len(x) and x[count - 1] == 0:
        x, found = x[:count], found[:, :count]
    elif count < len(x):
        x = _toward(float(x[0]), _wall(sample, x[count - 1], x[count], floor))
        found = sample(x)
    table = _table(x, found, floor)
    if len(x) > 1:
        table = table[:, : max(len(x) - 1, 2)].copy()  # the wall's own coefficients may be infinite
        table[0, -1], table[1:, -1] = x[-1], table[1:, len(x) - 2]
    drift, variance = table[1:3, -1].tolist()
    is_degenerate = not variance > _VANISHING * table[2].max() or len(x) == 1
    if is_degenerate and len(x) > 1 and not floor:
        table[2:, -1] = 0
    leaks = not is_degenerate or drift * horizon > _VANISHING * abs(x[-1] - x[0])
    return Side(table, REFLECTING, bool(is_degenerate and len(x) > 1), False, leaks)


def _table(x: Array, found: Array, floor: float) -> Array:
    table = np.empty((4, len(x)))
    table[0], table[1], table[2:] = x, found[0], np.maximum(found[1:3], floor)
    return table


def _wall(sample: _Sampler, inside: float, outside: float, floor: float) -> float:
    for _ in range(_WALL_ROUNDS):
        x = inside + (outside - inside) * _WALL_POINTS
        count = min(count_inside(sample(x), floor > 0), len(x) - 1)
        inside, outside = x[count - 1 : count + 1]
    return float(inside)


def _averaged(
    dynamics: Dynamics,
    factor: int,
    x: Array,
    others: Array | None,
    samples: list[tuple[float, float]],
    horizon: float,
    direction: int,
) -> Array:
    """A `_Sampler`'s rows. Variances are averaged over time, and the drift is the most outward."""
    rows = np.zeros((4, len(x)))
    outward, undefined = [], np.zeros(len(x))
    for t, weight in samples:
        if others is None:
            drift, sigma = dynamics.sample(t, x)
            variance = high = sigma * sigma
            turns = sigma[1:] * sigma[:-1]
        else:
            drift, variance, high, turns = _across(dynamics, factor, t, x, others, horizon)
        outward.append(direction * drift if direction else np.abs(drift))
        if len(samples) == 1:
            rows[0], rows[1], rows[2], rows[3, 1:] = outward[0], variance, high, turns
            return rows
        undefined += np.isnan(high)
        rows[1] += weight * np.fmax(variance, 0)
        rows[2] += weight * np.fmax(high, 0)
        rows[3, 1:] += np.where(np.isnan(turns), 0, turns)
    rows[0] = np.fmax.reduce(outward)
    rows[2, undefined == len(samples)] = math.nan
    return rows


def _across(
    dynamics: Dynamics, factor: int, t: float, x: Array, others: Array, horizon: float
) -> tuple[Array, Array, Array, Array]:
    states = states_of([x, others])
    drifts, loadings = dynamics.sample(t, states[:, ::-1].copy() if factor else states)
    drifts, loadings = drifts[:, factor].reshape(len(x), -1).T, loadings[:, factor].T
    loadings = np.ascontiguousarray(loadings.reshape(-1, len(x), len(others)).swapaxes(1, 2))
    variances, usual = np.einsum("qon,qon->on", loadings, loadings), slice(_USUAL)
    turns = np.einsum("qon,qon->n", loadings[:, usual, 1:], loadings[:, usual, :-1])
    # A drift that the other factor moves spreads this one, as noise would.
    spread = np.square(np.ptp(drifts, axis=0) / (2 * FAR_OUT)) * horizon / 3
    variance = np.square(np.sqrt(variances[usual]).mean(axis=0))
    high = np.fmax.reduce(variances, axis=0)
    spread[np.isnan(spread)] = 0
    return drifts[usual].mean(axis=0), variance + spread, np.maximum(high, variance) + spread, turns
