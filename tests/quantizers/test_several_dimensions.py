import numpy as np
import pytest
from scipy import stats

import rmq
from rmq import MarginalQuantizer
from rmq.models import BrownianMotion, MultiBlackScholes
from support.assertions import assert_markov_chain, assert_same_tree
from support.formula import Formula

PAIR = MultiBlackScholes(rate=0.05, sigmas=[0.2, 0.2], correlation=0, dividends=0.1)


@pytest.mark.parametrize("method", ["lloyd", "clvq"])
def test_the_max_call_of_andersen_and_broadie(method):
    tree = MarginalQuantizer(500, method=method, rng=0).build(PAIR, [100, 100], 3, 9)
    value = np.zeros(500)
    for k in reversed(range(9)):
        value = np.maximum(value, tree.grids[k + 1].max(axis=1) - 100)
        value = np.exp(-0.05 / 3) * tree.conditional_expectation(value, k)
    assert value[0] == pytest.approx(13.902, rel=0.015)
    assert all(len(weights) == 500 and weights.all() for weights in tree.weights[1:])
    assert_markov_chain(tree)


def test_the_same_seed_gives_the_same_tree():
    one, same, other = (MarginalQuantizer(40, rng=s).build(PAIR, [1, 2], 1, 3) for s in (5, 5, 6))
    assert_same_tree(one, same)
    assert not np.array_equal(one.grids[-1], other.grids[-1])
    assert one.sample_paths(7, rng=0).shape == (7, 4, 2)


@pytest.mark.parametrize(("dimension", "noises"), [(1, 2), (2, 1), (2, 3), (3, 3), (5, 5), (5, 2)])
def test_the_mean_is_kept_and_the_variance_accounted_for(dimension, noises):
    loadings = np.random.default_rng(0).normal(size=(dimension, noises))
    model = Formula(lambda t, x: np.arange(dimension), lambda t, x: loadings)
    tree = MarginalQuantizer([dimension, 60, 60], rng=0).build(model, np.ones(dimension), 1, 3)
    mean = 1 + np.arange(dimension)
    assert tree.expectation(lambda x: x) == pytest.approx(mean, abs=1e-12)
    kept = tree.expectation(lambda x: np.square(x - mean).sum(axis=1))
    assert kept + tree.distortions.sum() == pytest.approx(np.square(loadings).sum(), rel=0.01)


@pytest.mark.parametrize("x0", [[0, 0], stats.multivariate_normal([0, 0], [1e2, 1e-4])])
def test_a_tiny_factor_is_resolved_as_well_as_a_huge_one(x0):
    scales = np.array([1e4, 1e-1])
    model = Formula(lambda t, x: 0, lambda t, x: np.diag(scales))
    tree = MarginalQuantizer(100, rng=0).build(model, x0, 1, 2)
    kept = tree.expectation(np.square) / scales**2
    assert np.all((kept > 0.95) & (kept < 1.01))


def test_a_scalar_diffusion_works_with_as_many_points_as_factors():
    assert MarginalQuantizer(2, rng=0).build(BrownianMotion(), [0, 0], 1, 3).grids[-1].shape == (
        2,
        2,
    )


def test_assets_have_their_correlation():
    matrix = [[1, -0.6, 0.2], [-0.6, 1, 0], [0.2, 0, 1]]
    model = MultiBlackScholes(rate=0, sigmas=[0.1, 0.2, 0.3], correlation=matrix)
    sigma = model.diffusion(0, np.array([[30.0, 15.0, 10.0]]))[0]
    assert sigma @ sigma.T == pytest.approx(9 * np.array(matrix))


def test_no_diffusion_gives_one_point():
    tree = MarginalQuantizer(20, rng=0).build(Formula(lambda t, x: x, lambda t, x: 0), [1, 3], 1, 2)
    assert tree.grids[-1] == pytest.approx(np.array([[2.25, 6.75]]))


def test_absorbed_samples_keep_to_their_own_points():
    model = Formula(lambda t, x: 0, lambda t, x: 1, rmq.Absorbing(0))
    tree = MarginalQuantizer(50, rng=0).build(model, [1, 0], 1, 1)
    assert tree.expectation(lambda x: x[:, 0] == 0) == pytest.approx(stats.norm.cdf(-1), abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarginalQuantizer(5, method="newton").build(PAIR, [1, 1], 1, 1), "one dimension"),
        (lambda: MarginalQuantizer(5, scheme="milstein").build(PAIR, [1, 1], 1, 1), "scheme"),
        (lambda: MarginalQuantizer(5).build(PAIR, 1, 1, 1), "x0 must hold 2"),
        (lambda: MarginalQuantizer(5).build(BrownianMotion(), [[1]], 1, 1), "x0 must be"),
        (
            lambda: MarginalQuantizer(5).build(Formula(PAIR.drift, PAIR.drift), [1, 1], 1, 1),
            "shape",
        ),
        (lambda: MultiBlackScholes(rate=0, sigmas=[1, 1, 1], correlation=-0.9), "correlation"),
        (lambda: MultiBlackScholes(rate=0, sigmas=[1, 1], correlation=np.eye(3)), "correlation"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
