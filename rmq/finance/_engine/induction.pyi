from rmq._types import Array
from rmq.finance._engine.operators import Axis, Operator

LANES: int

class Table:
    def __init__(self, rows: int, columns: int) -> None: ...
    @property
    def values(self) -> Array: ...
    def assign(self, values: Array) -> None: ...
    def roll_back(
        self,
        columns: int,
        operators: tuple[Operator, ...],
        count: int,
        x: Array | None = None,
        axis: Axis | None = None,
        terms: Array | None = None,
    ) -> None: ...
    def knock_out(self, x: Array, axis: Axis | None, barriers: Array) -> None: ...
