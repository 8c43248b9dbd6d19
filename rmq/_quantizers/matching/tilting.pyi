from rmq._types import Array, Indices

MAX_FULL_DIMENSION: int

class Tilting:
    def __init__(self, points: Array, log_volumes: Array) -> None: ...
    def rows(
        self,
        means: Array,
        whitenings: Array,
        covariances: Array,
        skews: Array | None,
        squared_reach: float,
    ) -> tuple[Array, Indices, Indices]: ...
