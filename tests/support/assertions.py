"""What every tree must satisfy."""

import numpy as np


def assert_markov_chain(tree, tolerance=1e-12):
    for k in range(len(tree.times) - 1):
        matrix = tree.transition(k)
        assert np.all(matrix >= 0)
        assert np.abs(matrix.sum(axis=1) - 1).max() <= tolerance
        assert np.abs(tree.weights[k] @ matrix - tree.weights[k + 1]).max() <= tolerance


def assert_same_tree(one, other):
    for name in ("times", "distortions", "iterations", "residuals"):
        assert np.array_equal(getattr(one, name), getattr(other, name))
    for k in range(len(one.times)):
        assert np.array_equal(one.grids[k], other.grids[k])
        assert np.array_equal(one.weights[k], other.weights[k])
        assert not other.grids[k].flags.writeable
    for k in range(len(one.times) - 1):
        assert np.array_equal(one.transition(k), other.transition(k))
