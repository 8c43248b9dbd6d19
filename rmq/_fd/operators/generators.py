"""A mesh's generator at each step: from a polynomial in time where there is one, or else afresh."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rmq._dynamics.time.timeline import Piece
from rmq._fd.schemes.time_steps import Run
from rmq._types import Array

_NODES = np.array([-0.8, 0, 0.8])  # at which a parabola in time is read, inside its piece
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_KEPT = 400_000  # nodes, over all the generators that are kept or made at once; 80 bytes each


class Generator(NamedTuple):
    """A polynomial in (t - middle) / half_span; or if `half_span` is 0, a term for each step."""

    terms: Array
    middle: float = 0.0
    half_span: float = 0.0


class Generators:
    """`at(t)` forms the generator of a mesh of so many `nodes`."""

    def __init__(self, at: Callable[[float], Array], nodes: int) -> None:
        self._at, self._most = at, max(_KEPT // nodes, 1)
        self._polynomials: dict[Piece, Generator] = {}

    def along(self, run: Run) -> Iterable[tuple[Generator, Array]]:
        """The run's times in parts, each with its generator."""
        times, piece = run
        if piece.degree is not None:
            return [(self._polynomials.get(piece) or self._polynomial(piece), times)]
        parts = (times[k : k + self._most + 1] for k in range(0, len(times) - 1, self._most))
        return ((Generator(self._at_each(0.5 * (part[1:] + part[:-1]))), part) for part in parts)

    def _polynomial(self, piece: Piece) -> Generator:
        middle, half_span = 0.5 * (piece.start + piece.end), 0.5 * (piece.end - piece.start)
        if piece.degree:
            read = self._at_each(middle + half_span * _NODES)
            terms = (_TO_POWERS @ read.reshape(len(read), -1)).reshape(read.shape)
        else:
            terms = self._at(middle)[None]
        if len(self._polynomials) > self._most:
            self._polynomials.clear()
        self._polynomials[piece] = found = Generator(terms, middle, half_span)
        return found

    def _at_each(self, times: Array) -> Array:
        return np.array([self._at(t) for t in times.tolist()])
