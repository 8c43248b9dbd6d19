"""How a setting's coefficients depend on time."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rmq import _checks
from rmq._dynamics.fields import Dynamics, as_fields
from rmq._dynamics.time.batch import at_once
from rmq._dynamics.time.breaks import find_breaks
from rmq._dynamics.time.probe import TimeProbe
from rmq._types import Array

SAME_TIME = 1e-9  # of the horizon
# Probed states, from the start and in its size. A band of states between them can hide a jump.
_OFFSETS = np.array([0, -0.9, -0.5, -0.2, -0.06, -0.015, 0.015, 0.06, 0.2, 0.6, 2, 9])
_TRIED = np.array([1e-5, 0.371, 0.683, 1 - 1e-5])  # shares of a piece, to judge its degree at
_CUBIC = np.linalg.inv(np.vander(_TRIED))[0]  # the weights of the values in their cubic term
_ROUNDING = 1e-10  # of a field
_LEAST_BATCH = 64  # times; fewer are quicker one by one
_QUARTERS = [0.125, 0.375, 0.625, 0.875]


class Piece(NamedTuple):
    """Between two breaks, the fields are a polynomial in time of degree 0 or 2, or None of them.

    If `is_guessed`, that is known only at the probed states, and each mesh must confirm it.
    """

    start: float
    end: float
    degree: int | None
    is_guessed: bool = False


class Timeline:
    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces, self.breaks = pieces, [piece.start for piece in pieces[1:]]
        self.is_steady = len(pieces) == 1 and pieces[0].degree == 0 and not pieces[0].is_guessed

    @classmethod
    def of(cls, dynamics: Dynamics, horizon: float, known: Iterable[float] = ()) -> Timeline:
        """`known` are breaks to keep whether or not they show."""
        states = _probed_states(dynamics)
        model, rate = dynamics.model.model, dynamics.discounting.rate
        functions: dict[str, Any] = {"drift": model.drift, "diffusion": model.diffusion}
        if callable(rate):
            dynamics.discounting.rates(0.5 * horizon, states, False)  # which checks its shape
            functions["rate"] = rate
        breaks, scanned, is_steady = set(known), {}, True
        for name, function in functions.items():
            knots = _knots(name, function, states, horizon)
            if knots is None:
                shape = states.shape[:1]
                if name != "rate":
                    shape = dynamics.sample(0.5 * horizon, states)[name == "diffusion"].shape
                scanned[name] = function, shape
            elif knots:
                breaks, is_steady = breaks | knots, False
        found = find_breaks(partial(_series, scanned, states), horizon) if scanned else None
        if is_steady and found is None and not breaks:
            return cls([Piece(0.0, horizon, 0, bool(scanned))])
        edges, margin = [0.0], SAME_TIME * horizon
        for time in sorted(breaks.union(found or ())):
            if edges[-1] + margin < time < horizon - margin:
                edges.append(time)
        spans = pairwise([*edges, horizon])
        return cls(
            [Piece(*span, _degree(dynamics, states, *span), bool(scanned)) for span in spans]
        )

    def in_motion(self) -> Timeline:
        return Timeline([piece._replace(degree=None) for piece in self.pieces])

    def piece_at(self, t: float) -> Piece:
        return self.pieces[bisect.bisect_right(self.breaks, t)]

    def samples(self, horizon: float) -> list[tuple[float, float]]:
        """Times and weights that average the fields up to `horizon`."""
        found = []
        for start, end, degree, _ in self.pieces[: bisect.bisect_left(self.breaks, horizon) + 1]:
            shares = _QUARTERS if degree is None else [0.5]
            length = min(end, horizon) - start
            found += [(start + s * length, length / horizon / len(shares)) for s in shares]
        return found


def _probed_states(dynamics: Dynamics) -> Array:
    start = dynamics.x0
    offsets = np.multiply.outer(_OFFSETS, np.abs(start) + (start == 0))
    if start.ndim:
        offsets = np.vstack([offsets, *(offsets[1:] * axis for axis in np.eye(len(start)))])
    states: Array = start + offsets
    if dynamics.boundary is not None:
        first = states.reshape(len(states), -1)[:, 0]
        np.maximum(first, dynamics.boundary.level, out=first)
    return states


def _knots(
    name: str, function: Callable[..., Any], states: Array, horizon: float
) -> set[float] | None:
    """Those of the tables that a function reads; None if it uses the time in any other way.

    A call with a stand-in must give what a real time gives, to be believed.
    """
    t = float(_TRIED[1]) * horizon
    real, probe = _checks.call_on_states(name, function, states, t), TimeProbe(t)
    try:
        found = np.asarray(function(probe, states.copy()), dtype=np.float64)
    except Exception:  # whatever it was, a real time does not cause it
        return None
    return None if probe.refusals or found.tobytes() != real.tobytes() else probe.knots or set()


def _series(functions: dict[str, Any], states: Array, times: Sequence[float]) -> Array:
    """Unchecked calls, which are several times quicker."""
    parts = []
    for function, shape in functions.values():
        part = at_once(function, times, states, shape) if len(times) >= _LEAST_BATCH else None
        if part is None:
            part = np.empty((len(times), *shape))
            for k, t in enumerate(times):
                part[k] = function(t, states.copy())
        parts.append(part.reshape(len(times), -1))
    series = np.asfortranarray(np.hstack(parts))  # NumPy is slow across short rows
    series[~np.isfinite(series)] = 0
    return series


def _degree(dynamics: Dynamics, states: Array, start: float, end: float) -> int | None:
    fields = np.array(
        [
            as_fields(*dynamics.sample(t, states), dynamics.discounting.rates(t, states, False))
            for t in (start + (end - start) * _TRIED).tolist()
        ]
    ).reshape(len(_TRIED), -1)
    fields[~np.isfinite(fields)] = 0
    if (fields == fields[0]).all():
        return 0
    return 2 if (np.abs(_CUBIC @ fields) <= _ROUNDING * np.abs(fields).max(axis=0)).all() else None
