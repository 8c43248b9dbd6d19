"""Claims with no time left."""

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._induction.error_control import DELTA, GAMMA, ROWS, VALUE
from rmq._induction.grid import Grid, dropped
from rmq._induction.rollback import applied
from rmq._types import Array
from rmq.finance._engine.legs import Legs

_BUMP = 1e-5  # of the start, for a payoff's own slopes
_OFFSETS = np.arange(-2.0, 3.0)
_KINK = 10  # times the curvature beside the start, at which that on it is a kink's


def expired(legs: Legs, dynamics: Dynamics) -> Array:
    """Each claim's results, or 0 if it has time left. A kink gets the mean of its two slopes."""
    results, x0 = np.zeros((ROWS, legs.count)), dynamics.x0
    for bundle in (bundle for bundle in legs.bundles if not bundle.maturity):
        bump, dividends = _BUMP * (abs(x0.flat[0]) or 1), dynamics.paid_by(0.0)
        states = x0 + np.outer(bump * _OFFSETS, np.eye(x0.size)[0]).reshape(-1, *x0.shape)
        grid = Grid(dropped(dividends[0], 0.0, states), Grid(states)) if dividends else Grid(states)
        conditions, width, places = bundle.columns(dividends)
        values = applied(conditions, 0.0, grid, np.zeros((*grid.shape, width)))[:, 0, places]
        slopes = np.diff(values, axis=0) / bump
        _, turn, _ = turns = np.diff(slopes, axis=0)
        is_smooth = (bundle.linear is None) & (np.ptp(turns, axis=0) * _KINK <= abs(turn))
        results[VALUE, bundle.members] = values[_OFFSETS == 0]
        results[DELTA, bundle.members] = 0.5 * (slopes[0] + slopes[-1])
        results[GAMMA, bundle.members] = is_smooth * turn / bump
    return results
