"""The edges of one claim's exercise region, read off a fine rollback."""

import numpy as np

from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.transitions import MeshInduction
from rmq._induction.conditions import Observer
from rmq._induction.grid import Grid
from rmq._types import Array, Mask
from rmq.finance._engine.group import Group
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.planning import Method, Plan
from rmq.finance._engine.refinement import LEVELS
from rmq.finance._terms import Anytime

_LEVEL = 96  # at most; it places an edge to about a thousandth of a deviation
_TIMES = 256  # about as many are kept for an American
_TIE = 1e-10  # of the payoff; a smaller gain from exercise is rounding


def exercise_edges(dynamics: Dynamics, legs: Legs) -> dict[float, Array]:
    (bundle,), found = legs.bundles, {}
    group, level = _checked_group(dynamics, legs)
    dividends, payoffs = dynamics.paid_by(bundle.maturity), bundle.payoffs()
    conditions, width, _ = bundle.columns(dividends)
    runs = [stretch.run(level) for stretch in group.sweeps[0].stretches]

    def before_exercise(t: float, grid: Grid, values: Array) -> None:
        payoff, held = payoffs.at_nodes(grid)[:, 0, -1], values[:, 0]
        gains = payoff - held[:, -1] + (held[:, -2] if width > 1 else 0)  # with all rights left
        found[t] = _crossings(grid.first, gains, (gains > _TIE * payoff) & (payoff > 0))

    def after_exercise(t: float, grid: Grid, values: Array) -> None:
        grid = grid.before or grid
        payoff = payoffs.at_nodes(grid).ravel()
        found[t] = _pasted_edges(grid.first, values.ravel() - payoff, payoff)

    if isinstance(bundle.terms, Anytime):
        stride = max(sum(len(run.times) - 1 for run in runs) // _TIMES, 1)
        runs = [part for run in runs for part in run.cut(range(0, len(run.times), stride))]
        conditions.append(Observer({*dividends, *(run.times[-1] for run in runs)}, after_exercise))
    else:
        conditions.insert(0, Observer(bundle.terms.all_dates, before_exercise))
    MeshInduction(group.chain(level), conditions).values(runs, width)
    return found


def _checked_group(dynamics: Dynamics, legs: Legs) -> tuple[Group, int]:
    """The claim's mesh and its finest level, under a timeline that holds there."""

    def finest(plan: Plan) -> tuple[Group, int]:
        (group,) = plan.groups
        return group, max((m for m in LEVELS if m <= _LEVEL and group.allows(m)), default=LEVELS[0])

    plan = Plan(dynamics, Timeline.guessed(dynamics, legs.horizon), legs, Method())
    group, level = finest(plan)
    if group.confirms(plan.timeline, states := group.states(level), level):
        return group, level
    timeline = plan.timeline.without_shortcuts(dynamics, states)
    return finest(Plan(dynamics, timeline, legs, Method()))


def _crossings(x: Array, gains: Array, is_taken: Mask) -> Array:
    """Where the gain from exercise passes through zero."""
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
