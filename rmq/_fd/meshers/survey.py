"""One factor's coefficients from its start outward, up to any wall.

A wall is where paths stop or turn back: the model's boundary, a state at which the noise dies out,
or the edge of the states at which the model is defined.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rmq._dynamics.fields import states_of
from rmq._dynamics.model import Absorbing
from rmq._dynamics.time.timeline import Sample
from rmq._fd.meshers.frames import Frame
from rmq._fd.stepping import count_inside
from rmq._induction.kinks import ABSORBING, OPEN, REFLECTING
from rmq._types import Array, Indices

# Surveyed states are geometric in their distance from the start, and from any wall.
_RATIO = 1 / 6  # in logarithm, between them; less places nodes better, and is slower
_AWAY = np.exp(
    np.concatenate(
        [np.arange(-22, -7, 3 * _RATIO), np.arange(-7, 8, _RATIO), np.arange(8, 75, 4 * _RATIO)]
    )
)
_NEARER = np.exp(-np.concatenate([np.arange(0.7, 8, _RATIO), np.arange(8, 70, 4 * _RATIO)]))
_TOWARD = np.concatenate([[1], 1 - _AWAY[_AWAY < 0.45], _NEARER, [0]])  # shares of the way left
_FROM_START = np.append(0, _AWAY)
_BEYOND = _AWAY[_AWAY > 1e-3]  # past zero, which has been approached closely already
_WALL_ROUNDS, _WALL_POINTS = 9, np.linspace(0, 1, 65)  # they place a wall to rounding
_WALL_ROUNDING = 1e-13  # of a wall's place; nearer states could not be told from it
# A factor that moves less than this share of its size gets a mesh this wide. Less would round away
# its Greeks, and more blurs a kink at the start.
_STILL = 1e-5
_VANISHING = 1e-5  # of the variance nearby; less at a wall is none
FAR_OUT = 2.5  # deviations, at which the other factor counts as extreme
_EXPLOSIVE = 100  # growth of the relative variance, by which infinity is a few deviations away


class Profile(NamedTuple):
    """A factor's coefficients at states that run from its start outward, over all times."""

    states: Array
    drift: Array  # away from the start, at the time when that is strongest
    variance: Array  # the usual one, which sets the spacing
    high_variance: Array  # which sets how far paths get
    sign_kept: Array  # negative where the diffusion has changed sign since the state before

    def take(self, places: slice | Indices) -> Profile:
        return Profile(*[field[places] for field in self])

    def count_inside(self, floor: float) -> int:
        return count_inside(self.drift, self.high_variance, self.sign_kept, floor)

    def at_least(self, floor: float) -> Profile:
        if not floor:
            return self
        variance, high = np.maximum(self.variance, floor), np.maximum(self.high_variance, floor)
        return Profile(self.states, self.drift, variance, high, self.sign_kept)


class Side(NamedTuple):
    """The states on one side of the start, and the kind of end that they have."""

    profile: Profile
    end: int
    is_degenerate: bool = False  # the noise dies out at the end
    is_infinite: bool = False  # the end stands for infinity, which paths come near
    leaks: bool = False  # paths cross the end, to where the model is not defined


class Others(NamedTuple):
    """Values of the other factor, across which one is surveyed."""

    usual: list[float]
    extreme: list[float]


def survey(
    frame: Frame, factor: int, samples: Sequence[Sample], horizon: float, others: Others | None
) -> tuple[Side, Side]:
    """The sides below and above the start."""
    start, boundary = frame.dynamics.start[factor], None if factor else frame.boundary
    profile = partial(_over_time, frame, factor, others, samples, horizon)
    here = profile(0, np.array([start]))
    drift, variance = here.drift.item(), here.variance.item()
    if not math.isfinite(drift + variance):
        for t, _ in samples:
            frame.fields(t, frame.dynamics.x0[None])  # raises, and names the coefficient
    move = max(math.sqrt(variance * horizon), abs(drift) * horizon)
    size = max(abs(start), move) or 1.0
    floor = (_STILL * size) ** 2 / horizon if move < _STILL * size else 0.0
    sides = []
    for direction in (-1, 1):
        level = boundary.level if boundary and direction < 0 else None
        x = _outward_states(start, size, direction, level)
        side = _side(partial(profile, direction), x, floor, level, horizon)
        if side.profile.states[-1] == level:
            end = ABSORBING if isinstance(boundary, Absorbing) else REFLECTING
            side = side._replace(end=end, leaks=False)
        sides.append(side)
    return sides[0], sides[1]


def _outward_states(start: float, size: float, direction: int, level: float | None) -> Array:
    """Geometric from the start, and toward a boundary or zero, where models often end."""
    if level is None and direction * start >= 0:
        return np.asarray(start + direction * size * _FROM_START)
    if level is not None and start - level > size:
        return _up_to(start - size * _FROM_START, level)
    x = _toward(start, level or 0.0)
    if abs(start - x[-1]) < _WALL_ROUNDING * size and level is None:
        return np.append(x[[0, -1]], direction * size * _AWAY)
    return x if level is not None else np.concatenate([x, direction * size * _BEYOND])


def _up_to(x: Array, wall: float) -> Array:
    """The states `x` for half of the way, since a far wall says nothing of the start's scale."""
    start = float(x[0])
    toward, half = _toward(start, wall), 0.5 * abs(wall - start)
    return np.append(x[np.abs(x - start) <= half], toward[np.abs(toward - start) > half])


