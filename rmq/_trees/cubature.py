"""Expectations on one weighted grid."""

from rmq import _checks
from rmq._types import Array, StateFunction


def cubature(f: StateFunction, grid: Array, weights: Array) -> float | Array:
    """The sum of weight * f(point). `f` is not asked about points of no weight."""
    if not weights.all():
        grid, weights = grid[weights != 0], weights[weights != 0]
    values = values_at("f", f, grid)
    total = (weights @ values.reshape(len(grid), -1)).reshape(values.shape[1:])
    return total if total.ndim else float(total)


def values_at(name: str, f: StateFunction, states: Array) -> Array:
    """One finite value, or row of values, per state."""
    values = _checks.call_on_states(name, f, states)
    values = _checks.one_per_state(name, values, states, (len(states), *values.shape[1:]))
    return _checks.finite_at_states(name, values, states)
