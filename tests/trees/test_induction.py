import numpy as np
import pytest
from numpy.testing import assert_allclose

import rmq
from rmq import MarginalQuantizer, ProductQuantizer, models
from support.formula import Formula

STOCK = models.BlackScholes(rate=0.05, sigma=0.3)
HESTON = models.Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7)
WALL = rmq.Reflecting(0.0)
PAIR = np.array([[1, 0], [0.9, np.sqrt(0.19)]])
TREES = {
    "fine": lambda: MarginalQuantizer(300).build(STOCK, 100, 1, 5),
    "coarse": lambda: MarginalQuantizer([1, 2, 3, 40, 7]).build(STOCK, 100, 1, 5),
    "skewed": lambda: MarginalQuantizer(200, scheme="weak2").build(STOCK, 100, 0.1, 5),
    "reversed": lambda: MarginalQuantizer(90).build(
        Formula(lambda t, x: -8 * x, lambda t, x: 1), 1, 1, 5
    ),
    "absorbed": lambda: MarginalQuantizer(150, scheme="milstein").build(
        models.CEV(rate=0, sigma=0.8, beta=0.5), 1, 2, 5
    ),
    "reflected": lambda: MarginalQuantizer(150).build(
        Formula(lambda t, x: -1, lambda t, x: 1, WALL), 0.2, 1, 5
    ),
    "Heston": lambda: ProductQuantizer((25, 9)).build(HESTON, [100, 0.04], 1, 5),
    "SABR": lambda: ProductQuantizer((20, 8)).build(
        models.SABR(beta=0.5, nu=0.4, rho=0.3), [0.5, 0.5], 2, 5
    ),
    "reflected pair": lambda: ProductQuantizer((12, 9)).build(
        Formula(lambda t, x: 0, lambda t, x: PAIR, WALL), [0.2, 0], 1, 5
    ),
}


@pytest.mark.parametrize("columns", [1, 3, 7, 8, 13, 45])
@pytest.mark.parametrize("name", TREES)
def test_induction_is_the_transition_both_ways(kernel_path, name, columns):
    tree, rng = TREES[name](), np.random.default_rng(0)
    for k, step in enumerate(tree._contents.steps):
        matrix = tree.transition(k)
        values, weights = (rng.uniform(size=(size, columns)) for size in matrix.shape[::-1])
        assert_allclose(tree.conditional_expectation(values, k), matrix @ values, 0, 1e-12, False)
        assert_allclose(step.forward(weights), matrix.T @ weights, 0, 1e-11, False)


@pytest.mark.parametrize("name", TREES)
def test_order_two_is_the_same_for_one_column_and_for_many(kernel_path, name):
    tree = TREES[name]()
    values = np.random.default_rng(0).uniform(size=(len(tree.grids[4]), 20))
    alone = tree.conditional_expectation(values[:, 0], 3, order=2)
    assert_allclose(alone, tree.conditional_expectation(values, 3, order=2)[:, 0], 0, 1e-10, False)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("name", TREES)
def test_an_expectation_is_induction_back_to_the_start(name, order):
    tree = TREES[name]()
    carried = tree.conditional_expectation(np.sin(tree.grids[4]), 0, order=order, until=-2)
    assert tree.expectation(np.sin, 4, order=order) == pytest.approx(carried[0], abs=1e-11)


def test_order_two_keeps_the_variance_that_the_papers_tree_loses():
    tree = MarginalQuantizer(60).build(models.BrownianMotion(), 0, 1, 50)
    assert tree.expectation(np.square) < 0.985
    assert tree.expectation(np.square, order=2) == pytest.approx(1, abs=2e-3)  # the end cells


def test_until_may_be_the_step_itself_but_not_before_it():
    tree = TREES["fine"]()
    assert np.array_equal(tree.conditional_expectation(tree.grids[2], 2, until=2), tree.grids[2])
    with pytest.raises(ValueError, match="until is grid 1, before step 2"):
        tree.conditional_expectation(tree.grids[1], 2, until=1)


@pytest.mark.parametrize("count", [30, 30_000])
@pytest.mark.parametrize("name", ["coarse", "absorbed", "SABR"])
def test_a_path_inverts_each_row_at_its_uniform(name, count):
    tree, rng = TREES[name](), np.random.default_rng(5)
    paths, states = tree.sample_paths(count, rng=5), rng.choice(1, count, p=[1])
    for k in range(5):
        states = (rng.random(count) >= tree.transition(k).cumsum(axis=1)[states].T).sum(axis=0)
        assert np.array_equal(paths[:, k + 1], tree.grids[k + 1][states])


def test_long_paths_stay_on_their_grids():
    tree = MarginalQuantizer(40).build(STOCK, 100, 1, 70)
    paths = tree.sample_paths(50, rng=0)
    assert all(np.isin(paths[:, k], grid).all() for k, grid in enumerate(tree.grids))
    assert np.abs(np.diff(np.log(paths))).max() < 0.4
    assert tree.sample_paths(0).shape == (0, 71)
