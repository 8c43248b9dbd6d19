"""Where a function of one variable has a kink or a jump."""

from collections.abc import Callable

import numpy as np

from rmq._types import Array

_POINTS = 16  # in each cell, at first and then in each round
_ROUNDS = 17  # each narrows a bracket four times or more, down to rounding
_SPIKE = 20  # times the turn a few points away; a smooth function's changes more slowly
_ROUNDING = 1e-9  # of the function's values
_MOST = 16  # points; a rougher function gets its sharpest


def rough_points(function: Callable[[Array], Array], nodes: Array) -> list[float]:
    """At a jump it is the side where the function is higher."""
    x = np.interp(np.arange((len(nodes) - 1) * _POINTS + 1) / _POINTS, np.arange(len(nodes)), nodes)
    values = function(x)
    turns = np.abs(np.diff(np.diff(values) / np.diff(x))) * (x[2:] - x[:-2])
    beside = np.maximum(np.roll(turns, 3), np.roll(turns, -3))
    is_peak = (turns >= np.roll(turns, 1)) & (turns > np.roll(turns, -1))
    found = np.flatnonzero(is_peak & (turns > _SPIKE * beside + _ROUNDING * np.abs(values[1:-1])))
    found = found[np.argsort(-turns[found])[:_MOST]]
    if not len(found):
        return []
    left, right, rows = x[found], x[found + 2], np.arange(len(found))
    for _ in range(_ROUNDS):
        x = left[:, None] + (right - left)[:, None] * np.linspace(-0.25, 1.25, _POINTS + 1)
        values = function(x.ravel().clip(nodes[0], nodes[-1])).reshape(x.shape)
        peak = np.abs(np.diff(values, 2)).argmax(axis=1)
        left, right = x[rows, peak], x[rows, peak + 2]
    return list(np.where(values[rows, peak] > values[rows, peak + 2], left, right).tolist())
