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
EARLY_EXERCISE = Expansion((1, 1.5), 2, 4)
EXERCISE_AT_A_JUMP = Expansion((0.5, 1, 1.5), 3, 5)  # as for a barrier watched at intervals


@functools.cache
def _weights(levels: tuple[int, ...], powers: tuple[float, ...]) -> Array:
    steps = levels[-1] / np.array(levels)
    system = steps ** np.array([0, *powers])[:, None]
    return np.linalg.solve(system, np.eye(len(levels))[0]).astype(np.float64)


def extrapolate(levels: tuple[int, ...], values: Array, powers: tuple[float, ...]) -> Array:
    """Remove as many of the `powers` as there are spare levels, which are the rows of `values`."""
    count = min(len(powers), len(levels) - 1) + 1
    weights = _weights(levels[-count:], powers[: count - 1])
    return (weights @ values[-count:].reshape(count, -1)).reshape(values.shape[1:])


def remaining_error(
    levels: tuple[int, ...], history: Array, expansion: Expansion, spread: float
) -> Array:
    """How far the extrapolation moved at the last level, unless that is suspiciously little.

    `history` has the value, delta and gamma of each level, and `spread` is the state's.
    """
    values = history[:, 0]
    if len(levels) == 2:
        # Two values can agree by chance, but hardly their slopes and curvatures as well.
        moves = np.abs(history[1] - history[0]) * [[2], [spread], [0.2 * spread**2]]
        return np.asarray(moves.max(axis=0))

    def move(drop: int, count: int) -> Array:
        new, old = (
            extrapolate(levels[:stop], values[:stop], expansion.powers[:count])
            for stop in (len(levels) - drop, len(levels) - drop - 1)
        )
        return np.abs(new - old)

    ratio = levels[-1] / levels[-2]
    if len(levels) > expansion.needed + 2:
        expected = move(1, expansion.needed) / ratio ** (expansion.powers[-1] + 0.5)
    else:
        expected = move(0, expansion.needed - 1) / (5 * 2 ** expansion.powers[0])
    # A small ratio of steps sees only a small part of an error that falls slowly.
    return np.asarray(
        expansion.caution * np.maximum(move(0, expansion.needed), expected) / min(ratio - 1, 1)
    )
