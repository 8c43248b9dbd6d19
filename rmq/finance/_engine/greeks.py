"""The rows of a table of results.

First come the value, the first factor's delta and gamma, and theta. Then come the other factors'
deltas, and then the rest of the upper triangle of the gammas.
"""

from functools import cache

import numpy as np

from rmq._induction.error_control import VALUE
from rmq._types import Array, Indices

DELTA, GAMMA, THETA, MAIN_ROWS = range(VALUE + 1, VALUE + 5)


def row_count(factors: int) -> int:
    return MAIN_ROWS + factors * (factors + 3) // 2 - 2


@cache
def delta_rows(factors: int) -> Indices:
    return np.array([DELTA, *range(MAIN_ROWS, MAIN_ROWS + factors - 1)])


@cache
def gamma_rows(factors: int) -> Indices:
    """By two factors."""
    rows, upper = np.zeros((factors, factors), dtype=np.intp), np.triu_indices(factors)
    rows[upper] = rows.T[upper] = [GAMMA, *range(MAIN_ROWS + factors - 1, row_count(factors))]
    return rows


def as_rows(values: Array, deltas: Array, gammas: Array, thetas: Array) -> Array:
    """Each argument has the claims along its first axis."""
    factors = deltas.shape[1]
    rows = np.empty((row_count(factors), len(values)))
    rows[VALUE], rows[THETA] = values, thetas
    rows[delta_rows(factors)], rows[gamma_rows(factors)] = deltas.T, gammas.T
    return rows
