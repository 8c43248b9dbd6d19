"""Prices to a tolerance."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar, overload

from numpy.typing import ArrayLike

from rmq._dynamics.model import EulerModel
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import RTOL, Tolerance, Valuation

Amount = TypeVar("Amount", float, Array)


@dataclass(frozen=True, eq=False)
class Prices(Generic[Amount]):
    """The result of `price`: floats for one contract, and arrays for a book.

    Attributes
    ----------
    value
    delta, gamma
        Its first two derivatives in ``x0``, or in the first factor of ``x0``.
    error
        An estimate of the absolute error of `value`.
    """

    value: Amount
    delta: Amount
    gamma: Amount
    error: Amount


@overload
def price(
    model: EulerModel,
    contracts: Contract,
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float = RTOL,
) -> Prices[float]: ...
@overload
def price(
    model: EulerModel,
    contracts: Iterable[Contract],
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float = RTOL,
) -> Prices[Array]: ...
def price(
    model: EulerModel,
    contracts: Contract | Iterable[Contract],
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float = RTOL,
) -> Prices[float] | Prices[Array]:
    """Price contracts, refining until ``error <= atol + rtol * abs(value)`` for each.

    Parameters
    ----------
    model : EulerModel
        The dynamics under the pricing measure, of one factor or two.
    contracts : contract or iterable of contracts
        A book may mix kinds and dates.
    x0 : float or pair of floats
        The state at time 0.
    rate : float or callable, optional
        The short rate that discounts: a number, or ``rate(t, x)``. By default ``model.rate``.
    atol : float, optional
        By default a millionth of the payoff's scale, which is ``x0`` for a put or a call.
    rtol : float
        It adds to `atol`, so lower both for a tighter result.

    Returns
    -------
    Prices

    Warns
    -----
    AccuracyWarning
        If the finest chain that is allowed still misses the tolerance.
    """
    setting = Setting.checked(model, x0, rate)
    valuation = Valuation(setting, as_book(contracts), Tolerance.checked(atol, rtol))
    valuation.warn_if_short()
    if isinstance(contracts, Iterable):
        values, deltas, gammas = valuation.results
        return Prices(values, deltas, gammas, valuation.errors)
    value, delta, gamma = valuation.results[:, 0].tolist()
    return Prices(value, delta, gamma, float(valuation.errors[0]))
