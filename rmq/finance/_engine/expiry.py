"""Claims with no time left."""

from itertools import combinations

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._induction.grid import Grid, dropped
from rmq._induction.rollback import applied
from rmq._types import Array
from rmq.finance._engine.claims import Bundle
from rmq.finance._engine.greeks import as_rows, row_count
from rmq.finance._engine.legs import Legs

_BUMP = 1e-5  # of the start, for a payoff's own slopes
_OFFSETS = np.arange(-2.0, 3.0)
_KINK = 10  # times the curvature beside the start, at which that on it is a kink's


def expired(legs: Legs, dynamics: Dynamics) -> Array:
    """Each claim's results, or 0 if it has time left. A kink gets the mean of its two slopes."""
    x0 = dynamics.x0.reshape(-1)
    results = np.zeros((row_count(len(x0)), legs.count))
    for bundle in (bundle for bundle in legs.bundles if not bundle.maturity):
        bumps = _BUMP * (np.abs(x0) + (x0 == 0))
        moves = np.diag(bumps)
        values, rises, turns = map(
            np.array, zip(*(_along(bundle, dynamics, m) for m in moves), strict=True)
        )
        gammas = np.einsum("ac,ab->cab", turns, np.eye(len(x0)))
        for a, b in combinations(range(len(x0)), 2):
            together, apart = (
                _along(bundle, dynamics, moves[a] + s * moves[b])[2] for s in (1, -1)
            )
            gammas[:, a, b] = gammas[:, b, a] = (together - apart) / 4
        found = values[0], rises.T / bumps, gammas / np.outer(bumps, bumps), 0 * values[0]
        results[:, bundle.members] = as_rows(*found)
    return results


def _along(bundle: Bundle, dynamics: Dynamics, move: Array) -> tuple[Array, Array, Array]:
    """The values at the start, and their first and second differences over a move."""
    x0, dividends = dynamics.x0, dynamics.paid_by(0.0)
    states = x0 + np.outer(_OFFSETS, move).reshape(-1, *x0.shape)
    grid = Grid(dropped(dividends[0], 0.0, states), Grid(states)) if dividends else Grid(states)
    conditions, width, places = bundle.columns(dividends)
    values = applied(conditions, 0.0, grid, np.zeros((*grid.shape, width)))[:, 0, places]
    rises = np.diff(values, axis=0)
    _, turn, _ = turns = np.diff(rises, axis=0)
    is_smooth = (bundle.linear is None) & (np.ptp(turns, axis=0) * _KINK <= abs(turn))
    return values[len(values) // 2], 0.5 * (rises[0] + rises[-1]), is_smooth * turn
