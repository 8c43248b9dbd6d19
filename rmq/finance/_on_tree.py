"""Prices on a tree that the user built."""

from collections.abc import Iterable

import numpy as np

from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient
from rmq.finance._contracts import Contract, as_book
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.on_trees import TreeInduction
from rmq.solve._problem import Problem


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
    tree_steps, legs = Problem(tree, None, order, rate), Legs(as_book(contracts), None)
    if any(bundle.terms.is_always_watched for bundle in legs.bundles):
        raise ValueError("A tree watches a barrier only at its times. Give dates, or use price.")
    values = TreeInduction(legs, tree_steps).values()
    totals = legs.totals.of(np.array([*map(tree_steps.start_value, values.T)]))
    return totals if isinstance(contracts, Iterable) else float(totals[0])
