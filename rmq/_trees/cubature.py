"""Expectations on one weighted grid."""

from rmq import _checks
from rmq._types import Array, StateFunction


def cubature(f: StateFunction, grid: Array, weights: Array) -> float | Array:
    """The sum of weight * f(point). `f` is not asked about points of no weight."""
    if not weights.all():
        grid, weights = grid[weights > 0], weights[weights > 0]
    values = _checks.call_on_states("f", f, grid)
    values = _checks.one_per_state("f", values, grid, (len(grid), *values.shape[1:]))
    _checks.finite_at_states("f", values, grid)
    total = (weights @ values.reshape(len(grid), -1)).reshape(values.shape[1:])
    return total if total.ndim else float(total)
