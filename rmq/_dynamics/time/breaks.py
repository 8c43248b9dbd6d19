"""The times at which coefficients jump or bend, which steps must not straddle.

A series holds the coefficients at a few states, with a row for each of some even times. A cell is
the span between two of those times.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rmq._dynamics.fields import SAME_TIME
from rmq._types import Array

# More probes find shorter features, and each calls the model.
_PROBES_A_YEAR, _MAX_PROBES = 384, 20_000
_MAX_BREAKS = 1024  # of each kind
_ROUNDING = 1e-9  # of a coefficient; a smaller change is none
_JUMP = 3  # times the change beside it; less suspects more smooth stretches, each at a few calls
_KINK = 8  # times the second differences beside it
_LASTING = 0.1  # the share of a change that must outlast bisection, to be a jump
_BISECTIONS = 36  # from a day to rounding
SMOOTH_DEGREE, _MISFIT = 4, 5e-4  # steps can follow what such a polynomial fits this well
# An unclear stretch is probed this many times more finely, up to this many times over. More tells
# nearer breaks apart, at a call for each probe.
_ZOOM, _ZOOMS = 8, 3
_BESIDE = 1e-4  # of a cell: how near a break its two sides are read

Probe = Callable[[Sequence[float]], Array]  # the series at any times


def scanned_times(horizon: float) -> Array:
    count = min(math.ceil(_PROBES_A_YEAR * max(horizon, 1)), _MAX_PROBES)
    return horizon * np.clip(np.arange(count + 1) / count, SAME_TIME, 1 - SAME_TIME)


def misfits(series: Array, times: Array, degree: int) -> Array:
    """How far each entry lies from the least-squares polynomial in time, along the first axis."""
    basis = np.empty((len(times), degree + 1))
    basis[:, 0] = len(times) ** -0.5
    for k in range(1, degree + 1):  # Arnoldi's orthonormal polynomials; quicker than a QR
        power = (times - times[0]) * basis[:, k - 1]
        power -= basis[:, :k] @ (power @ basis[:, :k])
        basis[:, k] = power / math.sqrt(power @ power)
    flat = series.reshape(len(times), -1)
    return np.asarray(np.abs(flat - basis @ (basis.T @ flat)).reshape(series.shape))


def find_breaks(probe: Probe, horizon: float) -> list[float]:
    def flat(at: Sequence[float]) -> Array:  # by columns, since NumPy is slow across short rows
        return np.asfortranarray(probe([*map(float, at)]).reshape(len(at), -1))

    times = scanned_times(horizon)
    series = flat(times.tolist())
    if (series == series[0]).all():
        return []
    size = np.abs(series).max(axis=0) + np.finfo(float).tiny
    return _breaks(lambda at: flat(at) / size, times, series / size, _ZOOMS)


def _breaks(probe: Probe, times: Array, series: Array, zooms: int) -> list[float]:
    """Jumps and kinks; then those in the unclear stretches; then the bends that are left."""
    found = _jumps_and_kinks(probe, times, series)
    cells = set((times.searchsorted(found) - 1).tolist())
    for first, last in _unclear(probe, times, series, found) if zooms else ():
        finer = np.linspace(times[first], times[last], _ZOOM * (last - first) + 1)
        found += [finer[0], finer[-1], *_breaks(probe, finer, probe(finer.tolist()), zooms - 1)]
        cells.update(range(first, last))
    between = pairwise([-1, *sorted(cells), len(times) - 1])
    bends = [k for a, b in between for k in _bends(series, a + 1, b)]
    return [*map(float, found), *times[bends[:_MAX_BREAKS]].tolist()]


def _unclear(probe: Probe, times: Array, series: Array, found: list[float]) -> list[list[int]]:
    """Ranges of probes that neither a parabola nor a lone break explains, as at a steep ramp."""
    misses = np.abs(np.diff(series, 3, axis=0)).max(axis=1) > _MISFIT  # each spans four probes
    misses[: misses.argmin()] = False  # steps crowd toward a singular start anyway
    for time in found:
        after = int(times.searchsorted(time))
        misses[max(after - 3, 0) : after] = not _is_alone(probe, times, series, time)
    is_unclear = np.convolve(misses, np.ones(3)) > 0  # by cell
    if _ZOOM * is_unclear.sum() > _MAX_PROBES:
        return []
    edges = np.flatnonzero(np.diff(is_unclear, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())


def _is_alone(probe: Probe, times: Array, series: Array, time: float) -> bool:
    """Whether the three probes on each side predict the values right beside this break."""
    after, cell = int(times.searchsorted(time)), times[2] - times[1]
    if not 3 <= after <= len(times) - 3:
        return False
    beside = probe([time - _BESIDE * cell, time + _BESIDE * cell])
    for side, actual in zip(
        (slice(after - 3, after), slice(after, after + 3)), beside, strict=True
    ):
        predicted = np.linalg.solve(np.vander((times[side] - time) / cell), series[side])[-1]
        if np.abs(predicted - actual).max() > _MISFIT:
            return False
    return True


def _jumps_and_kinks(probe: Probe, times: Array, series: Array) -> list[float]:
    changes = np.abs(np.diff(series, axis=0)).max(axis=1)
    padded = np.pad(changes, 1, mode="reflect")
    suspects = np.flatnonzero(changes > _JUMP * np.minimum(padded[:-2], padded[2:]) + _ROUNDING)
    suspects = suspects[np.argsort(-changes[suspects])[:_MAX_BREAKS]]
    located = {k: _locate_jump(probe, times[k], times[k + 1]) for k in suspects.tolist()}
    jumps = {k: time for k, time in located.items() if time is not None}
    kinks = [
        first + 1 + place
        for first, last in pairwise([-1, *sorted(jumps), len(changes)])
        for place in _kinks(series[first + 1 : last + 1])[:_MAX_BREAKS]
    ]
    return [*jumps.values(), *np.interp(kinks, np.arange(len(times)), times).tolist()]


def _locate_jump(probe: Probe, left: float, right: float) -> float | None:
    """By bisection. None if the change fades as the bracket narrows, as a smooth one does."""
    low, high = probe([left, right])
    whole = np.abs(high - low).max()
    for _ in range(_BISECTIONS):
        middle = 0.5 * (left + right)
        value = probe([middle])[0]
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
    if last - first < SMOOTH_DEGREE + 2:
        return []
    piece = series[first : last + 1]
    misses = misfits(piece, np.arange(len(piece), dtype=float), SMOOTH_DEGREE).max(axis=1)
    if misses.max() < _MISFIT:
        return []
    margin = len(piece) // 4
    worst = first + margin + int(misses[margin:-margin].argmax())
    return [*_bends(series, first, worst), worst, *_bends(series, worst, last)]
