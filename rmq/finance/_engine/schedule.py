"""Which claims share a chain, and the times and spacings that they ask of it."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rmq._types import Array, Indices
from rmq.finance._engine.claims import Claim, Timing
from rmq.finance._engine.layout import Demands

_MAX_SHARED_DATES = 48
_CLOSEST_AMERICANS = 1 / 48  # of the maturity; a shorter interval would force a fine grid
_AMERICAN_START = np.array([1 / 64, 1 / 16, 1 / 4])


def share_chains(claims: Sequence[Claim]) -> list[list[int]]:
    """Group the claims. A group has a bounded number of dates, so work is linear in the book."""
    alike: dict[tuple[object, ...], dict[Timing, list[int]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for k, claim in enumerate(claims):
        timing = claim.timing
        shape = None if claim.piece is None else timing.is_american and not claim.piece.slope
        kind = timing.walls, timing.is_american, timing.exercise[-1] > 0, shape
        alike[kind][timing].append(k)
    groups: list[list[int]] = []
    for members in alike.values():
        waiting: deque[tuple[set[float], list[int]]] = deque()
        for timing in sorted(members, key=lambda timing: -timing.exercise[-1]):
            own, maturity = {*timing.exercise, *timing.watched}, timing.exercise[-1]
            while waiting and not _has_room(waiting[0][0], own, maturity):
                waiting.popleft()
            # The group that has waited longest is the furthest from this maturity.
            if waiting and not (
                timing.is_american and min(waiting[0][0]) < (1 + _CLOSEST_AMERICANS) * maturity
            ):
                waiting.rotate(-1)
            else:
                waiting.append((set(), []))
                groups.append(waiting[-1][1])
            waiting[-1][0].update(own)
            waiting[-1][1].extend(members[timing])
    return groups


def _has_room(dates: set[float], own: set[float], maturity: float) -> bool:
    is_few = len(dates | own) <= max(_MAX_SHARED_DATES, 1.1 * len(dates))
    return is_few and maturity >= 1e-3 * max(dates)


def date_indices(times: Array, dates: Sequence[float]) -> Indices:
    """The index of the time nearest to each date."""
    return np.searchsorted(0.5 * (times[1:] + times[:-1]), dates)


def demands(claims: Sequence[Claim], breaks: Array, stiffness: float, factors: int) -> Demands:
    timings = list({claim.timing for claim in claims})
    is_american = timings[0].is_american
    events = [sorted({*timing.exercise, *timing.watched}) for timing in timings]
    maturities = sorted({timing.exercise[-1] for timing in timings})
    horizon, least = maturities[-1], 6 if is_american else 4
    stiff_step = horizon / min(max(stiffness, 1), 192 if factors == 1 else 24)
    knots = [0.0]
    for date in sorted({*breaks.tolist(), *(date for dates in events for date in dates)}):
        if date > knots[-1] + 1e-10 * date:
            knots.append(date)
    times, longest, nominal = [0.0], [], iter(maturities)
    maturity = next(nominal)
    for begin, end in pairwise(knots):
        if maturity < end * (1 - 1e-9):
            maturity = next(m for m in nominal if m >= end * (1 - 1e-9))
        step = min(maturity / least, stiff_step)
        parts = math.ceil((end - begin) / step - 1e-6) or 1
        times += [begin + (end - begin) * k / parts for k in range(1, parts)] + [end]
        longest += [step] * parts
    if is_american and horizon:
        # Short first steps settle whether a start near the exercise boundary is inside it.
        grid = np.insert(times, 1, times[1] * _AMERICAN_START)
        spacings = (0.7 if factors == 1 else 0.9) * np.sqrt(np.diff(grid))
    else:
        grid, spacings = np.array(times), 0.9 * np.sqrt(longest)
        if timings[0].walls[0] > -math.inf or timings[0].walls[1] < math.inf:
            spacings = np.minimum(spacings, 0.6 * np.sqrt(np.diff(grid)))
        for dates in (dates for dates in events if len(dates) > 1):
            at = date_indices(grid, dates).tolist()
            for (first, last), (early, late) in zip(pairwise(at), pairwise(dates), strict=True):
                span = spacings[max(first - 1, 0) : last]
                np.minimum(span, 0.75 * math.sqrt(late - early), out=span)
    columns = sum(claim.rights for claim in claims)
    return Demands(grid, spacings, timings[0].walls, columns, claims[0].piece is None)
