"""The nodes that a mesh needs where a model's coefficients jump, or change steeply.

Where a jump falls within its cell would change from level to level, and leave an error of
first order that the levels cannot measure. With a node just beside it on each side, each of the two
has only its own side's coefficients, and the error is of second order again. A narrow bump
gets nodes too, or the first levels could all step over it, and agree.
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
from rmq._types import Array, Indices, Mask

# How much of a coefficient a cell must add to a smooth curve to be searched for a jump, and to
# get nodes anyway. Less finds smaller features, and costs more for smooth models.
_UNEVEN, _STEEP = 5e-3, 0.02
_BESIDE = 1e-3  # of a searched cell; nearer nodes make steps stiffer, and further ones less exact
_SHARES = np.linspace(0, 1, 33)  # each round of the search cuts a cell at these
_ROUNDS = 3  # which leave a bracket well inside _BESIDE
_LASTING = 0.5  # the share of a change that must outlast a round, to be a jump
_MOST = 64  # nodes; a coefficient that needs more, such as a staircase, is left to the levels
_TIMES = 24  # at most, at which the coefficients are read


def may_be_rough(dynamics: Dynamics, timeline: Timeline, spacing: Spacing) -> bool:
    """False if the survey has seen all that there is to see, and it is smooth."""
    rate = dynamics.discounting.rate
    if timeline.scanned or (callable(rate) and type(rate) is not Curve):
        return True
    profiles = (side.profile for side in spacing.sides)
    return any(
        uneven_cells(p.states, f, _UNEVEN, 0) for p in profiles for f in (p.drift, p.variance)
    )


def needed_nodes(
    dynamics: Dynamics, timeline: Timeline, horizon: float, factor: int, x: Array
) -> list[float]:
    """Searches the cells between one factor's states `x`, with any other factor at its start."""
    samples = timeline.samples(horizon, 1)
    times = [t for t, _ in samples[:: -(-len(samples) // _TIMES)]]
    read = partial(_coefficients, dynamics, times, factor)
    fields = read(x)
    uneven = {k for field in fields for k in uneven_cells(x, field, _UNEVEN, 0)}
    if not uneven:
        return []
    cells: Indices = np.array(sorted(uneven), dtype=np.intp)
    places, is_jump = _narrowed(read, x[cells], x[cells + 1])
    places, jumps = places[is_jump], cells[is_jump]
    margins = _BESIDE * np.diff(x)[jumps]
    steep = {k for f in fields for k in uneven_cells(x, f, _STEEP, np.median(np.abs(f)))}
    steep -= {k + offset for k in jumps.tolist() for offset in (-1, 0, 1)}
    nodes = [*(places - margins), *(places + margins), *x[[*{*steep, *(k + 1 for k in steep)}]]]
    return [*map(float, nodes)] if len(nodes) <= _MOST else []


def _narrowed(read: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, Mask]:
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
        is_jump &= (change > _LASTING * before) & (change > _UNEVEN * _LASTING)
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
