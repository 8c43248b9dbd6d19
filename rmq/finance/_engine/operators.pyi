from enum import IntEnum

from rmq._types import Array, Indices

class End(IntEnum):
    OPEN = 0
    NATURAL = 1
    REFLECTING = 2
    ABSORBING = 3
    KILLING = 4

class Axis:
    nodes: Array
    is_regular: bool
    def __init__(self, nodes: Array, lower: End = ..., upper: End = ...) -> None: ...
    @property
    def walls(self) -> list[int]: ...
    def interpolation(self, points: Array) -> tuple[Indices, Array]: ...

class Operator:
    rows: int
    width: int

def step_moments(parabolas: Array, dt: float) -> Array: ...
def step_quantiles(x: Array, moments: Array, z: float) -> Array: ...
def integrate_steps(
    x: Array, moments: Array, axis: Axis, source_factors: Array, target_factors: Array
) -> Operator: ...
def average_points(first: Axis, second: Axis, points: Array) -> Operator: ...
