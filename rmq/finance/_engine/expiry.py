"""Claims with no time left."""

import numpy as np

from rmq._types import Array
from rmq.finance._engine.claims import Claim, Legs, Style, payoff_values, rule_values
from rmq.finance._engine.setting import Setting
from rmq.finance._payoffs import built_in

_BUMP = 1e-5  # of the start, for a payoff's own slopes
_OFFSETS = np.arange(-2.0, 3.0)
_KINK = 10  # times the curvature beside the start, at which that on it is a kink's


def expired(legs: Legs, setting: Setting) -> Array:
    """Rows of each claim's value and Greeks; 0 for those that have time left."""
    results = np.zeros((4, len(legs.owners)))
    for bundle in (bundle for bundle in legs.bundles if not bundle.maturity):
        for k, function in zip(bundle.members.tolist(), bundle.functions, strict=True):
            results[:, k] = _at_expiry(Claim(bundle.terms, function), setting)
    return results


def _at_expiry(claim: Claim, setting: Setting) -> Array:
    """The value and its Greeks. A kink or a jump gets the mean of the slopes beside it."""
    bump = _BUMP * (abs(setting.x0.flat[0]) or 1)
    states = setting.x0 + np.multiply.outer(bump * _OFFSETS, np.eye(setting.x0.size)[0]).reshape(
        -1, *setting.x0.shape
    )
    dropped = states.copy()
    for _, amount in (pair for pair in setting.dividends if not pair[0]):
        first = dropped.reshape(len(states), -1)[:, 0]
        first[:] = np.maximum(first - amount, 0)
    if claim.terms.style is Style.STRUCTURED:
        values = rule_values(claim.function, 0.0, dropped, np.zeros(len(states)))
    else:
        values = payoff_values(claim.function, dropped) * (not claim.terms.knocks_in)
        if claim.terms.style is Style.AMERICAN and not claim.terms.knocks_in:
            values = np.maximum(values, payoff_values(claim.function, states))
        values = values if claim.terms.style is Style.EUROPEAN else values.clip(0)
    slopes = np.diff(values) / bump
    turns = np.diff(slopes)
    is_smooth = not built_in(type(claim.function)) and np.ptp(turns) * _KINK <= abs(turns[1])
    return np.array([values[2], 0.5 * (slopes[0] + slopes[-1]), is_smooth * turns[1] / bump, 0.0])
