"""What backward induction needs from a chain."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmq._trees.product_step import product_states
from rmq._types import Array
from rmq.finance._engine.operators import Axis, Operator


class Nodes:
    """The states at one time. With `axes` they are a product grid, first factor fastest."""

    def __init__(self, states: Array, axes: tuple[Axis, ...] = ()) -> None:
        self.states, self.axes = states, axes
        self.axis = axes[0] if axes else None

    @classmethod
    def on(cls, axes: tuple[Axis, ...]) -> "Nodes":
        return cls(product_states([axis.nodes for axis in axes]), axes)

    @cached_property
    def line(self) -> Array:
        """The first factor along one line of the grid, or at every node if it has no lines."""
        if self.axis is not None:
            return self.axis.nodes
        return np.array(self.states.reshape(len(self.states), -1)[:, 0])


class Stretch(NamedTuple):
    """`count` equal steps, the last of which ends on `target`.

    `move` is the operators of one step, last first, or a function of the values.
    """

    target: Nodes
    move: tuple[Operator, ...] | Callable[[Array], Array]
    repeats: int
    interval: int  # the one between the schedule's times that the stretch lies in
    closes: bool  # whether it ends where that interval does
