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


def extrapolated(depth: int, coarse: Array, fine: Array) -> Array:
    """Remove the error of second order from the results at `depth` and the one before."""
    return np.asarray(fine + (fine - coarse) / ((LEVELS[depth] / LEVELS[depth - 1]) ** 2 - 1))


def estimate(depth: int, results: Array) -> tuple[Array, Array]:
    """From the results of the `LEAST_LEVELS` levels that end at `depth`."""
    first, second, best = (extrapolated(depth - 2 + k, *results[k : k + 2]) for k in range(3))
    moves = np.maximum(_LAST_MOVE * np.abs(best - second), _EARLIER_MOVE * np.abs(second - first))
    return best, np.maximum(moves, _ERRATIC / LEVELS[depth] * np.abs(best - results[-1]))
