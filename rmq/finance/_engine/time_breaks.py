"""The times at which coefficients jump or bend, which steps must not straddle."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmq._types import Array

_PROBES_A_YEAR, _MAX_PROBES = 384, 20_000
_MAX_BREAKS = 1024

# The coefficients at a few states, as a vector, at one time.
Probe = Callable[[float], Array]


def find_breaks(probe: Probe, horizon: float) -> Array:
    count = min(math.ceil(_PROBES_A_YEAR * max(horizon, 1)), _MAX_PROBES)
    times = horizon * np.clip(np.arange(count + 1) / count, 1e-9, 1 - 1e-9)
    series = np.array([probe(t) for t in times.tolist()])
    size = np.abs(series).max(axis=0) + 1e-300
    series /= size
    changes = np.abs(np.diff(series, axis=0)).max(axis=1)
    padded = np.pad(changes, 1, mode="reflect")
    suspects = np.flatnonzero(changes > 3 * np.minimum(padded[:-2], padded[2:]) + 1e-9)
    suspects = suspects[np.argsort(-changes[suspects])[:_MAX_BREAKS]]
    jumps = {k: _locate_jump(probe, size, times[k], times[k + 1]) for k in suspects.tolist()}
    found = {k: time for k, time in jumps.items() if time is not None}
    edges = [-1, *sorted(found), count]
    bends = [k for a, b in pairwise(edges) for k in _bends(series, a + 1, b)]
    breaks = np.unique([*found.values(), *times[bends[:_MAX_BREAKS]]])
    return breaks[(breaks > 1e-8 * horizon) & (breaks < (1 - 1e-8) * horizon)]


def _locate_jump(probe: Probe, size: Array, left: float, right: float) -> float | None:
    low, high = probe(left) / size, probe(right) / size
    whole = np.abs(high - low).max()
    for _ in range(36):
        middle = 0.5 * (left + right)
        value = probe(middle) / size
        if np.abs(value - low).max() > np.abs(high - value).max():
            right, high = middle, value
        else:
            left, low = middle, value
        if not np.abs(high - low).max() > 0.1 * whole:
            return None
    return right


def _bends(series: Array, first: int, last: int) -> list[int]:
    """Indices that split the series into pieces that a quartic fits, which steps can follow."""
    if last - first < 6:
        return []
    piece = series[first : last + 1]
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(piece)), 5))[0]
    misses = np.abs(piece - basis @ (basis.T @ piece)).max(axis=1)
    if misses.max() < 5e-4:
        return []
    margin = len(piece) // 4
    worst = first + margin + int(misses[margin:-margin].argmax())
    return [*_bends(series, first, worst), worst, *_bends(series, worst, last)]


def jumps_at(probe: Probe, times: Array, horizon: float) -> Array:
    """The largest relative change across each time."""
    pairs = np.array(
        [[probe(t + side * 1e-9 * horizon) for side in (-1, 1)] for t in times.tolist()]
    )
    return np.asarray((np.ptp(pairs, axis=1) / (np.abs(pairs).max(axis=1) + 1e-300)).max(axis=1))
