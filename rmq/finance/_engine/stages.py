"""Which intervals share a grid. Sharing saves building operators, but makes each one larger."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# In units of one multiply-add on eight columns: a matrix entry, and a stage's fixed cost.
_BUILD_COST, _STAGE_COST = 100, 400_000
_TYPICAL_LEVEL = 4


class Need(NamedTuple):
    """What one interval asks of one factor's grid at level 1, in the unit-noise coordinate."""

    low: float
    high: float
    spacing: float

    def joined(self, other: "Need") -> "Need":
        return Need(
            min(self.low, other.low), max(self.high, other.high), min(self.spacing, other.spacing)
        )


def share_grids(
    needs: Sequence[Sequence[Need]], steps: Sequence[float], alone: Sequence[bool], columns: int
) -> Iterator[slice]:
    """Runs of intervals, given each one's needs and the deviation of its step.

    The same runs serve at every level, or their errors could not be extrapolated.
    """
    passes = _TYPICAL_LEVEL * math.ceil((columns + 1) / 8)

    def cost(grid: Sequence[Need], intervals: int, step: float) -> float:
        rows = math.prod(_TYPICAL_LEVEL**0.5 * (high - low) / gap + 8 for low, high, gap in grid)
        entries = rows * (12 * step / grid[0].spacing + 8 + 96 * (len(grid) - 1))
        return entries * (intervals * passes + 2 * _BUILD_COST) + _STAGE_COST

    begin, held, widest, spent = 0, needs[0], 0.0, 0.0
    for k, (own, step) in enumerate(zip(needs, steps, strict=True)):
        joined = list(map(Need.joined, held, own))
        together, apart = cost(joined, k + 1 - begin, max(widest, step)), cost(own, 1, step)
        if k and (alone[k] or alone[k - 1] or together > spent + apart):
            yield slice(begin, k)
            begin, held, widest, spent = k, own, step, apart
        else:
            held, widest, spent = joined, max(widest, step), together
    yield slice(begin, len(steps))
