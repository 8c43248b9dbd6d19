"""Richardson's extrapolation over levels, and an estimate of its error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._types import Array

# The estimate is the largest of these multiples of: the extrapolated value's last move; the move
# before, in case the last is small by chance; and the last extrapolation over the level, which is
# the size of what depends on where kinks fall. Larger ones miss less often, and refine further.
_LAST_MOVE, _EARLIER_MOVE, _ERRATIC = 1.3, 0.5, 0.4


class Estimate(NamedTuple):
    """Results, and the absolute error of each."""

    results: Array
    errors: Array


class Richardson:
    """For results whose error falls as level^-order."""

    levels_needed = 4  # they give three extrapolated values, and so two moves

    def __init__(self, order: float) -> None:
        self._order = order

    def extrapolated(self, levels: Sequence[float], results: Sequence[Array]) -> Array:
        """From the last two levels."""
        still_to_come = 1 / ((levels[-1] / levels[-2]) ** self._order - 1)
        return np.asarray(results[-1] + still_to_come * (results[-1] - results[-2]))

    def estimate(self, levels: Sequence[float], results: Sequence[Array]) -> Estimate:
        first, second, best = (self.extrapolated(levels[:k], results[:k]) for k in (2, 3, 4))
        moves = np.maximum(_LAST_MOVE * abs(best - second), _EARLIER_MOVE * abs(second - first))
        return Estimate(best, np.maximum(moves, _ERRATIC / levels[-1] * abs(best - results[-1])))
