"""A book priced to a tolerance, with the discretisation that got it there."""

from collections.abc import Sequence

import numpy as np

from rmq import _checks
from rmq._chains.dynamics import Dynamics
from rmq._dynamics.model import EulerModel
from rmq._quantizers.distributions import is_distribution
from rmq._quantizers.quantization import Quantization
from rmq._quantizers.start import fixed_state
from rmq._types import Array, Coefficient
from rmq.finance._claims import UNBOUNDED, Legs
from rmq.finance._contracts import Contract
from rmq.finance._ladder import Ladder
from rmq.finance._schedule import share_chains

RTOL = 1e-4
_ATOL_PER_SCALE = 1e-6


class Valuation:
    """`results` holds each contract's value, delta and gamma, beside `errors` and `allowed`."""

    def __init__(
        self,
        model: EulerModel,
        book: Sequence[Contract],
        x0: object,
        rate: float | Coefficient | None,
        atol: float | None,
        rtol: float,
    ) -> None:
        atol = None if atol is None else _checks.number("atol", atol, 0)
        rtol = _checks.number("rtol", rtol, 0)
        self._x0, self._rate = _start(x0), rate
        dynamics = self._dynamics(model)
        self._legs = legs = Legs(book, float(self._x0.flat[0]))
        if self._x0.ndim and any(claim.timing.walls != UNBOUNDED for claim in legs.claims):
            raise ValueError(
                "A continuous barrier needs a one-factor model. Give the Barrier its dates."
            )
        self._groups = [np.array(group) for group in share_chains(legs.claims)]
        results, errors = np.zeros((3, len(legs.claims))), np.full(len(legs.claims), np.inf)
        floor = np.full(len(book), _ATOL_PER_SCALE if atol is None else atol)
        with np.errstate(all="ignore"):
            self._ladders = [Ladder(dynamics, [legs.claims[k] for k in g]) for g in self._groups]
            for group, ladder in zip(self._groups, self._ladders, strict=True):
                if atol is None:
                    floor[legs.owners[group]] = _ATOL_PER_SCALE * ladder.scales
            legs_each = legs.total(np.ones_like(errors))[legs.owners]
            wanted, moved = np.ones(len(errors), dtype=bool), True
            while moved:
                moved = False
                for group, ladder in zip(self._groups, self._ladders, strict=True):
                    members = np.flatnonzero(wanted[group] | (ladder.depths == 0))
                    if len(members) and ladder.refine(dynamics, members):
                        results[:, group], errors[group], moved = (
                            ladder.results,
                            ladder.errors,
                            True,
                        )
                self.errors = legs.total(errors)
                self.allowed = floor + rtol * np.abs(legs.total(legs.signs * results[0]))
                wanted = ~(self.errors <= self.allowed)[legs.owners]
                wanted &= ~(errors <= self.allowed[legs.owners] / legs_each)
        self.results = np.array([legs.total(legs.signs * row) for row in results])
        # Extrapolation can leave a worthless option a hair below zero.
        is_option = (
            legs.total(np.array([claim.piece is not None for claim in legs.claims], float)) > 0
        )
        self.results[0, is_option] = np.maximum(self.results[0, is_option], 0)

    def repeat(self, model: EulerModel) -> Array:
        """The values under a nearby model. They are smooth in its parameters."""
        dynamics, values = self._dynamics(model), np.zeros(len(self._legs.claims))
        with np.errstate(all="ignore"):
            for group, ladder in zip(self._groups, self._ladders, strict=True):
                values[group] = ladder.repeat(dynamics)
        return self._legs.total(self._legs.signs * values)

    def shortfall(self) -> str | None:
        """What to tell the user, if a contract misses its tolerance."""
        missed = np.flatnonzero(~(self.errors <= self.allowed))
        if not len(missed):
            return None
        k = missed[np.argmax((self.errors - self.allowed)[missed])]
        return (
            f"{len(missed)} of {len(self.errors)} prices may miss the tolerance. The worst is "
            f"contract {k}, with an estimated error of {self.errors[k]:.2g} where "
            f"{self.allowed[k]:.2g} is allowed. Raise atol or rtol, or go by each price's error."
        )

    def _dynamics(self, model: EulerModel) -> Dynamics:
        rate = getattr(model, "rate", None) if self._rate is None else self._rate
        if rate is None and isinstance(model, EulerModel):
            raise TypeError(
                "rate is needed, as the model has no attribute `rate`; 0 is no discount."
            )
        return Dynamics(model, self._x0, rate)


def _start(x0: object) -> Array:
    elsewhere = "Build a tree with MarginalQuantizer, and use price_on_tree."
    if is_distribution(x0) or isinstance(x0, Quantization):
        raise TypeError(f"x0 must be a known state, not a distribution. {elsewhere}")
    state = fixed_state(x0)
    if state.shape not in ((), (2,)):
        raise ValueError(
            f"x0 must be a number for one factor or a pair for two, not {state.size} in a vector. "
            + elsewhere
        )
    return state
