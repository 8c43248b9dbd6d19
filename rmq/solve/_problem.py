"""A problem's tree, dates and cubature, and the loop that runs back along them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.discounting import Discounting
from rmq._dynamics.times import indices_on
from rmq._trees.step import checked_order
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Coefficient

_NEVER = 1e-12  # a smaller chance of a forbidden state is the rounding of a row


class Problem:
    """`dated` holds the step of each date."""

    def __init__(
        self,
        tree: QuantizationTree,
        dates: ArrayLike | None,
        order: int | None,
        rate: float | Coefficient = 0.0,
    ) -> None:
        if not isinstance(tree, QuantizationTree):
            raise TypeError(f"tree must be a QuantizationTree, not {tree!r}.")
        self.times, self.grids, self.weights = tree.times, tree.grids, tree.weights
        self.marginals = tree._contents.marginals
        self.steps, self._discounting = tree._contents.steps, Discounting(rate)
        self.order = self.steps[0].best_order if order is None else checked_order(order)
        self.dated = np.arange(len(self.times))
        if dates is not None:
            self.dated = indices_on(self.times, "dates", _checks.increasing("dates", dates))
            if not np.diff(self.dated).all():
                raise ValueError("dates holds one time of the tree twice; drop the repeat.")
        self.last = int(self.dated[-1])

    def roll_back(self, holding: Array, decide: Callable[[int, Array], Array]) -> None:
        """Call `decide` at each step from the last date to 0, with the value of what follows.

        It returns the values there. Both have a row for each point.
        """
        for k in range(self.last, 0, -1):
            holding = self._holding(k - 1, decide(k, holding))
        decide(0, holding)

    def _holding(self, k: int, values: Array) -> Array:
        before, after = self._discounting.halves(self.times[k : k + 2], self.grids[k : k + 2])
        if values.min() > -np.inf:
            return before * self.steps[k].backward(after * values, self.order)
        # What may lead to a forbidden state is forbidden. Most often a whole column is.
        forbidden = np.isneginf(values)
        holding = np.full((len(self.grids[k]), values.shape[1]), -np.inf)
        allowed = np.flatnonzero(~forbidden.all(axis=0))
        if len(allowed):
            values, forbidden = values[:, allowed], forbidden[:, allowed]
            found = self._holding(k, np.where(forbidden, 0, values))
            partly = np.flatnonzero(forbidden.any(axis=0))
            if len(partly):
                chances = self.steps[k].backward(forbidden[:, partly].astype(np.float64))
                found[:, partly] = np.where(chances > _NEVER, -np.inf, found[:, partly])
            holding[:, allowed] = found
        return holding

    def start_value(self, values: Array) -> float:
        """The average over the first grid."""
        used = self.weights[0] > 0
        return float(self.weights[0][used] @ values[used])
