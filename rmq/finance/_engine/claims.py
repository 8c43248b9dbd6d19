"""Every contract as a sum of claims of one general form."""

from __future__ import annotations

import enum
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rmq import _checks
from rmq._types import Array, Indices, StateFunction
from rmq.finance._contracts import (
    American,
    Barrier,
    Contract,
    European,
    Structured,
    Swing,
)
from rmq.finance._payoffs import built_in, linear_pieces

UNBOUNDED = (-math.inf, math.inf)
_PLAIN = European, American


class Style(enum.IntEnum):
    EUROPEAN = enum.auto()
    BERMUDAN = enum.auto()
    AMERICAN = enum.auto()
    STRUCTURED = enum.auto()


class Terms(NamedTuple):
    """When things happen to a claim. Claims that agree on it are stepped together."""

    style: Style
    dates: tuple[float, ...]  # the last is the maturity
    watched: tuple[float, ...] | None = ()  # the dates of its barriers; None is always
    barriers: tuple[float, float] = UNBOUNDED
    knocks_in: bool = False  # only an American does; any other knock-in is a difference


class Claim(NamedTuple):
    terms: Terms
    function: Callable[..., Any]  # the payoff, or a rule
    rights: int = 1
    rebate: float = 0.0


class Bundle(NamedTuple):
    """Claims that can be columns of one table. `members` are their numbers in the book.

    `pieces` are as from `linear_pieces` if the payoffs are built in, and else None.
    """

    terms: Terms
    members: Indices
    functions: Sequence[Any]
    pieces: Array | None
    rights: Indices
    rebates: Array

    @property
    def maturity(self) -> float:
        return self.terms.dates[-1]

    def take(self, places: Indices) -> Bundle:
        pieces = None if self.pieces is None else self.pieces.take(places, axis=1)
        is_needed = pieces is None or not self.maturity
        functions = [self.functions[k] for k in places.tolist()] if is_needed else ()
        return Bundle(
            self.terms,
            self.members[places],
            functions,
            pieces,
            self.rights[places],
            self.rebates[places],
        )


class Legs:
    """The claims of a book. Contract `owners[k]` holds `amounts[k]` of claim k."""

    def __init__(self, book: Sequence[Contract], start: float | None) -> None:
        """`start` is the first factor at time 0, if it is known."""
        self.size, self.bundles = len(book), list[Bundle]()
        plain: dict[tuple[type, float, type], list[int]] = defaultdict(list)
        others: dict[tuple[Terms, type], list[tuple[int, float, Claim]]] = defaultdict(list)
        has_legs = False  # whether any contract may be more or less than one claim
        for k, contract in enumerate(book):
            if isinstance(contract, _PLAIN):  # most of most books
                plain[type(contract), contract.maturity, type(contract.payoff)].append(k)
                continue
            if isinstance(contract, Barrier):
                legs, has_legs = _barrier_legs(contract, start), True
            else:
                legs = [(1.0, _dated(contract))]
            for amount, claim in legs:
                others[claim.terms, type(claim.function)].append((k, amount, claim))
        owners, amounts = list[int](), list[float]()
        for (kind, maturity, _), indices in plain.items():
            style = Style.AMERICAN if issubclass(kind, American) else Style.EUROPEAN
            payoffs = [book[k].payoff for k in indices]  # type: ignore[union-attr]
            rights, rebates = np.ones(len(indices), dtype=np.intp), np.zeros(len(indices))
            self._add(len(owners), Terms(style, (maturity,)), payoffs, rights, rebates)
            owners += indices
            amounts += [1.0] * len(indices)
        for (terms, _), rows in others.items():
            holders, held, claims = zip(*rows, strict=True)
            _, functions, counts, sums = zip(*claims, strict=True)
            self._add(len(owners), terms, functions, np.array(counts), np.array(sums))
            owners += holders
            amounts += held
        self.owners, self.amounts = np.array(owners, dtype=np.intp), np.array(amounts)
        self._only_claims = None if has_legs else self.owners.argsort()
        self.horizon = max((bundle.maturity for bundle in self.bundles), default=0.0)

    def _add(
        self, first: int, terms: Terms, functions: Sequence[Any], rights: Indices, rebates: Array
    ) -> None:
        kind = built_in(type(functions[0]))
        pieces = (
            linear_pieces(kind, np.array([payoff.strike for payoff in functions])) if kind else None
        )
        bundle = Bundle(
            terms, np.arange(first, first + len(functions)), functions, pieces, rights, rebates
        )
        if terms.style is Style.AMERICAN and (kind is None or kind._is_digital):
            # Each needs its own kinks or jump on a node.
            self.bundles += map(bundle.take, np.arange(len(functions))[:, None])
        else:
            self.bundles.append(bundle)

    def total(self, values: Array) -> Array:
        """Add up each contract's claims, which lie along the last axis."""
        if self._only_claims is not None:
            return values.take(self._only_claims, axis=-1)
        if values.ndim > 1:
            return np.array([self.total(row) for row in values])
        return np.bincount(self.owners, self.amounts * values, self.size).astype(np.float64)

    def total_error(self, errors: Array) -> Array:
        return self.total(np.sign(self.amounts) * errors)

    def largest(self, values: Array) -> Array:
        """Of each contract's claims, or 0."""
        largest = np.zeros(self.size)
        np.maximum.at(largest, self.owners, values)
        return largest


