"""Matched trees on scattered points, and the step of weak order 2 there."""

import numpy as np
import pytest
from scipy import stats

import rmq
from rmq.finance import Bermudan, price_on_tree
from rmq.models import SABR, BrownianMotion, Heston, MultiBlackScholes, OrnsteinUhlenbeck
from support.assertions import assert_markov_chain
from support.formula import Formula


def matched(size, **settings):
    return rmq.MarginalQuantizer(size, match_moments=True, **settings)


def covariance(tree):
    return np.atleast_2d(np.cov(tree.grids[-1].T, aweights=tree.weights[-1], bias=True))


def test_the_max_call_on_three_assets():
    logs = Formula(lambda t, x: -0.07, lambda t, x: 0.2)
    tree = matched(1500).build(logs, np.log([100] * 3), 3, 9)
    call = Bermudan(lambda x: np.maximum(np.exp(x.max(axis=1)) - 100, 0), tree.times[1:])
    assert price_on_tree(tree, call, rate=0.05) == pytest.approx(18.690, 3e-3)


@pytest.mark.parametrize(
    ("dimension", "size", "method", "tolerance"),
    [
        (1, 30, "auto", 0.002),
        (2, 200, "auto", 0.005),
        (2, 200, "lloyd", 0.005),
        (2, 200, "clvq", 0.005),
        (4, 600, "auto", 0.02),
    ],
)
def test_correlated_motions_keep_their_covariance(dimension, size, method, tolerance):
    correlation, scales = 0.5 + 0.5 * np.eye(dimension), np.geomspace(1e-3, 1e3, dimension)
    root = scales[:, None] * np.linalg.cholesky(correlation)
    model = Formula(lambda t, x: scales, lambda t, x: root)
    tree = matched(size, method=method, rng=0).build(model, scales, 1, 5)
    assert tree.expectation(lambda x: x) == pytest.approx(2 * scales, tolerance / 10)
    assert np.abs(covariance(tree) / np.outer(scales, scales) - correlation).max() < tolerance
    assert_markov_chain(tree)


def test_past_eight_dimensions_the_variances_are_still_kept():
    tree = matched(1000).build(BrownianMotion(), [0] * 9, 1, 2)
    assert np.diag(covariance(tree)) == pytest.approx(1, 0.03)


def test_a_scalar_by_clvq_is_matched_and_ordered(kernel_path):
    tree = matched(30, method="clvq", rng=0).build(BrownianMotion(), 0, 1, 20)
    assert covariance(tree)[0, 0] == pytest.approx(1, 5e-3)
    assert np.all(np.diff(tree.grids[-1]) > 0)


@pytest.mark.parametrize("root", [[[1], [2]], [[1, 0], [0, 0]], [[0], [0]]])
def test_a_singular_diffusion_stays_on_its_line(root):
    root = np.array(root, dtype=float)
    tree = matched(40).build(Formula(lambda t, x: 1, lambda t, x: root), [0, 5], 1, 6)
    assert covariance(tree) == pytest.approx(root @ root.T, 5e-3, 1e-12)
    assert_markov_chain(tree)


def test_a_factor_with_no_noise_of_its_own_gathers_the_others():
    integrated = Formula(lambda t, x: x @ [[0, 1], [0, 0]], lambda t, x: [[1], [0]])
    tree = matched(400, scheme="weak2").build(integrated, [0, 0], 1, 10)
    assert covariance(tree) == pytest.approx(np.array([[1, 1 / 2], [1 / 2, 1 / 3]]), 0.03)


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_a_grid_too_small_for_the_covariance_is_still_a_chain(size):
    assert_markov_chain(matched(size).build(BrownianMotion(), [0, 0, 0], 1, 3))


def test_an_absorbed_factor_keeps_its_mean():
    tree = matched(500).build(SABR(beta=0.5, nu=0.4, rho=0), [0.5, 0.5], 2, 16)
    assert tree.expectation(lambda x: x) == pytest.approx([0.5, 0.5], 2e-3)
    assert tree.expectation(lambda x: (x[:, 0] - 0.5).clip(0)) == pytest.approx(0.193837, 0.015)
    assert tree.grids[-1][:, 0].min() == 0
    assert_markov_chain(tree)


def test_a_reflected_factor_keeps_its_square():
    model = Formula(lambda t, x: 0, lambda t, x: 1, rmq.Reflecting(0))
    tree = matched(400).build(model, [0.2, 0], 1, 8)
    assert tree.expectation(np.square) == pytest.approx([1.04, 1], 0.02)
    assert tree.grids[-1][:, 0].min() >= 0


def test_a_random_start_keeps_its_covariance():
    start = stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]])
    for x0 in (start, rmq.quantize(start, 60, rng=0)):
        tree = matched(200).build(BrownianMotion(), x0, 1, 4)
        assert covariance(tree) == pytest.approx(start.cov + np.eye(2), abs=0.04)


def test_hestons_put():
    model = Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7)
    tree = matched(600, scheme="weak2").build(model, [100, 0.04], 1, 12)
    put = np.exp(-0.03) * tree.expectation(lambda x: np.maximum(100 - x[:, 0], 0))
    assert put == pytest.approx(6.287074, 0.01)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2)])
def test_the_schemes_have_their_weak_order(scheme, order):
    pair = MultiBlackScholes(rate=0.5, sigmas=[0.2, 0.3], correlation=0.5)
    errors = [
        matched(300, scheme=scheme).build(pair, [1, 1], 1, steps).expectation(lambda x: x.prod(1))
        - np.exp(1.03)
        for steps in (4, 8)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_weak_order_2_serves_the_papers_tree_too():
    model = OrnsteinUhlenbeck(kappa=1, mean=0, sigma=0.1)
    tree = rmq.MarginalQuantizer(100, scheme="weak2", rng=0).build(model, [1, 2], 1, 8)
    assert tree.expectation(lambda x: x) == pytest.approx(np.exp(-1) * np.array([1, 2]), 4e-3)


@pytest.mark.parametrize(
    "quantizer",
    [
        rmq.ProductQuantizer((30, 15), match_moments=True),
        rmq.MarginalQuantizer(500, match_moments=True),
    ],
)
def test_points_with_no_noise_cost_neither_the_mean_nor_the_tails(quantizer):
    model = rmq.models.Heston(rate=0.03, kappa=2, mean=0.04, xi=0.6, rho=-0.7)

    def put(x):
        return np.maximum(100 - x[:, 0], 0)

    tree = quantizer.build(model, [100, 0.04], 1, 24)
    simulated = rmq.monte_carlo(model, put, [100, 0.04], 1, 24, paths=200_000, rng=0)
    assert tree.expectation(lambda x: x[:, 0]) == pytest.approx(100 * 1.00125**24, rel=2e-4)
    assert tree.expectation(put) == pytest.approx(simulated.value, rel=0.025)
