"""Stretches of time between dates and breaks, and the steps that each level takes on them."""

import bisect
import math
from collections.abc import Container, Sequence
from itertools import pairwise
from typing import NamedTuple

from rmq._dynamics.fields import SAME_TIME
from rmq._dynamics.time.timeline import Piece, Timeline
from rmq._fd.stepping import step_times
from rmq._types import Array

# Steps are even in this power of the time since a rough date.
CROWDED, EVEN = 0.5, 1.0
_SHARING = 0.75  # a span between dates gets steps as this power of its share of the horizon
_ROUNDING_UP = 0.8  # a stretch whose share is this much short of a whole step gets the step
# Steps are even, and share their factors, if the time since a rough date grows by less than this.
_EVEN_RANGE = 2.1
_SINGULAR_START = 0.25  # of the first stretch, on which steps crowd toward 0 if the fields bend


class Run(NamedTuple):
    """Times to step along, within one piece of the timeline."""

    times: Array
    piece: Piece

    def cut(self, places: Sequence[int]) -> list["Run"]:
        """In parts that meet at the times in those increasing places."""
        edges = pairwise(sorted({0, *places, len(self.times) - 1}))
        return [Run(self.times[first : last + 1], self.piece) for first, last in edges]


class Stretch(NamedTuple):
    """Level 1's steps from `start` to `end`, either way. They crowd toward `origin`, unless NaN."""

    start: float
    end: float
    origin: float
    steps: int
    piece: Piece
    taper: tuple[float, ...] = ()  # the last step is cut at these shares of it from its end

    def run(self, level: int) -> Run:
        steps = self.steps * level
        return Run(step_times(self.start, self.end, self.origin, steps, self.taper), self.piece)


def backward_stretches(
    timeline: Timeline, dates: Sequence[float], steps: float, power: float
) -> list[Stretch]:
    """The way back from the last of the increasing `dates` to the first, 0, in about `steps`.

    Values are rough just before a date, so `power` may crowd the steps there.
    """
    found = []
    for earlier, later in pairwise(dates):
        budget = steps * ((later - earlier) / dates[-1]) ** _SHARING
        cuts = _cuts(timeline, earlier, later)
        has_singular_start = not earlier and timeline.pieces[0].degree is None
        if has_singular_start:
            cuts.insert(1, _SINGULAR_START * cuts[1])
        for end, start in pairwise(cuts):
            whole, before = (((later - t) / (later - earlier)) ** power for t in (end, start))
            origin = math.nan if power == EVEN else later
            origin = 0.0 if has_singular_start and not end else origin
            piece = timeline.piece_at(0.5 * (start + end))
            found.append(Stretch(start, end, origin, _whole(budget * (whole - before)), piece))
    return found[::-1]


def forward_stretches(
    timeline: Timeline, dates: Sequence[float], steps: float, restarts: Container[float]
) -> list[Stretch]:
    """The way on from 0 through the `dates`. Weights are rough just after 0 and the `restarts`."""
    found, origin = [], 0.0
    for earlier, later in pairwise(dates):
        origin = earlier if earlier in restarts else origin
        for start, end in pairwise(_cuts(timeline, earlier, later)):
            share = (math.sqrt(end - origin) - math.sqrt(start - origin)) / math.sqrt(later)
            piece = timeline.piece_at(0.5 * (start + end))
            toward = origin if end - origin > _EVEN_RANGE * (start - origin) else math.nan
            found.append(Stretch(start, end, toward, _whole(steps * share), piece))
    return found


def _cuts(timeline: Timeline, earlier: float, later: float) -> list[float]:
    margin, breaks = SAME_TIME * later, timeline.breaks
    first, last = bisect.bisect(breaks, earlier + margin), bisect.bisect(breaks, later - margin)
    return [earlier, *breaks[first:last], later]


def _whole(steps: float) -> int:
    return max(int(steps + _ROUNDING_UP), 1)
