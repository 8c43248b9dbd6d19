"""A book priced to a tolerance, with the discretisation that got it there."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from rmq import _checks
from rmq._errors import AccuracyWarning
from rmq._types import Array
from rmq.finance._contracts import Contract
from rmq.finance._engine.claims import UNBOUNDED, Legs
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.ladder import Ladder
from rmq.finance._engine.schedule import share_chains
from rmq.finance._engine.setting import Setting

RTOL = 1e-4
_ATOL_PER_SCALE = 1e-6


class Tolerance(NamedTuple):
    atol: float | Array | None  # None goes by each payoff's scale
    rtol: float

    @classmethod
    def checked(cls, atol: float | None, rtol: float) -> Self:
        absolute = None if atol is None else _checks.number("atol", atol, 0)
        return cls(absolute, _checks.number("rtol", rtol, 0))


class Valuation:
    """`results` holds each contract's value, delta and gamma, beside `errors` and `allowed`."""

    def __init__(self, setting: Setting, book: Sequence[Contract], tolerance: Tolerance) -> None:
        dynamics, (atol, rtol) = setting.dynamics(), tolerance
        self._legs = legs = Legs(book, float(setting.x0.flat[0]))
        if setting.x0.ndim and any(claim.timing.walls != UNBOUNDED for claim in legs.claims):
            raise ValueError(
                "A continuous barrier needs a one-factor model. Give the Barrier its dates."
            )
        self._groups = [np.array(group) for group in share_chains(legs.claims)]
        with np.errstate(all="ignore"):
            self._ladders = [Ladder(dynamics, [legs.claims[k] for k in g]) for g in self._groups]
            floor = np.full(len(book), _ATOL_PER_SCALE if atol is None else atol)
            if atol is None:
                floor[legs.owners] *= self._by_claim(ladder.scales for ladder in self._ladders)
            self._refine(dynamics, floor, rtol)
        rows = (self._by_claim(ladder.results[k] for ladder in self._ladders) for k in range(3))
        self.results = np.array([legs.total(legs.signs * row) for row in rows])
        # Extrapolation can leave a worthless option a hair below zero.
        options = legs.owners[[claim.piece is not None for claim in legs.claims]]
        self.results[0, options] = np.maximum(self.results[0, options], 0)

    def _by_claim(self, by_ladder: Iterable[Array]) -> Array:
        joined = np.empty(len(self._legs.claims))
        for group, part in zip(self._groups, by_ladder, strict=True):
            joined[group] = part
        return joined

    def _refine(self, dynamics: Dynamics, floor: Array, rtol: float) -> None:
        """Climb until every contract is accurate enough, or no ladder that it needs goes higher."""
        legs = self._legs
        wanted, moved = np.ones(len(legs.claims), dtype=bool), True
        shares = 1 / np.bincount(legs.owners)[legs.owners]
        while moved:
            moved = False
            for group, ladder in zip(self._groups, self._ladders, strict=True):
                members = np.flatnonzero(wanted[group] | (ladder.depths == 0))
                moved |= len(members) > 0 and ladder.refine(dynamics, members)
            errors = self._by_claim(ladder.errors for ladder in self._ladders)
            values = legs.total(
                legs.signs * self._by_claim(ladder.results[0] for ladder in self._ladders)
            )
            self.errors = legs.total(errors)
            self.allowed = floor + rtol * np.where(np.isfinite(values), np.abs(values), 0)
            wanted = (self.errors > self.allowed)[legs.owners]
            wanted &= errors > shares * self.allowed[legs.owners]

    def repeat(self, setting: Setting) -> Array:
        """The values in a nearby setting. They are smooth in its parameters."""
        dynamics = setting.dynamics()
        with np.errstate(all="ignore"):
            values = self._by_claim(ladder.repeat(dynamics) for ladder in self._ladders)
        return self._legs.total(self._legs.signs * values)

    def warn_if_short(self) -> None:
        """Warn the caller of the public function that called this."""
        missed = np.flatnonzero(~(self.errors <= self.allowed))
        if len(missed):
            k = missed[np.argmax((self.errors - self.allowed)[missed])]
            warnings.warn(
                f"{len(missed)} of {len(self.errors)} prices may miss the tolerance. The worst is "
                f"contract {k}, with an estimated error of {self.errors[k]:.2g} where "
                f"{self.allowed[k]:.2g} is allowed. Raise atol or rtol, or go by each one's error.",
                AccuracyWarning,
                stacklevel=3,
            )
