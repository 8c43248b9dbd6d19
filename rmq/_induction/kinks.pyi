from collections.abc import Callable

from rmq._types import Array, Indices

OPEN: int
REFLECTING: int
ABSORBING: int
BARRIER: int

def straight_lines(x: Array, lines: int, intercepts: Array, slopes: Array) -> Array: ...
def expected_payoffs(x: Array, ends: tuple[int, int], weights: Array, *payoffs: Array) -> Array: ...
def add_between(
    x: Array,
    ends: tuple[int, int],
    values: Array,
    gains: Array,
    lower: Array,
    upper: Array,
    least: float,
    term: float,
) -> None: ...
def interpolation(x: Array, points: Array) -> tuple[Indices, Array]: ...
def weighted_rows(nodes: Indices, weights: Array, values: Array) -> Array: ...
def project(
    x: Array,
    ends: tuple[int, int],
    holding: Array,
    function: Callable[[Array, Indices, Array], Array],
    cuts: int,
) -> tuple[Array, Array]: ...
def sharp_cells(values: Array) -> Indices: ...
