"""The times of a scheme."""

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Array


def time_grid(horizon: float | None, steps: int | None, times: ArrayLike | None = None) -> Array:
    if times is None and horizon is not None and steps is not None:
        end = _checks.positive("horizon", horizon)
        times = np.linspace(0.0, end, _checks.integer("steps", steps, 1, _checks.MAX_STEPS) + 1)
    elif times is None or horizon is not None or steps is not None:
        raise TypeError("Give either horizon and steps, or times alone.")
    grid = _checks.increasing("times", times, least=2)
    _checks.integer("The number of steps in times", len(grid) - 1, 1, _checks.MAX_STEPS)
    return grid