def _toward(start: float, wall: float) -> Array:
    x = wall + (start - wall) * _TOWARD
    x[0] = start
    if wall == 0 and start:
        return np.asarray(x)
    x = x[(np.abs(x - wall) > _WALL_ROUNDING * abs(wall)) & (np.diff(x, prepend=math.nan) != 0)]
    return np.append(x if len(x) or start == wall else start, wall)


def _side(
    profile: Callable[[Array], Profile], x: Array, floor: float, level: float | None, horizon: float
) -> Side:
    """Cut the states `x` at the first wall. They end on `level`, if the model declares one."""
    found = profile(x)
    count = found.count_inside(floor)
    if count == len(x) and level is None:
        found = found.at_least(floor)
        relative = found.variance / np.maximum(x * x, x[0] * x[0])
        is_infinite = bool(relative[-1] > _EXPLOSIVE * relative.min())
        return Side(found, REFLECTING if is_infinite else OPEN, is_infinite=is_infinite)
    if count < len(x) and x[count] in (0, level):
        found = found.take(slice(count + 1))
    elif count < len(x) and x[count - 1] == 0:
        found = found.take(slice(count))
    elif count < len(x):
        found = profile(_up_to(x, _wall(profile, x[count - 1], x[count], floor)))
    return _ending_on_wall(found, floor, horizon)


def _ending_on_wall(found: Profile, floor: float, horizon: float) -> Side:
    """The wall's own coefficients may be infinite, so it gets those of the state before it."""
    wall, count = found.states[-1], len(found.states)
    if count > 1:
        places = np.arange(max(count - 1, 2))
        places[-1] = count - 2
        found = found.take(places)
        found.states[-1] = wall
    found = found.at_least(floor)
    is_degenerate = not found.variance[-1] > _VANISHING * found.variance.max() or count == 1
    if is_degenerate and count > 1 and not floor:
        found.variance[-1] = found.high_variance[-1] = 0
    is_pushed = found.drift[-1] * horizon > _VANISHING * abs(wall - found.states[0])
    return Side(
        found, REFLECTING, is_degenerate and count > 1, leaks=not is_degenerate or is_pushed
    )


def _wall(
    profile: Callable[[Array], Profile], inside: float, outside: float, floor: float
) -> float:
    for _ in range(_WALL_ROUNDS):
        x = inside + (outside - inside) * _WALL_POINTS
        count = min(profile(x).count_inside(floor), len(x) - 1)
        inside, outside = x[count - 1 : count + 1]
    # Where the noise is just 0, the wall is that very state, on which a barrier may lie too.
    return float(outside if profile(np.array([outside])).high_variance.item() == 0 else inside)


def _over_time(
    frame: Frame,
    factor: int,
    others: Others | None,
    samples: Sequence[Sample],
    horizon: float,
    direction: int,
    x: Array,
) -> Profile:
    """The drift is taken along `direction`, or if that is 0, by its size."""
    found = [_at_time(frame, factor, others, horizon, t, x) for t, _ in samples]
    for _, drift, *_ in found:
        drift *= direction or np.sign(drift)
    if len(found) == 1:
        return found[0]
    _, drifts, variances, highs, signs = map(np.array, zip(*found, strict=True))
    weights, drift = np.array([weight for _, weight in samples]), np.fmax.reduce(drifts)
    mean, peak = weights @ np.fmax(highs, 0), np.fmax.reduce(highs)
    # A path gets furthest against a strong drift while the noise is at its peak.
    against = np.fmin(np.square(np.minimum(drift, 0)) * horizon / mean, 1)
    high = mean + against * (peak - mean)
    return Profile(x, drift, weights @ np.fmax(variances, 0), high, np.nansum(signs, axis=0))


def _at_time(
    frame: Frame, factor: int, others: Others | None, horizon: float, t: float, x: Array
) -> Profile:
    sign_kept = np.zeros(len(x))
    if others is None:
        drift, sigma = frame.sample(t, x)
        variance = sigma * sigma
        np.multiply(sigma[1:], sigma[:-1], out=sign_kept[1:])
        return Profile(x, drift, variance, variance, sign_kept)
    across, usual = np.array(others.usual + others.extreme), slice(len(others.usual))
    points, mean = states_of([x, across]), np.full(len(others.usual), 1 / len(others.usual))
    drifts, loadings = frame.sample(t, points[:, ::-1].copy() if factor else points)
    drifts, loadings = drifts[:, factor].reshape(len(x), -1).T.copy(), loadings[:, factor].T
    # By Brownian motion q, value o of the other factor, and state n.
    loadings = np.ascontiguousarray(loadings.reshape(-1, len(x), len(across)).swapaxes(1, 2))
    variances = np.einsum("qon,qon->on", loadings, loadings)
    sign_kept[1:] = np.einsum("qon,qon->n", loadings[:, usual, 1:], loadings[:, usual, :-1])
    # A drift that the other factor moves spreads this one, as noise would.
    spread = np.square(drifts.max(axis=0) - drifts.min(axis=0)) * (horizon / 12 / FAR_OUT**2)
    spread[np.isnan(spread)] = 0
    variance = np.square(mean @ np.sqrt(variances[usual]))
    high = np.maximum(np.fmax.reduce(variances, axis=0), variance)
    return Profile(x, mean @ drifts[usual], variance + spread, high + spread, sign_kept)
