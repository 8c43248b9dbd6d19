"""Prices on a tree that the user built."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from rmq._dynamics.discounting import Discounting
from rmq._dynamics.model import Absorbing
from rmq._dynamics.times import indices_on
from rmq._trees.step import FactorGrid, Step, checked_order
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Barrier, Contract, as_book
from rmq.finance._engine.backward import Induction
from rmq.finance._engine.chain import Nodes, Stretch
from rmq.finance._engine.claims import Claim, Legs
from rmq.finance._engine.operators import Axis, End
from rmq.finance._engine.schedule import date_indices

_LEAST_NODES = 8  # in one interpolating polynomial


def price_on_tree(
    tree: QuantizationTree,
    contracts: Contract | Iterable[Contract],
    *,
    rate: float | Coefficient,
    order: int | None = None,
) -> float | Array:
    """Price contracts by backward induction on a tree, of any dimension.

    There is no error estimate: the result is as good as the tree.

    Parameters
    ----------
    tree : QuantizationTree
        Every date of every contract must be one of its times, on the tree's own clock.
        An American may be exercised at
        each of them, and a barrier needs its ``dates``.
    contracts : contract or iterable of contracts
    rate : float or callable
        As for `price`.
    order : {0, 2}, optional
        As for ``conditional_expectation``; by default the highest that the tree allows. With 2,
        kinks and jumps are also placed between the points.

    Returns
    -------
    float or ndarray
        The value at the tree's first time, averaged over its first grid.
    """
    if not isinstance(tree, QuantizationTree):
        raise TypeError(f"tree must be a QuantizationTree, not {tree!r}.")
    book, discounting = as_book(contracts), Discounting(rate)
    if any(isinstance(contract, Barrier) and contract.dates is None for contract in book):
        raise ValueError("A tree watches a barrier only at its times. Give dates, or use price.")
    order = tree._contents.steps[0].best_order if order is None else checked_order(order)
    legs, values = Legs(book, 0.0), np.empty(0)
    if book:
        induction = Induction([_on_times(claim, tree.times) for claim in legs.claims], tree.times)
        values = (
            tree.weights[0]
            @ induction.run(_chain(tree, discounting, order), Nodes(tree.grids[0]))[0]
        )
    totals = legs.total(legs.signs * values)
    return totals if isinstance(contracts, Iterable) else float(totals[0])


def _on_times(claim: Claim, times: Array) -> Claim:
    timing = claim.timing
    indices_on(times, "contracts", (*timing.exercise, *timing.watched))
    if not timing.is_american:
        return claim
    dates = tuple(times[: date_indices(times, timing.exercise)[0] + 1].tolist())
    return claim._replace(timing=timing._replace(exercise=dates, is_american=False))


def _chain(tree: QuantizationTree, discounting: Discounting, order: int) -> Iterator[Stretch]:
    def move(step: Step, k: int, values: Array) -> Array:
        before, after = discounting.halves(tree.times[k : k + 2], tree.grids[k : k + 2])
        return before * step.backward(after * values, order)

    for k in reversed(range(len(tree.times) - 1)):
        step = tree._contents.steps[k]
        axes = _axes(step.factor_grids()) if order else ()
        yield Stretch(Nodes(tree.grids[k + 1], axes), partial(move, step, k), 1, k, True)


def _axes(grids: list[FactorGrid]) -> tuple[Axis, ...]:
    """Interpolation on each factor's grid; none if one is too small or too uneven for it."""
    if any(len(grid) < _LEAST_NODES for grid, _ in grids):
        return ()
    axes = tuple(
        Axis(grid, End.ABSORBING if isinstance(boundary, Absorbing) else End.OPEN)
        for grid, boundary in grids
    )
    return axes if all(axis.is_regular for axis in axes) else ()
