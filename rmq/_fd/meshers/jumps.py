"""The states at which a model's coefficients jump.

Where such a jump falls within its cell would change from level to level, and leave an error of
first order that the levels cannot measure. With a node just beside it on each side, each of the two
has only its own side's coefficients, and the error is of second order again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rmq._dynamics.curve import Curve
from rmq._dynamics.fields import Dynamics, as_fields, states_of
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.meshers.spacing import Spacing
from rmq._fd.stepping import uneven_cells
from rmq._types import Array

_BESIDE = (
    1e-3  # of a searched cell; nearer nodes make the steps stiffer, and further ones less exact
)
_SHARES = np.linspace(0, 1, 33)  # each round of the search cuts a cell at these
_ROUNDS = 3  # which leave a bracket well inside _BESIDE
_LASTING = 0.5  # the share of a change that must outlast a round, to be a jump
_MOST = 32  # jumps; a coefficient with more, such as a fine staircase, is left to the levels
_TIMES = 24  # at most, at which the coefficients are read


def may_jump(dynamics: Dynamics, timeline: Timeline, spacing: Spacing) -> bool:
    """False if the survey has seen all that there is to see, and it is smooth."""
    rate = dynamics.discounting.rate
    if not timeline.is_steady or dynamics.x0.ndim or (callable(rate) and type(rate) is not Curve):
        return True
    profiles = (side.profile for side in spacing.sides)
    return any(uneven_cells(p.states, field) for p in profiles for field in (p.drift, p.variance))


def beside_jumps(
    dynamics: Dynamics, timeline: Timeline, horizon: float, factor: int, x: Array
) -> list[float]:
    """Two states for each jump among one factor's states `x`, with any other at its start."""
    samples = timeline.samples(horizon, 1)
    times = [t for t, _ in samples[:: -(-len(samples) // _TIMES)]]
    read = partial(_coefficients, dynamics, times, factor)
    cells = sorted({cell for field in read(x) for cell in uneven_cells(x, field)})
    if not cells:
        return []
    left, right = x[cells], x[1:][cells]
    places, is_jump = _narrowed(read, left, right)
    margins = _BESIDE * (right - left)[is_jump]
    pairs = np.append(places[is_jump] - margins, places[is_jump] + margins)
    return list(pairs.tolist()) if len(margins) <= _MOST else []


def _narrowed(read: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, Array]:
    """The steepest place in each bracket, and whether the change there is a jump."""
    rows, is_jump, before = np.arange(len(left)), np.ones(len(left), dtype=bool), 0 * left
    for _ in range(_ROUNDS):
        x = left[:, None] + (right - left)[:, None] * _SHARES
        values = read(x.ravel()).reshape(-1, *x.shape)
        changes = np.diff(values)
        changes = np.abs(changes - np.median(changes, axis=2, keepdims=True))
        changes = np.nansum(changes / np.abs(values).max(axis=2, keepdims=True), axis=0)
        steepest = changes.argmax(axis=1)
        change = changes[rows, steepest]
        is_jump &= (change > _LASTING * before) & (change > _BESIDE * _LASTING)
        left, right, before = x[rows, steepest], x[rows, steepest + 1], change
        if not is_jump.any():
            break
    return right, is_jump


def _coefficients(dynamics: Dynamics, times: Sequence[float], factor: int, x: Array) -> Array:
    """A row for each field at each time."""
    lines = [np.array([value]) for value in dynamics.start]
    lines[factor] = x
    states, rates = states_of(lines), dynamics.discounting.unchecked_rates
    return np.concatenate([as_fields(*dynamics.sample(t, states), rates(t, states)) for t in times])
