"""What a price depends on besides the contract."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.fields import Dividends, Dynamics
from rmq._dynamics.model import EulerModel
from rmq._quantizers.laws.distributions import is_distribution
from rmq._quantizers.quantization import Quantization
from rmq._quantizers.start import fixed_state
from rmq._trees.rotated.step import MAX_AXES
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, dates_of

_MAX_DIVIDENDS = 10_000


@dataclasses.dataclass(frozen=True)
class Setting:
    model: EulerModel
    x0: Array
    rate: float | Coefficient | None  # None stands for the model's own
    dividends: Dividends = ()

    @classmethod
    def checked(
        cls,
        model: EulerModel,
        x0: object,
        rate: float | Coefficient | None,
        dividends: object,
        book: Sequence[Contract],
    ) -> Self:
        elsewhere = "Build a tree with MarginalQuantizer, and use price_on_tree."
        if is_distribution(x0) or isinstance(x0, Quantization):
            raise TypeError(f"x0 must be a known state, not a distribution. {elsewhere}")
        state = fixed_state(x0)
        if state.ndim and not 2 <= state.size <= MAX_AXES:
            raise ValueError(
                f"x0 must be a number for one factor or a vector for 2 to {MAX_AXES}, not one "
                f"of {state.size}. Price several spots one by one. For more factors: {elsewhere}"
            )
        return cls(Coefficients(model).model, state, rate, checked_dividends(dividends, book))

    @property
    def needs_trees(self) -> bool:
        return self.x0.size > 2

    def dynamics(self) -> Dynamics:
        rate = getattr(self.model, "rate", None) if self.rate is None else self.rate
        if rate is None:
            raise TypeError(
                "rate is needed, as the model has no attribute `rate`; 0 is no discount."
            )
        return Dynamics(self.model, self.x0, rate, self.dividends)


def checked_dividends(given: Any, book: Sequence[Contract]) -> Dividends:
    """Pairs of a time and an amount: a list, a table of two columns, or amounts indexed by time.

    A time that rounding alone sets apart from a date of the book becomes that date.
    """
    if given is None:
        return ()
    if {"time", "amount"} <= set(getattr(given, "columns", ())):
        given = given[["time", "amount"]]
    if hasattr(given, "items") and np.ndim(given) < 2:
        given = given.items()
    if hasattr(given, "__iter__") and not hasattr(given, "__array__"):
        given = [pair for pair, _ in zip(given, range(_MAX_DIVIDENDS + 1), strict=False)]
    table = _checks.finite_array("cash_dividends", given)
    if not table.size:
        return ()
    if table.shape[1:] != (2,):
        raise ValueError(
            f"cash_dividends must be pairs, as in [(0.5, 1.2)] for 1.2 in half a year, but has "
            f"shape {table.shape}. For two columns, pass zip(times, amounts)."
        )
    _checks.integer("The number of cash_dividends", len(table), 1, _MAX_DIVIDENDS)
    _checks.increasing("The times of cash_dividends", table[:, 0])
    for time, amount in table[np.any(table < 0, axis=1)][:1]:
        cure = "drop those already paid" if time < 0 else "give what the holder receives"
        raise ValueError(f"cash_dividends has ({time:g}, {amount:g}), which is negative; {cure}.")
    dates = np.array(sorted({0.0, *(t for contract in book for t in dates_of(contract))}))
    nearest = dates[(0.5 * (dates[1:] + dates[:-1])).searchsorted(table[:, 0])]
    is_same = np.abs(nearest - table[:, 0]) <= _checks.SINGLE_ROUNDING * nearest
    times, places = np.unique(np.where(is_same, nearest, table[:, 0]), return_inverse=True)
    pairs = zip(times.tolist(), np.bincount(places, table[:, 1]).tolist(), strict=True)
    return tuple((time, amount) for time, amount in pairs if amount)
