from collections.abc import Sequence
from typing import Any

from rmq._types import Array

class Line:
    def __init__(self, x: Array, ends: tuple[int, ...], outflow: float, direction: int) -> None: ...
    def generator(self, fields: Array) -> Array: ...
    def roll(
        self,
        values: Array,
        generators: Array,
        times: Array,
        middle: float,
        half_span: float,
        obstacle: Array | None = None,
        side: int = 0,
        earlier_obstacle: Array | None = None,
        end_values: Array | None = None,
    ) -> None: ...

class Plane:
    def __init__(
        self,
        x: Array,
        y: Array,
        ends: tuple[int, ...],
        outflow: float,
        direction: int,
        theta: float,
    ) -> None: ...
    def generator(self, fields: Array) -> Array: ...
    def roll(
        self,
        values: Array,
        generators: Array,
        times: Array,
        middle: float,
        half_span: float,
        obstacle: Array | None = None,
        sources: Array | None = None,
    ) -> None: ...

class Readout:
    def __init__(
        self,
        axes: Sequence[Any],
        fields: Sequence[float],
        slope: float,
        curvature: float,
        twist: float,
    ) -> None: ...
    def as_columns(self, rows: range) -> Array: ...
    def read(self, values: Array, obstacle: Array | None) -> tuple[Array, Array]: ...

def step_times(
    start: float, end: float, origin: float, steps: int, taper: tuple[float, ...]
) -> Array: ...
def outward_spacing(
    x: Array,
    drifts: Array,
    variances: Array,
    high_variances: Array,
    tilt: float,
    horizon: float,
    core_time: float,
    first_layer: float,
    last_layer: float,
    farthest: float,
) -> tuple[Array, Array, float]: ...
def count_inside(drift: Array, variance: Array, sign_kept: Array, floor: float) -> int: ...
def uneven_cells(x: Array, values: Array, share: float, floor: float) -> list[int]: ...
def interpolated(points: list[float], xs: Array, ys: Array) -> list[float]: ...
def coarse_cells(
    states: Array, lengths: Array, fixed: list[float], cell: float
) -> tuple[Array, Array, Array]: ...
def subdivided(nodes: Array, bends: Array, parts: int) -> Array: ...
