"""Prices on a tree that the user built."""

from collections.abc import Iterable

from rmq._dynamics.discounting import Discounting
from rmq._trees.step import checked_order
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.claims import Legs
from rmq.finance._engine.tree_induction import TreeInduction, grid_of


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
        An American may be exercised at each of them, and a barrier needs its ``dates``.
    contracts : contract or iterable of contracts
    rate : float, Curve or callable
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
    legs = Legs(as_book(contracts), None)
    discounting = Discounting(rate)
    steps = tree._contents.steps
    if any(bundle.terms.watched is None for bundle in legs.bundles):
        raise ValueError("A tree watches a barrier only at its times. Give dates, or use price.")
    order = steps[0].best_order if order is None else checked_order(order)
    induction = TreeInduction(legs, tree.times)
    for k in range(induction.last, 0, -1):
        induction.act(k, grid_of(tree.grids[k], steps[k - 1].factor_grids() if order else []))
        induction.move(
            steps[k - 1],
            order,
            *discounting.halves(tree.times[k - 1 : k + 1], tree.grids[k - 1 : k + 1]),
        )
    induction.act(0, grid_of(tree.grids[0], []))
    totals = legs.total(tree.weights[0] @ induction.values(len(tree.grids[0])))
    return totals if isinstance(contracts, Iterable) else float(totals[0])
