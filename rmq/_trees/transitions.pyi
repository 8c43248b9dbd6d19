import numpy as np
from numpy.typing import NDArray

from rmq._core import Mixture
from rmq._types import Array, Indices

MAX_FULL_DIMENSION: int

class Line: ...

class CellLine(Line):
    def __init__(
        self, grid: Array, level: float, absorbs: bool, frame: Mixture, order: int
    ) -> None: ...

class MatchedLine(Line):
    def __init__(self, grid: Array, level: float, absorbs: bool) -> None: ...

class Rows:
    def apply(self, given: Array, back: bool) -> Array: ...
    def sparse(self, sources: Indices) -> tuple[Array, NDArray[np.int32], NDArray[np.int32]]: ...

class ScalarRows(Rows):
    def __init__(self, laws: Array, line: Line) -> None: ...

class ScalarCellRows(ScalarRows): ...

class PairRows(Rows):
    def __init__(self, laws: Array, first: Line, second: Line) -> None: ...

class GaussianPairRows(PairRows): ...
class MatchedPairRows(PairRows): ...

class ScatteredRows:
    def __init__(self, points: Array, log_volumes: Array) -> None: ...
    def standardised(self) -> Array: ...
    def sparse(
        self, means: Array, whitenings: Array, covariances: Array, skews: Array | None, reach: float
    ) -> tuple[Array, Indices, Indices]: ...

def draw(
    probabilities: Array,
    columns: Indices,
    starts: Indices,
    row_of: Indices,
    states: Indices,
    uniforms: Array,
    moved: Indices,
) -> None: ...
def write_points(
    states: Indices, points: Array, offsets: Indices, paths: Array, time: int
) -> None: ...
