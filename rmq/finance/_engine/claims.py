"""Every contract as a sum of claims of one general form."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._types import Array, StateFunction
from rmq.finance._contracts import American, Barrier, Bermudan, Contract, European
from rmq.finance._payoffs import LinearPiece, linear_piece

UNBOUNDED = (-math.inf, math.inf)


class Timing(NamedTuple):
    """When things happen to a claim. Claims that agree on it always share a chain."""

    exercise: tuple[float, ...]  # the last date is the maturity
    watched: tuple[float, ...] = ()  # the dates of discrete barriers
    walls: tuple[float, float] = UNBOUNDED  # continuous barriers
    is_american: bool = False


class Claim(NamedTuple):
    payoff: StateFunction
    piece: LinearPiece | None
    timing: Timing
    is_optional: bool = True
    rights: int = 1
    barriers: tuple[float, float] = UNBOUNDED  # on the watched dates


class Legs:
    """The claims of a book. A knock-in is a European less a knock-out."""

    def __init__(self, book: Sequence[Contract], start: float) -> None:
        legs = [(k, *leg) for k, contract in enumerate(book) for leg in _legs(contract, start)]
        self.size, self.claims = len(book), [leg[2] for leg in legs]
        self.owners = np.array([leg[0] for leg in legs], dtype=np.intp)
        self.signs = np.array([leg[1] for leg in legs], dtype=np.float64)

    def total(self, amounts: Array) -> Array:
        """Add up each contract's claims."""
        return np.bincount(self.owners, amounts, self.size).astype(np.float64)


def _legs(contract: Contract, start: float) -> list[tuple[int, Claim]]:
    payoff = contract.payoff
    piece = linear_piece(payoff)
    if isinstance(contract, American):
        return [(1, Claim(payoff, piece, Timing((contract.maturity,), is_american=True)))]
    if not isinstance(contract, European | Barrier):
        rights = 1 if isinstance(contract, Bermudan) else min(contract.rights, len(contract.dates))
        return [(1, Claim(payoff, piece, Timing(tuple(contract.dates)), rights=rights))]
    plain = Claim(payoff, piece, Timing((contract.maturity,)), is_optional=False)
    if isinstance(contract, European):
        return [(1, plain)]
    lower = -math.inf if contract.lower is None else contract.lower
    upper = math.inf if contract.upper is None else contract.upper
    survivors = []
    if contract.dates is not None:
        timing = plain.timing._replace(watched=tuple(contract.dates))
        survivors = [plain._replace(timing=timing, barriers=(lower, upper))]
    elif lower < start < upper:
        survivors = [plain._replace(timing=plain.timing._replace(walls=(lower, upper)))]
    if contract.knock == "out":
        return [(1, claim) for claim in survivors]
    return [(1, plain), *((-1, claim) for claim in survivors)]
