"""Richardson extrapolation to a zero time step, with an estimate of what it leaves."""

import functools
from typing import NamedTuple

import numpy as np

from rmq._types import Array


class Expansion(NamedTuple):
    """The powers of the time step in the error, and how many must go before it can be judged."""

    powers: tuple[float, ...]
    needed: int
    least_levels: int
    caution: float = 1.0


SMOOTH = Expansion((2, 3), 1, 2)
HARD_WALL = Expansion((1, 1.5), 1, 3, caution=2.0)
EARLY_EXERCISE = Expansion((1, 1.5), 2, 3)
EXERCISE_AT_A_JUMP = Expansion((0.5, 1, 1.5), 3, 5)  # as for a barrier watched at intervals


@functools.cache
def _weights(powers: tuple[float, ...]) -> Array:
    steps = 2.0 ** np.arange(len(powers), -1, -1)
    system = steps ** np.array([0, *powers])[:, None]
    return np.linalg.solve(system, np.eye(len(steps))[0]).astype(np.float64)


def extrapolate(values: Array, powers: tuple[float, ...]) -> Array:
    """Remove as many `powers` as the rows allow. Each row has half the step of the one before."""
    weights = _weights(powers[: len(values) - 1])
    return (weights @ values[-len(weights) :].reshape(len(weights), -1)).reshape(values.shape[1:])


def remaining_error(history: Array, expansion: Expansion, spread: float) -> Array:
    """How far the extrapolation moved at the last level, unless that is suspiciously little.

    `history` has the value, delta and gamma of each level, and `spread` is the state's.
    """

    def move(values: Array, count: int) -> Array:
        powers = expansion.powers[:count]
        return np.abs(extrapolate(values, powers) - extrapolate(values[:-1], powers))

    values, needed = history[:, 0], expansion.needed
    if len(values) < needed + 2:
        # Values can agree by chance, but hardly their slopes and curvatures as well.
        moves = move(history, needed - 1) * [[2], [spread], [0.2 * spread**2]]
        return np.asarray(moves.max(axis=0))
    if len(values) > needed + 2:
        expected = move(values[:-1], needed) / 2 ** (expansion.powers[-1] + 0.5)
    else:
        expected = move(values, needed - 1) / (5 * 2 ** expansion.powers[0])
    return np.asarray(expansion.caution * np.maximum(move(values, needed), expected))
