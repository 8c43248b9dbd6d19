"""Prices to a tolerance."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

from numpy.typing import ArrayLike

from rmq._dynamics.model import EulerModel
from rmq._progress import progress_bar
from rmq._types import Array, Coefficient
from rmq.finance._book import checked_map, checked_tolerance, legs_of, valuation_of
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.greeks import MAIN_ROWS, delta_rows, gamma_rows
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options

Amount = TypeVar("Amount", float, Array)
_UNKNOWN: Any = math.nan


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
    theta
        Its change per year of calendar time, with the state and the dates held.
    delta_error, gamma_error
        Estimates of the absolute errors of `delta` and `gamma`.
    deltas, gammas : ndarray
        Its derivatives in every factor of ``x0``, of shapes ``(..., d)`` and ``(..., d, d)``.
    """

    value: Amount
    delta: Amount
    gamma: Amount
    error: Amount
    theta: Amount = _UNKNOWN
    delta_error: Amount = _UNKNOWN
    gamma_error: Amount = _UNKNOWN
    deltas: Array = _UNKNOWN
    gammas: Array = _UNKNOWN


@overload
def price(
    model: EulerModel,
    contracts: Contract,
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    cash_dividends: Any = None,
    workers: Map | None = None,
    progress: bool = False,
) -> Prices[float]: ...
@overload
def price(
    model: EulerModel,
    contracts: Iterable[Contract],
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    cash_dividends: Any = None,
    workers: Map | None = None,
    progress: bool = False,
) -> Prices[Array]: ...
def price(
    model: EulerModel,
    contracts: Contract | Iterable[Contract],
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    cash_dividends: Any = None,
    workers: Map | None = None,
    progress: bool = False,
) -> Prices[float] | Prices[Array]:
    """Price contracts, refining until ``error <= atol + rtol * abs(value)`` for each.

    Parameters
    ----------
    model : EulerModel
        The dynamics under the pricing measure, of one to seven factors.
    contracts : contract or iterable of contracts
        A book may mix kinds and dates.
    x0 : float or vector
        The state at time 0.
    rate : float, Curve or callable, optional
        The short rate that discounts, or ``rate(t, x)``. By default ``model.rate``. It does not
        change the model's drift: for that, give the model the rate or the curve.
    atol : float, optional
        By default a millionth of the payoff's scale, which is ``x0`` for a put or a call.
    rtol : float, optional
        By default 1e-4, or 1e-2 with three factors or more. It adds to `atol`, so lower both for a
        tighter result.
    cash_dividends : pairs of (time, amount), optional
        At each time the first factor drops to max(x - amount, 0), before anything else that happens
        then. An American may be exercised just before or just after.
    workers : callable, optional
        A ``map`` to share out the book with, such as ``pool.map``. The numbers are the same.
    progress : bool
        Show a progress bar, which needs tqdm.

    Returns
    -------
    Prices

    Warns
    -----
    AccuracyWarning
        If the finest chain that is allowed still misses the tolerance.
    """
    book = as_book(contracts)
    setting = Setting.checked(model, x0, rate, cash_dividends, book)
    tolerance = checked_tolerance(atol, rtol, setting)
    with progress_bar(progress, "Pricing", "contract", len(book)) as report:
        options = Options(True, None, checked_map(workers), report)
        valuation = valuation_of(setting, legs_of(book, setting), tolerance, options)
    valuation.warn_if_short()
    tables: Any = valuation.results[:MAIN_ROWS], valuation.errors[:MAIN_ROWS]
    by_contract, factors = valuation.results.T, setting.x0.size
    if not isinstance(contracts, Iterable):
        tables, (by_contract,) = [table.ravel().tolist() for table in tables], by_contract
    (value, delta, gamma, theta), (error, delta_error, gamma_error, _) = tables
    deltas, gammas = (by_contract.take(rows(factors), axis=-1) for rows in (delta_rows, gamma_rows))
    return Prices(value, delta, gamma, error, theta, delta_error, gamma_error, deltas, gammas)
