"""Contracts, as plain descriptions, and the claims that each is a sum of. Times are in years."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._induction.payoffs import Interval
from rmq._types import Array, StateFunction
from rmq.finance._engine.claims import Claim, Watch, payoff_values
from rmq.finance._terms import Anytime, AtMaturity, ByRule, OnDates

MAX_DATES = 10_000
MAX_RIGHTS = 1_000
MAX_BOOK = 1_000_000
MAX_MATURITY = 10_000


class Contract(ABC):
    """What `price` takes."""

    @abstractmethod
    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        """The amount of each claim that it holds. `start` is the first factor now, if known."""


@dataclass(frozen=True)
class _Option(Contract):
    """A contract on a payoff."""

    payoff: StateFunction

    def __post_init__(self) -> None:
        if isinstance(self.payoff, type) or not callable(self.payoff):
            raise TypeError(
                f"payoff must be like Put(100), or a function of the state, not {self.payoff!r}."
            )
        _check_times(vars(self))


def _check_times(fields: dict[str, Any]) -> None:
    if "maturity" in fields:
        fields["maturity"] = _checks.number("maturity", fields["maturity"], 0, MAX_MATURITY)
    if "dates" in fields and not (fields["dates"] is None and "maturity" in fields):
        dates = _checks.increasing("dates", fields["dates"])
        _checks.integer("The number of dates", len(dates), 1, MAX_DATES)
        last = fields.get("maturity", MAX_MATURITY)
        if dates[0] < 0 or dates[-1] > last * (1 + _checks.SINGLE_ROUNDING):
            raise ValueError(f"dates must lie from 0 to the maturity, at most {last:g}.")
        if dates[-1] > last * (1 - _checks.SINGLE_ROUNDING):  # as from maturity * n / n
            dates[-1] = last
        fields["dates"] = tuple(dates.clip(max=last).tolist())


@dataclass(frozen=True)
class European(_Option):
    """Pays `payoff` at `maturity`, whatever its sign."""

    maturity: float

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        return [(1.0, Claim(AtMaturity((self.maturity,)), self.payoff))]


@dataclass(frozen=True)
class American(_Option):
    """May be exercised at any time from now to `maturity`."""

    maturity: float

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        return [(1.0, Claim(Anytime((self.maturity,)), self.payoff))]


@dataclass(frozen=True)
class Bermudan(_Option):
    """May be exercised on any one of the increasing `dates`."""

    dates: Sequence[float] | Array

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        return [(1.0, Claim(OnDates(tuple(self.dates)), self.payoff))]


@dataclass(frozen=True)
class Swing(_Option):
    """May be exercised up to `rights` times on the increasing `dates`, once a date at most."""

    dates: Sequence[float] | Array
    rights: int

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["rights"] = _checks.integer("rights", self.rights, 1, MAX_RIGHTS)

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        rights = min(self.rights, len(self.dates))
        return [(1.0, Claim(OnDates(tuple(self.dates)), self.payoff, rights))]


@dataclass(frozen=True)
class Barrier(_Option):
    """An option that dies ("out") or comes alive ("in") when the state touches a barrier.

    Parameters
    ----------
    payoff, maturity
        As for `European`.
    lower, upper : float, optional
        One barrier or both. With several factors they apply to the first.
    dates : array_like, optional
        The only times at which they are watched. By default, always.
    knock : {"out", "in"}
    rebate : float
        A knock-out pays it at the hit, and a knock-in that is never hit pays it at maturity.
    american : bool
        Whether it may be exercised at any time while it is alive. At a knock-out's barrier the
        holder then gets the larger of the rebate and the payoff.
    """

    maturity: float
    lower: float | None = None
    upper: float | None = None
    dates: Sequence[float] | Array | None = None
    knock: str = "out"
    rebate: float = 0.0
    american: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice("knock", self.knock, ("out", "in"))
        vars(self)["rebate"] = _checks.number("rebate", self.rebate)
        vars(self)["american"] = _checks.flag("american", self.american)
        if self.lower is None and self.upper is None:
            raise ValueError("Give lower, upper or both; with no barrier, use European.")
        for name in ("lower", "upper"):
            if getattr(self, name) is not None:
                vars(self)[name] = _checks.number(name, getattr(self, name))
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) must be below upper ({self.upper:g}).")

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        kind, maturity = Anytime if self.american else AtMaturity, (self.maturity,)
        plain = Claim(kind(maturity), self.payoff)
        lower = -math.inf if self.lower is None else self.lower
        inside = Interval(lower, math.inf if self.upper is None else self.upper)
        dates = None if self.dates is None else tuple(self.dates)
        if start is not None and (dates is None or dates[0] == 0):
            if not inside.lower < start < inside.upper:
                return [(1.0, plain)] if self.knock == "in" else self._knocked_out()
            dates = dates and dates[1:]
        out = Watch(inside, dates)
        if self.knock == "out":
            return [(1.0, Claim(kind(maturity, out), self.payoff, rebate=self.rebate))]
        claims = [(1.0, plain), (-1.0, Claim(kind(maturity, out), self.payoff))]
        if self.american:
            claims = [(1.0, Claim(kind(maturity, Watch(inside, dates, "in")), self.payoff))]
        if self.rebate:
            claims.append((self.rebate, Claim(AtMaturity(maturity, out), _one)))
        return claims

    def _knocked_out(self) -> list[tuple[float, Claim]]:
        now = AtMaturity((0.0,))
        if self.american:
            return [(1.0, Claim(now, partial(_at_least, self.payoff, self.rebate)))]
        return [(self.rebate, Claim(now, _one))] if self.rebate else []


def _one(x: Array) -> float:
    return 1.0


def _at_least(payoff: StateFunction, least: float, x: Array) -> Array:
    return np.maximum(payoff_values(payoff, x), least)


@dataclass(frozen=True)
class Structured(Contract):
    """On each of the increasing `dates` it is worth ``rule(t, x, holding)``.

    `holding` is the value of what follows at each state, and 0 on the last date. A Bermudan's rule
    is ``np.maximum(payoff(t, x), holding)``. The rule must treat each state on its own: it is
    called on states between the nodes too, to locate its kinks and jumps.
    """

    dates: Sequence[float] | Array
    rule: Callable[[float, Array, Array], ArrayLike]

    def __post_init__(self) -> None:
        if isinstance(self.rule, type) or not callable(self.rule):
            raise TypeError(f"rule must be a function of (t, x, holding), not {self.rule!r}.")
        _check_times(vars(self))

    def _claims(self, start: float | None) -> list[tuple[float, Claim]]:
        return [(1.0, Claim(ByRule(tuple(self.dates)), self.rule))]


def dates_of(contract: Contract) -> tuple[float, ...]:
    dates = tuple(getattr(contract, "dates", None) or ())
    return (*dates, contract.maturity) if hasattr(contract, "maturity") else dates


def as_book(contracts: Contract | Iterable[Contract]) -> list[Contract]:
    items = contracts if isinstance(contracts, Iterable) else [contracts]
    book = list(islice(items, MAX_BOOK + 1))
    if len(book) > MAX_BOOK:
        raise ValueError(f"contracts is past the limit of {MAX_BOOK:,}; price the book in parts.")
    for kind in set(map(type, book)):
        if not issubclass(kind, Contract):
            contract = next(item for item in book if type(item) is kind)
            raise TypeError(
                "contracts must be one contract or several, such as "
                f"European(Put(100), maturity=1), but it holds {contract!r}."
            )
    return book
