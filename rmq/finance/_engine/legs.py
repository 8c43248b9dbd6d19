"""A book's claims, in bundles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from rmq._induction.error_control import Singles, Totals
from rmq._types import Array, Indices
from rmq.finance._contracts import American, Contract, European
from rmq.finance._engine.claims import Bundle, Claim, Terms
from rmq.finance._payoffs import linear_payoffs
from rmq.finance._terms import Anytime

_MATURITY, _PAYOFF = attrgetter("maturity"), attrgetter("payoff")


class Legs:
    """`totals` adds the claims up to the contracts."""

    def __init__(self, book: Sequence[Contract], start: float | None) -> None:
        """`start` is the first factor at time 0, if it is known."""
        self.size, self.bundles = len(book), list[Bundle]()
        plain: dict[tuple[type, float, type], list[int]] = defaultdict(list)
        others: dict[tuple[Terms, type], list[tuple[int, float, Claim]]] = defaultdict(list)
        kinds = [*map(type, book)]
        for kind, run in groupby(range(len(book)), kinds.__getitem__):
            if kind is European or kind is American:  # most of most books, so done in bulk
                places = [*run]
                options = book[places[0] : places[-1] + 1]
                keys = zip(map(_MATURITY, options), map(type, map(_PAYOFF, options)), strict=True)
                for (maturity, payoff), alike in groupby(places, partial(next, keys)):
                    plain[kind, maturity, payoff] += alike
                continue
            for k in run:
                for amount, claim in book[k]._claims(start):
                    others[claim.terms, type(claim.function)].append((k, amount, claim))
        owners, amounts = list[int](), list[float]()
        for indices in plain.values():
            ((_, claim),) = book[indices[0]]._claims(start)
            payoffs = [*map(_PAYOFF, map(book.__getitem__, indices))]
            rights, rebates = np.ones(len(indices), dtype=np.intp), np.zeros(len(indices))
            self._add(len(owners), claim.terms, payoffs, rights, rebates)
            owners += indices
            amounts += [1.0] * len(indices)
        for (terms, _), rows in others.items():
            contracts, held, claims = zip(*rows, strict=True)
            _, functions, counts, sums = zip(*claims, strict=True)
            self._add(len(owners), terms, functions, np.array(counts), np.array(sums))
            owners += contracts
            amounts += held
        self.count = len(owners)
        holders, is_plain = np.array(owners, dtype=np.intp), not others and self.count == self.size
        self.totals = (
            Singles(holders) if is_plain else Totals(holders, np.array(amounts), self.size)
        )
        self.horizon = max((bundle.maturity for bundle in self.bundles), default=0.0)

    def _add(
        self, first: int, terms: Terms, functions: Sequence[Any], rights: Indices, rebates: Array
    ) -> None:
        linear, members = linear_payoffs(functions), np.arange(first, first + len(functions))
        bundle = Bundle(terms, members, functions, linear, rights, rebates)
        if isinstance(terms, Anytime) and (linear is None or linear.are_digital):
            # Each needs its own kinks or jump on a node, and so a mesh of its own.
            self.bundles += map(bundle.take, np.arange(len(functions))[:, None])
        else:
            self.bundles.append(bundle)
