"""Product trees of three factors and more."""

import tracemalloc

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import rmq
from rmq.finance import Call, European, Put, price, price_on_tree
from support import baskets
from support.assertions import assert_markov_chain
from support.baskets import assets
from support.formula import Formula, among_assets
from support.saved_trees import DATA, RECIPES, SECOND_RELEASED

SPOTS = [100, 100, 100]


def build(sizes, *arguments, **options):
    return rmq.ProductQuantizer(sizes, match_moments=True).build(*arguments, **options)


@pytest.mark.parametrize(
    ("model", "x0", "sizes", "horizon", "steps", "contract", "rate", "expected", "rtol"),
    [
        (baskets.independent(3), SPOTS, [13] * 3, 3, 9, baskets.MAX_CALL, 0.05, 18.690, 1e-3),
        (baskets.independent(5), [100] * 5, [9] * 5, 3, 9, baskets.MAX_CALL, 0.05, 26.155, 2e-3),
        (assets(3), SPOTS, [21] * 3, 0.25, 10, baskets.GEOMETRIC_PUTS[1], 0.03, 2.99737, 2e-4),
        (baskets.CEV_TRIO, SPOTS, [21] * 3, 2, 16, baskets.LEAST_PUT, 0.03, 20.2975, 2e-3),
        (
            baskets.HESTON_HULL_WHITE,
            [100, 0.1, 0],
            [21, 12, 15],
            1,
            16,
            European(Call(100), 1),
            baskets.hull_white,
            12.790721,
            5e-3,
        ),
    ],
)
def test_published_values(model, x0, sizes, horizon, steps, contract, rate, expected, rtol):
    tree = build(sizes, model, x0, horizon, steps)
    assert price_on_tree(tree, contract, rate=rate) == pytest.approx(expected, rtol)


def test_the_error_of_the_steps_is_of_first_order():
    errors = [
        price_on_tree(
            build([21] * 3, baskets.CEV_TRIO, SPOTS, 2, steps), baskets.LEAST_PUT, rate=0.03
        )
        - 20.2975
        for steps in (2, 4, 8)
    ]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([2, 2], abs=0.4)


def coupled(t, x):
    return np.eye(3) + 0.15 * np.tanh(x)[:, :, None]


def test_a_row_has_its_steps_mean_and_covariance():
    tree = build([17] * 3, Formula(lambda t, x: -0.2 * x, coupled), [0.5, 0, -0.5], 1, 8)
    x, later, weights = tree.grids[4], tree.grids[5], tree.weights[4]
    means = tree.conditional_expectation(later, 4)
    products = tree.conditional_expectation(later[:, :, None] * later[:, None], 4)
    misses = (
        products
        - means[:, :, None] * means[:, None]
        - coupled(0, x) @ coupled(0, x).swapaxes(1, 2) / 8
    )
    assert (weights @ np.abs(means - x * (1 - 0.2 / 8))).max() < 0.01
    assert np.tensordot(weights, np.abs(misses), 1).max() < 0.1 / 8


@pytest.mark.parametrize("name", [name for name in RECIPES if name not in SECOND_RELEASED])
def test_files_of_version_3_open_whole(name):
    tree, built = rmq.QuantizationTree.load(DATA / f"{name}_v3.npz"), RECIPES[name]()
    with np.load(DATA / f"{name}_v3.npz") as stored:
        assert np.array_equal(np.concatenate(tree.weights), stored["weights"])
    assert tree.expectation(lambda x: x) == pytest.approx(
        built.expectation(lambda x: x), 0.01, 0.01
    )
    assert_markov_chain(tree)


