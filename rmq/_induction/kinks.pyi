from collections.abc import Callable

from rmq._types import Array, Indices

OPEN: int
REFLECTING: int
ABSORBING: int
BARRIER: int

def straight_lines(x: Array, lines: int, pieces: Array) -> Array: ...
def expected_pieces(x: Array, ends: tuple[int, int], weights: Array, pieces: Array) -> Array: ...
def add_between(
    x: Array,
    ends: tuple[int, int],
    values: Array,
    gains: Array,
    lower: Array,
    upper: Array,
    is_optional: bool,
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
