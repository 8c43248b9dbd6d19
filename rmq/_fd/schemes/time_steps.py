"""Stretches of time between dates and breaks, and the steps that level 1 takes on each."""

import bisect
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from rmq._dynamics.time.timeline import SAME_TIME, Piece, Timeline

_ROUNDING_UP = 0.8  # a stretch that wants this much less than a whole number of steps gets it
# Steps are even, and share their factors, if the time since a rough date grows by less than this.
_EVEN_RANGE = 2.1
_SINGULAR_START = 0.25  # of the first stretch, on which steps crowd toward 0 if the fields bend


class Stretch(NamedTuple):
    """Steps from `start` to `end`, either way, that crowd toward `origin` unless it is NaN."""

    start: float
    end: float
    origin: float
    steps: int
    piece: Piece


def backward_stretches(
    timeline: Timeline, dates: Sequence[float], steps: float, is_crowded: bool
) -> list[list[Stretch]]:
    """For each of the increasing `dates` after the first, 0, the way back to the one before.

    Values are rough just before a date, so steps may crowd there, evenly in the root of the time.
    """
    found = []
    for earlier, later in pairwise(dates):
        budget = steps * ((later - earlier) / dates[-1]) ** 0.75
        cuts = _cuts(timeline, earlier, later)
        has_singular_start = not earlier and timeline.pieces[0].degree is None
        if has_singular_start:
            cuts.insert(1, _SINGULAR_START * cuts[1])
        stretches = []
        for end, start in pairwise(cuts):
            shares = [(later - t) / (later - earlier) for t in (end, start)]
            share = shares[0] ** 0.5 - shares[1] ** 0.5 if is_crowded else shares[0] - shares[1]
            origin = 0.0 if has_singular_start and not end else later if is_crowded else math.nan
            piece = timeline.piece_at(0.5 * (start + end))
            stretches.append(Stretch(start, end, origin, _whole(budget * share), piece))
        found.append(stretches[::-1])
    return found


def forward_stretches(
    timeline: Timeline, dates: Sequence[float], steps: float, restarts: Sequence[float]
) -> list[list[Stretch]]:
    """The way on to each of `dates` after the first. Weights are rough after 0 and `restarts`."""
    found, origin = [], 0.0
    for earlier, later in pairwise(dates):
        origin = earlier if earlier in restarts else origin
        stretches = []
        for start, end in pairwise(_cuts(timeline, earlier, later)):
            share = (math.sqrt(end - origin) - math.sqrt(start - origin)) / math.sqrt(later)
            piece = timeline.piece_at(0.5 * (start + end))
            toward = origin if end - origin > _EVEN_RANGE * (start - origin) else math.nan
            stretches.append(Stretch(start, end, toward, _whole(steps * share), piece))
        found.append(stretches)
    return found


def _cuts(timeline: Timeline, earlier: float, later: float) -> list[float]:
    margin, breaks = SAME_TIME * later, timeline.breaks
    first, last = bisect.bisect(breaks, earlier + margin), bisect.bisect(breaks, later - margin)
    return [earlier, *breaks[first:last], later]


def _whole(steps: float) -> int:
    return max(int(steps + _ROUNDING_UP), 1)
