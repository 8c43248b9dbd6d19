"""Derivatives of prices in a model's parameters."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from rmq._dynamics.model import EulerModel
from rmq._progress import progress_bar
from rmq._types import Array, Coefficient
from rmq.finance._book import checked_map, checked_tolerance, legs_of, valuation_of
from rmq.finance._bumps import CENTRAL, jacobian, lasting_timeline
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options
from rmq.finance._parameters import Parameters


def sensitivities(
    model: EulerModel,
    contracts: Contract | Iterable[Contract],
    *,
    x0: ArrayLike,
    parameters: Iterable[str] = ("sigma", "rate"),
    rate: float | Coefficient | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    workers: Map | None = None,
    cash_dividends: Any = None,
    progress: bool = False,
) -> dict[str, float | Array]:
    """Differentiate prices in named parameters.

    Each is bumped both ways, and priced on the grids and steps that met the tolerance for the
    model itself, so the differences are smooth.

    Parameters
    ----------
    model, contracts, x0, rate, atol, rtol, cash_dividends, progress
        As for `price`. The tolerance is on the prices.
    parameters : list of str
        Fields of the model, which may hold arrays; "a.b" reaches into a field. "rate" moves the
        discount too unless `rate` is given, and is `rate` itself if the model has no such
        field. "x0[1]" is the start of a second factor. A `Curve` stands for its zero rates.
    workers : callable, optional
        A ``map`` to run the bumps with, such as ``pool.map``.

    Returns
    -------
    dict
        For each name, a float or an array: the book's axis, and then the parameter's.
    """
    book = as_book(contracts)
    setting = Setting.checked(model, x0, rate, cash_dividends, book)
    named, legs = Parameters(setting, parameters), legs_of(book, setting)
    tolerance = checked_tolerance(atol, rtol, setting)
    options = Options(timeline=lasting_timeline(named, legs), mapper=checked_map(workers))
    with progress_bar(progress, "Bumping", "value", len(named.start)) as report:
        valuation = valuation_of(setting, legs, tolerance, options)
        slopes = jacobian(valuation, named, named.start, options._replace(report=report), CENTRAL)
    valuation.warn_if_short()
    parts = named.split(slopes if isinstance(contracts, Iterable) else slopes[0])
    return {
        n: part if part.ndim else float(part) for n, part in zip(named.names, parts, strict=True)
    }