@pytest.mark.parametrize("x0", [[0.5, 0, 0], multivariate_normal([0.5, 0, 0], 0.1 * np.eye(3))])
def test_paths_and_matrices_are_those_of_the_induction(x0):
    tree = build([8, 7, 9], Formula(lambda t, x: -0.2 * x, coupled), x0, 1, 3)
    assert_markov_chain(tree)
    assert np.array_equal(tree.transition(1, sparse=True).toarray(), tree.transition(1))
    paths = tree.sample_paths(40_000, rng=0)
    later = tree.conditional_expectation(tree.grids[3][:, 1], 2)
    expected = tree.weights[2] @ (tree.grids[2][:, 0] * later)
    assert np.mean(paths[:, 2, 0] * paths[:, 3, 1]) == pytest.approx(expected, abs=0.02)
    assert paths.mean(axis=0)[-1] == pytest.approx(tree.expectation(lambda x: x), abs=0.02)


@pytest.mark.parametrize("boundary", [rmq.Absorbing(0), rmq.Reflecting(0)])
def test_a_boundary_on_the_first_factor(boundary):
    inner = Formula(lambda t, x: -0.3, lambda t, x: 1, boundary)
    tree = build([25, 13, 13], among_assets(inner, [0]), [0.7, 100, 100], 1, 20)
    expected = price(inner, [European(Put(1), 1), European(lambda x: x <= 0, 1)], x0=0.7, rate=0)
    assert tree.expectation(Put(1)) == pytest.approx(expected.value[0], 0.01)
    assert tree.marginal().cdf(0) == pytest.approx(expected.value[1], abs=0.01)
    assert tree.grids[-1][:, 0].min() >= 0


def test_a_marginal_is_lognormal():
    law = build([15] * 3, assets(3), SPOTS, 1, 2).marginal(factor=1)
    assert law.ppf([0.05, 0.5, 0.95]) == pytest.approx(
        100 * np.exp(0.01 + 0.2 * np.array([-1.6449, 0, 1.6449])), 5e-3
    )


def test_a_bsde_and_a_filter_run_on_it():
    motion = Formula(lambda t, x: 0, lambda t, x: np.eye(3))
    tree = build([11] * 3, motion, [0, 0, 0], 1, 20)
    found = rmq.solve.bsde(
        tree,
        motion,
        lambda t, x, y, z: z.sum(axis=1) * (y - 5 / 6),
        lambda x: 1 / (1 + np.exp(-1 - x.sum(axis=1))),
    )
    assert (found.y0, *found.z0) == pytest.approx([0.5, 0.25, 0.25, 0.25], 0.03)
    seen = rmq.solve.filtering(tree, lambda t, x, y: -((x[:, 1] - y) ** 2) / 2, [1.0], dates=[1])
    assert seen.means[0] == pytest.approx([0, 0.5, 0], abs=5e-3)


def test_a_tree_holds_no_grids_and_no_matrices():
    tracemalloc.start()
    tree = build([9] * 5, assets(5), [100] * 5, 1, 10)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 2 * 8 * 9**5 * 10
    assert tree.grids[-1].shape == (9**5, 5)
    with pytest.raises(ValueError, match="conditional_expectation"):
        tree.transition(1, sparse=True)


def test_a_grid_that_cannot_keep_the_variance_warns():
    with pytest.warns(rmq.CoarseTreeWarning, match="variance"):
        build([3, 3, 3], assets(3), SPOTS, 1, 40)


@pytest.mark.parametrize(
    ("sizes", "x0", "steps", "message"),
    [
        ([5] * 8, [1] * 8, 1, "up to 7"),
        ([8] * 7, [1] * 7, 1, "product of sizes"),
        ([100] * 3, SPOTS, 100, "fewer steps"),
        ([5] * 4, SPOTS, 1, "x0 must have 4"),
    ],
)
def test_bad_sizes_are_refused(sizes, x0, steps, message):
    with pytest.raises(ValueError, match=message):
        build(sizes, assets(len(x0)), x0, 1, steps)


def test_it_must_match_moments():
    with pytest.raises(ValueError, match="match_moments=True"):
        rmq.ProductQuantizer([5, 5, 5])


@pytest.mark.parametrize("size", [2, 5])
def test_a_short_line_keeps_its_variance(size):
    tree = build([9, 9, size], Formula(lambda t, x: 0, lambda t, x: 1), [0, 0, 0], 1, 12)
    assert tree.expectation(np.square) == pytest.approx([1, 1, 1], 0.03)
