"""Paths of a tree's chain."""

from __future__ import annotations

import numpy as np

from rmq._trees.contents import Contents
from rmq._trees.transitions import write_points
from rmq._types import Array

_TIMES_AT_ONCE = 32  # written into each path together; more fill more cache lines, in more memory
_POINTS_AT_ONCE = 2_000_000  # of those times' grids


def sample_paths(tree: Contents, count: int, random: np.random.Generator) -> Array:
    start, times = tree.marginals[0], len(tree.times)
    paths = np.empty((count, times, start.grid[0].size))
    at_once = min(_TIMES_AT_ONCE, max(_POINTS_AT_ONCE // tree.steps[-1].targets, 2), times)
    states = np.empty((at_once, count), dtype=np.int32)
    states[0] = random.choice(len(start.grid), count, p=start.weights / start.weights.sum())
    grids = []
    for k in range(times):
        at = k % len(states)
        if k:
            tree.steps[k - 1].sample(states[at - 1], random, states[at])
        grids.append(tree.marginals[k].grid)
        if at + 1 == len(states) or k + 1 == times:
            offsets = np.cumsum([0, *map(len, grids[:-1])], dtype=np.intp)
            points = np.concatenate(grids, axis=None).reshape(-1, paths.shape[2])
            write_points(states, points, offsets, paths, k - at)
            grids = []
    return paths.reshape(count, times, *start.grid.shape[1:])
