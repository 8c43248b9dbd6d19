import tracemalloc

import numpy as np
import pytest
from scipy import stats

from rmq import Absorbing, Reflecting, monte_carlo
from rmq.models import BlackScholes, BrownianMotion, MultiBlackScholes
from support.formula import Formula


def test_the_interval_covers_the_schemes_mean_as_often_as_it_says():
    model = BlackScholes(rate=0.2, sigma=0.3)
    estimates = (monte_carlo(model, lambda x: x, 1, 1, 4, paths=500, rng=s) for s in range(400))
    intervals = np.array([estimate.confidence_interval(0.9) for estimate in estimates])
    covered = (intervals[:, 0] < 1.05**4) & (intervals[:, 1] > 1.05**4)
    assert covered.mean() == pytest.approx(0.9, abs=0.045)


def test_vectors_have_their_covariance():
    model = MultiBlackScholes(rate=0, sigmas=[0.2, 0.4], correlation=-0.5)
    result = monte_carlo(model, lambda x: x * x[:, :1], [1, 1], 1, 5, paths=50_000, rng=0)
    expected = (1 + np.array([0.04, -0.04]) / 5) ** 5
    assert np.all(np.abs(result.value - expected) < 4 * result.standard_error)


def test_many_paths_take_little_memory_and_keep_a_small_variance():
    tracemalloc.start()
    result = monte_carlo(BrownianMotion(), lambda x: x, stats.norm(1e9), 3, 1, paths=10**6, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert result.standard_error == pytest.approx(2e-3, rel=0.01)


@pytest.mark.parametrize(("boundary", "factor"), [(Absorbing(0), 1), (Reflecting(0), 2)])
def test_a_boundary_acts_on_the_paths(boundary, factor):
    model = Formula(lambda t, x: 0, lambda t, x: 1, boundary)
    result = monte_carlo(model, lambda x: x, 1e-9, 1, 1, paths=10**5, rng=0)
    assert abs(result.value - factor * stats.norm.pdf(0)) < 4 * result.standard_error
