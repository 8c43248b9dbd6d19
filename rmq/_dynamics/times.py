"""The times of a scheme."""

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Array, Indices

_SUM_ROUNDING = 1e-9  # of the horizon, as a date that is a sum of steps may be off
_MAX_MISS = 0.01  # of a step; a date that is further off is another date, whatever its precision


def time_grid(horizon: float | None, steps: int | None, times: ArrayLike | None = None) -> Array:
    if times is None and horizon is not None and steps is not None:
        end = _checks.positive("horizon", horizon)
        times = np.linspace(0.0, end, _checks.integer("steps", steps, 1, _checks.MAX_STEPS) + 1)
    elif times is None or horizon is not None or steps is not None:
        raise TypeError("Give either horizon and steps, or times alone.")
    grid = _checks.increasing("times", times, least=2)
    _checks.integer("The number of steps in times", len(grid) - 1, 1, _checks.MAX_STEPS)
    return grid


def indices_on(times: Array, name: str, dates: ArrayLike) -> Indices:
    """Where each date is among a tree's times, but for rounding."""
    wanted, gaps = np.asarray(dates, dtype=np.float64), np.diff(times)
    indices = np.searchsorted(times[:-1] + 0.5 * gaps, wanted)
    single = np.minimum(
        _checks.SINGLE_ROUNDING * np.abs(wanted), _MAX_MISS * gaps[indices.clip(max=len(gaps) - 1)]
    )
    is_off = np.abs(times[indices] - wanted) > single + _SUM_ROUNDING * (times[-1] - times[0])
    if is_off.any():
        k = is_off.argmax()
        raise ValueError(
            f"{name} has the date {wanted[k]:.9g}, which is not a time of the tree; the nearest is "
            f"{times[indices[k]]:.9g}. Build it with times= that hold every date."
        )
    return indices
