"""The error of an exercise boundary that stays beside one node, on a mesh of two factors.

There a boundary is in effect at its nearest node. One that moves is now short of a node and now
past it, which evens out. One that rests a distance d from a node loses gamma d^2 / 2, and loses the
same on every level that has that node, so that extrapolation cannot see it.
"""

import numpy as np

from rmq._fd.meshers.mesher import Axis
from rmq._types import Array


def through_start(axes: list[Axis], table: Array) -> list[Array]:
    """A copy of the values along each factor, through the start."""
    return [table[:, axes[1].spot].copy(), table[axes[0].spot].copy()]


def resting_error(axes: list[Axis], values: Array, obstacle: Array, midway: list[Array]) -> Array:
    """For each column, from where its boundaries are, and where they were halfway to maturity."""
    lines = through_start(axes, values), midway, through_start(axes, obstacle)
    errors = np.zeros(values.shape[2])
    for axis, now, then, paid in zip(axes, *lines, strict=True):
        is_held = now > paid
        for place, column in np.argwhere(is_held[1:] != is_held[:-1]).tolist():
            near = place + np.array([1, 0, -1] if is_held[place, column] else [0, 1, 2])
            if 0 <= near[2] < len(now) and (payoffs := paid[near, column])[0] > 0:
                premiums = now[near, column] - payoffs, then[near, column] - payoffs
                # The start's value over the payoff bounds the discounted chance of a visit.
                chance = min(abs(now[axis.spot, column]) / payoffs[0], 1)
                errors[column] += chance * _loss(axis.nodes[near], *premiums)
    return errors


def _loss(nodes: Array, premiums: Array, midway: Array) -> float:
    """At an exercised node and the next two, the premiums are gamma ((x - b)^2 - d^2) / 2.

    The loss fades to nothing as the boundary's move since `midway` grows to a cell.
    """
    (_, near, far), far_then = premiums, midway[-1]
    cell, both = np.abs(nodes[1:] - nodes[0])
    half_gamma = (far / both - near / cell) / (both - cell)
    if not (half_gamma > 0 and min(far, far_then) > 0):
        return 0.0
    distance = 0.5 * min(abs(near / cell / half_gamma - cell), cell)
    move = abs(far**0.5 - far_then**0.5) / half_gamma**0.5
    return float(half_gamma * distance**2 * max(1 - move / cell, 0))
