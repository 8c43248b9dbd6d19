"""The times at which coefficients jump or bend, which steps must not straddle."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rmq._types import Array

# More probes find shorter features, and each calls the model.
_PROBES_A_YEAR, _MAX_PROBES = 384, 20_000
_MAX_BREAKS = 1024  # of each kind
_INSET = 1e-9  # of the horizon; a model need not be defined at its very ends
_ROUNDING = 1e-9  # of a coefficient; a smaller change is none
_JUMP = 3  # times the change beside it; less suspects more smooth stretches, each at a few calls
_KINK = 8  # times the second differences beside it
_LASTING = 0.1  # the share of a change that must outlast bisection, to be a jump
_BISECTIONS = 36  # from a day to rounding
_DEGREE, _MISFIT = 4, 5e-4  # steps can follow what such a polynomial fits this well

# The coefficients at a few states: a row for each of the times.
Probe = Callable[[Sequence[float]], Array]


def find_breaks(probe: Probe, horizon: float) -> list[float] | None:
    """None if nothing changes at all."""
    count = min(math.ceil(_PROBES_A_YEAR * max(horizon, 1)), _MAX_PROBES)
    times = horizon * np.clip(np.arange(count + 1) / count, _INSET, 1 - _INSET)
    series = probe(times.tolist())
    if (series == series[0]).all():
        return None
    size = np.abs(series).max(axis=0) + np.finfo(float).tiny
    series /= size
    changes = np.abs(np.diff(series, axis=0)).max(axis=1)
    padded = np.pad(changes, 1, mode="reflect")
    suspects = np.flatnonzero(changes > _JUMP * np.minimum(padded[:-2], padded[2:]) + _ROUNDING)
    suspects = suspects[np.argsort(-changes[suspects])[:_MAX_BREAKS]]
    jumps = {k: _locate_jump(probe, size, times[k], times[k + 1]) for k in suspects.tolist()}
    found = {k: time for k, time in jumps.items() if time is not None}
    for first, last in pairwise([-1, *sorted(found), count]):
        for place in _kinks(series[first + 1 : last + 1])[:_MAX_BREAKS]:
            found[first + 1 + int(place)] = horizon * (first + 1 + place) / count
    bends = [k for a, b in pairwise([-1, *sorted(found), count]) for k in _bends(series, a + 1, b)]
    return [*found.values(), *times[bends[:_MAX_BREAKS]].tolist()]


def _locate_jump(probe: Probe, size: Array, left: float, right: float) -> float | None:
    low, high = probe([left, right]) / size
    whole = np.abs(high - low).max()
    for _ in range(_BISECTIONS):
        middle = 0.5 * (left + right)
        value = probe([middle])[0] / size
        if np.abs(value - low).max() > np.abs(high - value).max():
            right, high = middle, value
        else:
            left, low = middle, value
        if not np.abs(high - low).max() > _LASTING * whole:
            return None
    return float(right)


def _kinks(series: Array) -> list[float]:
    """A kink at k + s puts 1 - s of its turn in the second difference at k, and s at k + 1."""
    if len(series) < 6:
        return []
    second = np.diff(series, 2, axis=0)
    background = 0.5 * (second[:-3] + second[3:])
    near, far = (np.abs(part - background).sum(axis=1) for part in (second[1:-2], second[2:-1]))
    noise = np.abs(second[3:] - second[:-3]).sum(axis=1) + np.abs(background).sum(axis=1) / _KINK
    places = np.flatnonzero(near + far > _KINK * noise + _ROUNDING)
    places = places[np.diff(places, prepend=-2) > 1]
    return list((places + 2 + far[places] / (near + far)[places]).tolist())


def _bends(series: Array, first: int, last: int) -> list[int]:
    """Indices that split the series into pieces that a polynomial fits."""
    if last - first < _DEGREE + 2:
        return []
    piece = series[first : last + 1]
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(piece)), _DEGREE + 1))[0]
    misses = np.abs(piece - basis @ (basis.T @ piece)).max(axis=1)
    if misses.max() < _MISFIT:
        return []
    margin = len(piece) // 4
    worst = first + margin + int(misses[margin:-margin].argmax())
    return [*_bends(series, first, worst), worst, *_bends(series, worst, last)]
