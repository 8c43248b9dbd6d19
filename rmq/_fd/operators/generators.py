"""A mesh's generator at each step: from a polynomial in time where there is one, or else afresh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rmq._dynamics.time.timeline import Piece
from rmq._fd.schemes.time_steps import Run
from rmq._types import Array

_NODES = np.array([-0.8, 0, 0.8])  # at which a parabola in time is read, inside its piece
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_KEPT = 400_000  # nodes, over all the generators that are kept or made at once; 80 bytes each


class Steps(NamedTuple):
    """What a compiled `roll` takes.

    The generators are the coefficients of a polynomial in (t - middle) / half_span, or if
    `half_span` is 0, one for each step.
    """

    generators: Array
    times: Array
    middle: float = 0.0
    half_span: float = 0.0


class Generators:
    """`at(t)` forms the generator of a mesh of so many `nodes`."""

    def __init__(self, at: Callable[[float], Array], nodes: int) -> None:
        self._at, self._most = at, max(_KEPT // nodes, 1)
        self._polynomials: dict[Piece, Array] = {}

    def along(self, run: Run) -> Iterator[Steps]:
        times, piece = run
        if piece.degree is None:
            for first in range(0, len(times) - 1, self._most):
                part = times[first : first + self._most + 1]
                yield Steps(self._at_each(0.5 * (part[1:] + part[:-1])), part)
            return
        middle, half_span = 0.5 * (piece.start + piece.end), 0.5 * (piece.end - piece.start)
        if piece not in self._polynomials:
            if len(self._polynomials) > self._most:
                self._polynomials.clear()
            if piece.degree:
                read = self._at_each(middle + half_span * _NODES)
                found = (_TO_POWERS @ read.reshape(len(read), -1)).reshape(read.shape)
            else:
                found = self._at(middle)[None]
            self._polynomials[piece] = found
        yield Steps(self._polynomials[piece], times, middle, half_span)

    def _at_each(self, times: Array) -> Array:
        return np.array([self._at(t) for t in times.tolist()])
