"""Richardson's extrapolation over the levels, and an estimate of its error."""

import numpy as np

from rmq._types import Array

# Cells and steps both shrink as 1 / level. Near levels waste little when one is just too coarse.
LEVELS = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024]
LEAST_LEVELS = 4  # for an estimate
# The estimate is the largest of these multiples of: the extrapolated value's last move; the move
# before, in case the last is small by chance; and the last extrapolation over the level, which is
# the size of what depends on where kinks fall. Larger ones miss less often, and refine further.
_LAST_MOVE, _EARLIER_MOVE, _ERRATIC = 1.3, 0.5, 0.4
# Of the move to each level after the first, what is still to come if the error is of second order.
_TO_COME = 1 / (np.square(np.divide(LEVELS[1:], LEVELS[:-1])) - 1)


def extrapolated(depth: int, results: Array) -> Array:
    """For each pair of the tables of results, which end at `depth`, remove the second order."""
    shares = _TO_COME[depth + 1 - len(results) : depth, None, None]
    return np.asarray(results[1:] + shares * (results[1:] - results[:-1]))


def estimate(depth: int, results: Array) -> tuple[Array, Array]:
    """From the tables of results of the `LEAST_LEVELS` levels that end at `depth`."""
    values = extrapolated(depth, results)
    best, moves = values[-1], np.abs(values[1:] - values[:-1])
    errors = np.maximum(_LAST_MOVE * moves[1], _EARLIER_MOVE * moves[0])
    return best, np.maximum(errors, _ERRATIC / LEVELS[depth] * np.abs(best - results[-1]))
