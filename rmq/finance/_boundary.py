"""Where it is best to exercise."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.model import EulerModel
from rmq._types import Array, Coefficient
from rmq.finance._book import legs_of
from rmq.finance._contracts import American, Barrier, Bermudan, Contract, Swing
from rmq.finance._engine.exercise_region import exercise_edges
from rmq.finance._engine.setting import Setting


class ExerciseBoundary(NamedTuple):
    """What `exercise_boundary` returns."""

    times: Array
    edges: Array


def exercise_boundary(
    model: EulerModel,
    contract: Contract,
    *,
    x0: ArrayLike,
    rate: float | Coefficient | None = None,
    cash_dividends: Any = None,
) -> ExerciseBoundary:
    """Find the edges of a contract's exercise region through time, for one factor.

    Parameters
    ----------
    model, x0, rate, cash_dividends
        As for `price`. Edges are looked for within about eight deviations of `x0`.
    contract : American, Bermudan, Swing, or a knock-out Barrier with ``american=True``
        A swing's edges are those with all its rights left.

    Returns
    -------
    times, edges : ndarray
        A named pair. ``edges[k]`` holds the increasing states at which exercise starts or stops at
        ``times[k]``, and then NaN. A put or a call has one, so ``edges[:, 0]`` is its boundary. An
        American's times stop just short of maturity, and at a dividend they are just before it.
    """
    setting = Setting.checked(model, x0, rate, cash_dividends, [contract])
    if setting.x0.ndim:
        raise ValueError("x0 must be a number: an exercise boundary is for a model of one factor.")
    is_knock_out = isinstance(contract, Barrier) and contract.american and contract.knock == "out"
    if not (is_knock_out or isinstance(contract, American | Bermudan | Swing)):
        raise TypeError(
            "contract must be one American, Bermudan, Swing or American knock-out, not "
            f"{contract!r}."
        )
    legs = legs_of([contract], setting)
    if not legs.horizon:
        raise ValueError(
            "contract has expired or been knocked out, so it has no exercise boundary."
        )
    with np.errstate(all="ignore"):
        found = exercise_edges(setting.dynamics(), legs)
    edges = np.full((len(found), max(1, *map(len, found.values()))), np.nan)
    for row, t in zip(edges, sorted(found), strict=True):
        row[: len(found[t])] = found[t]
    return ExerciseBoundary(_checks.read_only(np.array(sorted(found))), _checks.read_only(edges))
