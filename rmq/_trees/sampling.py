"""Paths of a tree's chain."""

from __future__ import annotations

import numpy as np

from rmq._trees.contents import Contents
from rmq._trees.step import Step
from rmq._trees.transitions import draw, write_points
from rmq._types import Array, Indices

_TIMES_AT_ONCE = 32  # written into each path together; more fill more cache lines, in more memory
_PATHS_PER_SOURCE = 20  # with more, nearly every row is used, and finding which costs more


def sample_paths(tree: Contents, count: int, random: np.random.Generator) -> Array:
    start, times = tree.marginals[0], len(tree.times)
    paths, uniforms = np.empty((count, times, start.grid[0].size)), np.empty(count)
    states = np.empty((min(_TIMES_AT_ONCE, times), count), dtype=np.int32)
    states[0] = random.choice(len(start.grid), count, p=start.weights / start.weights.sum())
    grids = []
    for k in range(times):
        at = k % len(states)
        if k:
            _move(tree.steps[k - 1], states[at - 1], random.random(out=uniforms), states[at])
        grids.append(tree.marginals[k].grid)
        if at + 1 == len(states) or k + 1 == times:
            offsets = np.cumsum([0, *map(len, grids[:-1])], dtype=np.intp)
            points = np.concatenate(grids, axis=None).reshape(-1, paths.shape[2])
            write_points(states, points, offsets, paths, k - at)
            grids = []
    return paths.reshape(count, times, *start.grid.shape[1:])


def _move(step: Step, states: Indices, uniforms: Array, moved: Indices) -> None:
    used = np.arange(step.sources)
    if len(states) < _PATHS_PER_SOURCE * step.sources:
        used = np.flatnonzero(np.bincount(states))
    for sources, rows in step.blocks(used):
        row_of = np.full(step.sources, -1, dtype=np.int32)
        row_of[sources] = np.arange(len(sources))
        draw(*rows, row_of, states, uniforms, moved)