def _dated(contract: Any) -> Claim:
    if isinstance(contract, Structured):
        return Claim(Terms(Style.STRUCTURED, tuple(contract.dates)), contract.rule)
    rights = min(contract.rights, len(contract.dates)) if isinstance(contract, Swing) else 1
    terms = Terms(Style.BERMUDAN, tuple(contract.dates))
    return Claim(terms, contract.payoff, rights)


def _barrier_legs(contract: Barrier, start: float | None) -> list[tuple[float, Claim]]:
    style = Style.AMERICAN if contract.american else Style.EUROPEAN
    plain = Claim(Terms(style, (contract.maturity,)), contract.payoff)
    lower = -math.inf if contract.lower is None else contract.lower
    upper = math.inf if contract.upper is None else contract.upper
    watched = None if contract.dates is None else tuple(contract.dates)
    if start is not None and (watched is None or watched[0] == 0):
        if not lower < start < upper:
            return [(1.0, plain)] if contract.knock == "in" else _knocked_out(contract, plain)
        watched = watched and watched[1:]
    terms = plain.terms._replace(watched=watched, barriers=(lower, upper))
    if contract.knock == "out":
        return [(1.0, plain._replace(terms=terms, rebate=contract.rebate))]
    legs = [(1.0, plain), (-1.0, plain._replace(terms=terms))]
    if contract.american:
        legs = [(1.0, plain._replace(terms=terms._replace(knocks_in=True)))]
    if contract.rebate:
        legs.append((contract.rebate, Claim(terms._replace(style=Style.EUROPEAN), _one)))
    return legs


def _knocked_out(contract: Barrier, plain: Claim) -> list[tuple[float, Claim]]:
    now = Terms(Style.EUROPEAN, (0.0,))
    if contract.american:
        return [(1.0, Claim(now, partial(_at_least, plain.function, contract.rebate)))]
    return [(contract.rebate, Claim(now, _one))] if contract.rebate else []


def _one(x: Array) -> float:
    return 1.0


def _at_least(payoff: StateFunction, least: float, x: Array) -> Array:
    return np.maximum(payoff_values(payoff, x), least)


def payoff_values(payoff: StateFunction, x: Array) -> Array:
    values = _checks.call_on_states("payoff", payoff, x)
    values = _checks.one_per_state("payoff", values, x, x.shape[:1])
    return _checks.finite_at_states("payoff", values, x)


def rule_values(rule: Callable[..., Any], t: float, x: Array, holding: Array) -> Array:
    values = _checks.call("rule", "(t, x, holding)", rule, (t, x, holding))
    values = _checks.one_per_state("rule", values, x, x.shape[:1])
    return _checks.finite_at_states(f"rule, at t={t:g},", values, x)
