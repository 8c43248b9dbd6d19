import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmq
from rmq import bounds


@pytest.mark.parametrize(
    ("budget", "printed"),
    [(250, 6), (300, 8), (350, 9), (400, 10), (450, 11), (500, 13), (4900, 124), (5000, 127)],
)
def test_the_last_grid_has_the_papers_size(budget, printed):
    sizes = rmq.optimal_sizes(budget, bounds.brownian_coefficients(1, 50))
    assert sizes.sum() == budget
    assert abs(sizes[-1] - printed) <= 1


@pytest.mark.parametrize("budget", [500, 2000, 5000])
def test_optimal_dispatching_beats_uniform(budget):
    optimal, uniform = (
        rmq.MarginalQuantizer(sizes).build(rmq.models.BrownianMotion(), 0, 1, 50).distortions[-1]
        for sizes in (
            rmq.optimal_sizes(budget, bounds.brownian_coefficients(1, 50)),
            rmq.uniform_sizes(budget, 50),
        )
    )
    assert optimal < uniform


@given(st.lists(st.floats(0, 1e6), max_size=30), st.integers(0, 5000), st.integers(1, 5))
def test_sizes_sum_to_the_budget_and_follow_the_coefficients(others, spare, dimension):
    coefficients = np.array([1.0, *others])
    sizes = rmq.optimal_sizes(len(coefficients) + spare, coefficients, dimension=dimension)
    assert sizes.sum() == len(coefficients) + spare
    assert sizes.min() >= 1
    assert np.all(np.diff(sizes[np.argsort(coefficients)]) >= -1)


def test_sizes_have_the_exponent_of_the_dimension():
    assert rmq.optimal_sizes(500, [1, 8], dimension=2).tolist() == [100, 400]
    assert rmq.uniform_sizes(11, 3).tolist() == [3, 4, 4]
    with pytest.raises(ValueError, match="budget must be at least 3"):
        rmq.uniform_sizes(2, 3)


def test_the_strong_error_is_under_the_bound_and_falls_as_one_over_size():
    model, errors, sizes = rmq.models.BlackScholes(rate=0.15, sigma=0.3), [], [25, 50, 100, 200]
    noise = np.random.default_rng(0).normal(0, 0.1**0.5, (10, 200_000))
    for size in sizes:
        tree = rmq.MarginalQuantizer(size).build(model, 100, 1, 10)
        bound = bounds.error_bound(tree, drift_lipschitz=0.15, diffusion_lipschitz=0.3)
        euler = chain = 100.0
        for k, increment in enumerate(noise, start=1):
            growth, grid = 1 + 0.015 + 0.3 * increment, tree.grids[k]
            euler = euler * growth
            chain = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, chain * growth)]
            error = np.sqrt(np.mean((euler - chain) ** 2))
            # At the first step the bound is an equality, which a sample only estimates.
            assert error == pytest.approx(bound[1], rel=0.03) if k == 1 else error < bound[k]
        errors.append(error)
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-1, abs=0.05)


def test_the_coefficients_dominate_the_schemes_third_moments():
    model = rmq.models.OrnsteinUhlenbeck(kappa=0.2, mean=0, sigma=0.2)
    tree = rmq.MarginalQuantizer(100).build(model, 1, 1, 10)
    constants = {"drift_lipschitz": 0.2, "diffusion_lipschitz": 0, "growth": 0.2}
    coefficients = bounds.theorem_coefficients(1, 1, 10, **constants)
    for k in range(1, 11):
        norm = tree.expectation(lambda x: np.abs(x) ** 3, k) ** (1 / 3)
        assert np.exp(0.2 * (1 - k / 10)) * norm < coefficients[k - 1]
    kappa, big_k = 1 + 6 * 0.2, 4 * 0.2**3 * (4 + 0.1**0.5) * 2 * (2 / np.pi) ** 0.5
    inflow = (0.2 * np.exp(0.1 * kappa) + big_k) / (kappa + big_k) * np.expm1(kappa + big_k)
    assert coefficients[-1] ** 3 == pytest.approx(np.exp(kappa + big_k) + inflow)


@pytest.mark.parametrize("size", [2, 10, 50])
def test_the_cubature_bounds_hold(size):
    normal = rmq.quantize(stats.norm(), size)
    kinked = abs(normal.expectation(lambda x: np.abs(x - 0.3)) - stats.foldnorm(0.3).mean())
    assert kinked < bounds.lipschitz_cubature_bound(normal.distortion, 1)
    smooth = abs(normal.expectation(np.square) - 1)
    assert 2 * smooth == pytest.approx(bounds.smooth_cubature_bound(normal.distortion, 2))
