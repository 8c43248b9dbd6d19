from rmq._types import Array

class Factor:
    def __init__(
        self, points: Array, stencils: Array | None, lower: float = ..., absorbs: bool = False
    ) -> None: ...

def joint_rows(
    pairs: Array, first: Factor, second: Factor, weights: Array | None = None
) -> Array: ...
