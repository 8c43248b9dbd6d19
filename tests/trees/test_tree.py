import numpy as np
import pytest

from rmq import MarginalQuantizer
from rmq.models import BlackScholes
from stress.random_problems import random_problem
from support.assertions import assert_markov_chain


@pytest.fixture(scope="module")
def tree():
    return MarginalQuantizer([30, 40, 25]).build(BlackScholes(rate=0.1, sigma=0.3), 100, 1, 3)


def test_the_papers_tree_is_a_markov_chain(kernel_path):
    model = BlackScholes(rate=0.15, sigma=0.2)
    assert_markov_chain(MarginalQuantizer(400).build(model, 100, 1, 120))


@pytest.mark.parametrize("seed", range(40))
def test_random_trees_are_markov_chains(seed):
    sizes, model, x0, times = random_problem(seed, largest=100)
    assert_markov_chain(MarginalQuantizer(sizes).build(model, x0, times=times))


def test_a_transition_too_large_to_form_at_once_is_whole():
    tree = MarginalQuantizer(2000).build(BlackScholes(rate=0, sigma=0.2), 1, 1, 2)
    assert_markov_chain(tree)
    assert np.array_equal(tree.transition(1, sparse=True).toarray(), tree.transition(1))


def test_a_tree_cannot_be_changed(tree):
    for array in (tree.times, tree.grids[0], tree.grids[2], tree.weights[1], tree.distortions):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        tree.times = None


def test_repr_gives_the_shape(tree):
    assert "3 steps from t=0 to 1, size 25 to 40, dimension 1" in repr(tree)


def test_expectation_takes_scalars_and_columns(tree):
    assert tree.expectation(lambda x: 2) == pytest.approx(2)
    moments = tree.expectation(lambda x: np.column_stack([x**0, x]), step=1)
    assert moments == pytest.approx([1, 100 * (1 + 0.1 / 3)])


def test_conditional_expectation_is_the_transition(tree):
    values = np.random.default_rng(0).normal(size=(40, 3))
    assert tree.conditional_expectation(values, 1) == pytest.approx(tree.transition(1) @ values)
    assert tree.conditional_expectation(values[:, 0], -2).shape == (30,)


def test_sampled_paths_follow_the_chain(tree):
    paths = tree.sample_paths(200_000, rng=1)
    assert np.array_equal(paths, tree.sample_paths(200_000, rng=1))
    counts = np.zeros((40, 25))
    np.add.at(counts, tuple(np.searchsorted(tree.grids[k], paths[:, k]) for k in (2, 3)), 1)
    expected = len(paths) * tree.weights[2][:, None] * tree.transition(2)
    assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda tree: tree.transition(3), "step"),
        (lambda tree: tree.expectation(np.square, 1.0), "step"),
        (lambda tree: tree.expectation(3), "f must be callable"),
        (lambda tree: tree.expectation(lambda x: x[1:]), "f returned shape"),
        (lambda tree: tree.expectation(lambda x: x * np.nan), "f returned NaN"),
        (lambda tree: tree.conditional_expectation(np.ones(30), 1), "values has shape"),
        (lambda tree: tree.conditional_expectation(np.ones(40), 1, order=1), "order"),
        (lambda tree: tree.sample_paths(10**8, rng=0), "smaller count"),
        (lambda tree: tree.sample_paths(1, rng="seed"), "rng"),
    ],
)
def test_a_bad_argument_is_named(tree, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(tree)
