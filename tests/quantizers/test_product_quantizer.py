import numpy as np
import pytest
from scipy import stats

import rmq
from rmq import ProductQuantizer
from rmq.finance import (
    European,
    price_on_tree,
)
from rmq.models import SABR, Heston
from support.assertions import assert_markov_chain
from support.formula import Formula

HESTON = Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7)


def correlated(rho, boundary=None):
    loadings = np.array([[1, 0], [2 * rho, 2 * np.sqrt(1 - rho**2)]])
    return Formula(lambda t, x: 0, lambda t, x: loadings, boundary)


@pytest.mark.parametrize("rho", [0, 0.3, -0.95])
def test_a_product_step_has_the_bivariate_normal_probabilities(kernel_path, rho):
    tree = ProductQuantizer((5, 4)).build(correlated(rho), (0, 0), 1, 1)
    grid = tree.grids[1].reshape(4, 5, 2)
    assert grid[0, :, 0] == pytest.approx(rmq.quantize(stats.norm(), 5).grid, abs=1e-7)
    corner = (grid[1, 2] + grid[2, 3]) / 2 / [1, 2]
    exact = stats.norm.expect(
        lambda z: stats.norm.cdf((corner[1] - rho * z) / np.sqrt(1 - rho**2)), ub=corner[0]
    )
    assert tree.weights[1].reshape(4, 5)[:2, :3].sum() == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (Heston(rate=0, kappa=1, mean=0.04, xi=1, rho=-0.7), (100, 0.04)),
        (SABR(beta=0.5, nu=0.4, rho=0.5), (0.3, 0.5)),
        (SABR(beta=0.5, nu=0, rho=0), (0, 0.5)),
        (correlated(1), (1, 2)),
        (correlated(0.5, rmq.Reflecting(0)), (0.2, 0)),
        (correlated(0.5), stats.multivariate_normal([1, 1])),
    ],
)
def test_a_product_tree_is_a_markov_chain_that_keeps_its_means(model, x0):
    tree = ProductQuantizer((14, 9), rng=0).build(model, x0, 1, 4)
    assert_markov_chain(tree)
    kept = slice(isinstance(model.boundary, rmq.Reflecting), None)
    for k in range(4):
        expected = tree.expectation(lambda x: x + model.drift(0, x) / 4, k)
        assert tree.expectation(lambda x: x, k + 1)[kept] == pytest.approx(expected[kept], abs=1e-7)
    assert tree.sample_paths(3, rng=0).shape == (3, 5, 2)


def test_order_two_on_a_product_tree():
    tree = ProductQuantizer((24, 20)).build(correlated(-0.6), (0, 0), 1, 6)
    values = tree.grids[-1].prod(axis=1)
    for k in reversed(range(6)):
        values = tree.conditional_expectation(values, k, order=2)
    assert values[0] == pytest.approx(-1.2, abs=1e-8)
    call = price_on_tree(tree, European(lambda x: np.maximum(x.sum(axis=1), 0), 1), rate=0)
    assert call == pytest.approx(np.sqrt(2.6 / (2 * np.pi)), rel=2e-3)


@pytest.mark.parametrize("sizes", [10, (10,), (5, 5, 5), (1000, 1000), (0, 5)])
def test_bad_sizes_are_named(sizes):
    with pytest.raises(ValueError, match="sizes"):
        ProductQuantizer(sizes)
