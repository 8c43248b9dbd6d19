"""The edges of one claim's exercise region, read off a fine backward sweep."""

import numpy as np

from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import times_of
from rmq._induction.extrapolation import LEVELS
from rmq._types import Array, Mask
from rmq.finance._engine.backward import BackwardSweep, Induction
from rmq.finance._engine.claims import Legs, Style
from rmq.finance._engine.planning import Planner
from rmq.finance._engine.setting import Setting

_LEVEL = 96  # at most; it places an edge to about a thousandth of a deviation
_TIMES = 256  # about as many are kept for an American
_TIE = 1e-10  # of the payoff; a smaller gain from exercise is rounding


def exercise_edges(setting: Setting, legs: Legs) -> dict[float, Array]:
    dynamics, terms = setting.dynamics(), legs.bundles[0].terms
    with np.errstate(all="ignore"):
        (group,) = Planner(dynamics, Timeline.of(dynamics, terms.dates[-1]), legs).groups()
        level = max((m for m in LEVELS if m <= _LEVEL and group.allows(m)), default=LEVELS[0])
        chain, sweep = group.chain(level), group.sweeps[0]
        assert isinstance(sweep, BackwardSweep)
        induction, found = Induction(chain, sweep.columns, sweep.dividends), {}
        stride = max(level * sum(s.steps for part in sweep.stretches for s in part) // _TIMES, 1)

        def note_american(t: float, before: bool = False) -> None:
            assert induction.obstacle is not None
            x, payoff = chain.grid(t, before).first, induction.obstacle[:, 0, 0]
            found[t] = _pasted_edges(x, induction.values[:, 0, 0] - payoff, payoff)

        for t, stretches in zip(sweep.dates[::-1], [*sweep.stretches[::-1], []], strict=True):
            if terms.style is Style.BERMUDAN and t in terms.dates:
                grid, values = chain.grid(t), induction.values[:, 0]
                payoff = sweep.columns.obstacle(grid)[:, 0, -1]
                gains = payoff - values[:, -1] + (values[:, -2] if sweep.columns.has_rights else 0)
                found[t] = _crossings(grid.first, gains, (gains > _TIE * payoff) & (payoff > 0))
            induction.act(t)
            if terms.style is Style.AMERICAN and t in sweep.dividends:
                note_american(t, True)
            for stretch in stretches:
                times = times_of(stretch, level)
                for first in range(0, len(times) - 1, stride):
                    part = times[first : first + stride + 1]
                    induction.roll(stretch, part)
                    if terms.style is Style.AMERICAN:
                        note_american(float(part[-1]))
    return found


def _crossings(x: Array, gains: Array, is_taken: Mask) -> Array:
    k = np.flatnonzero(np.diff(is_taken[1:-1])) + 1  # an end's own value says little
    shares = np.nan_to_num(gains[k] / (gains[k] - gains[k + 1])).clip(0, 1)
    return np.asarray(x[k] + shares * (x[k + 1] - x[k]))


def _pasted_edges(x: Array, premiums: Array, payoff: Array) -> Array:
    """The premium over the payoff grows as the square of the distance, so its root is straight."""
    is_taken, roots = (premiums <= 0) & (payoff > 0), np.sqrt(premiums.clip(0))
    k = np.flatnonzero(np.diff(is_taken[2:-2])) + 2
    last, away = np.where(is_taken[k], k, k + 1), np.where(is_taken[k], 1, -1)
    near, far = last + away, last + 2 * away
    edges = x[near] - roots[near] * (x[far] - x[near]) / (roots[far] - roots[near])
    # At a kink or a jump of the payoff the premium is no parabola, and the edge is the node.
    is_pasted = np.abs(edges - x[last]) <= np.abs(x[near] - x[last])
    return np.asarray(np.where(is_pasted, edges, x[last]))
