"""Models that defeat a guess about time, about a boundary, or about where the law lies."""

import math
import warnings

import numpy as np
import pytest

import rmq
from rmq.finance import American, Barrier, Curve, DigitalPut, European, Put, price
from rmq.models import BlackScholes, LocalVolatility
from stress import random_models
from support.formula import Formula


def wright_fisher(growth):
    return Formula(
        lambda t, x: growth * x * (1 - x),
        lambda t, x: np.sqrt(np.maximum(x * (1 - x), 0)),
        rmq.Absorbing(0),
    )


def fixation(growth, start):
    return math.expm1(-2 * growth * start) / math.expm1(-2 * growth)


def one_touch(maturity, **barrier):
    return Barrier(lambda x: 0 * x, maturity, rebate=1, **barrier)


TABLE = LocalVolatility.from_grid(
    [0.01, 1], [50, 60, 70, 80, 90], [[0.2] * 5, [0.2, 0.2, 0.5, 0.2, 0.2]], rate=0.03
)
UNSTABLE = Formula(lambda t, x: 1.2 + 10 * x, lambda t, x: 1)
SWAMPED = Formula(lambda t, x: 10, lambda t, x: 1, rmq.Absorbing(0))


@pytest.mark.parametrize(
    ("model", "x0", "contract", "rate", "expected"),
    [
        (TABLE, 100, European(Put(80), 1), None, 0.98266),
        (UNSTABLE, 0, one_touch(4, lower=-1), 0, 0.29576),
        (SWAMPED, 0.05, European(lambda x: np.minimum(x, 1), 8), 0, -math.expm1(-1)),
        (wright_fisher(2), 0.1, one_touch(30, upper=1), 0, fixation(2, 0.1)),
        (wright_fisher(100), 0.001, European(lambda x: x, 1), 0, fixation(100, 0.001)),
        (wright_fisher(1000), 0.0005, European(lambda x: x, 1), 0, fixation(1000, 0.0005)),
    ],
)
def test_a_change_in_a_band_and_a_boundary_behind_a_drift(model, x0, contract, rate, expected):
    assert price(model, contract, x0=x0, rate=rate).value == pytest.approx(expected, rel=1.2e-4)


@pytest.mark.parametrize("speeds", [(0.1, 0.08), (1, 0.5), (0.3, 0.299)])
def test_a_payoff_on_the_small_difference_of_two_factors(speeds):
    model = Formula(lambda t, x: -x * speeds, lambda t, x: np.array([[0.05], [-0.05]]))
    a, b = speeds
    integrals = [-math.expm1(-10 * speed) / speed for speed in (2 * a, a + b, 2 * b)]
    expected = 5 * math.sqrt(np.dot([1, -2, 1], integrals) / (2 * math.pi))
    contract = European(lambda x: 100 * np.maximum(x.sum(axis=1), 0), 10)
    found = price(model, contract, x0=[0, 0], rate=0, rtol=1e-2)
    assert found.value == pytest.approx(expected, rel=1e-2)


def test_a_branch_on_the_states_cannot_hide_the_time():
    def diffusion(t, x):
        sigma, band = np.full(len(x), 0.2), (x > 60) & (x < 78)
        if band.any():
            sigma[band] += 0.3 * t * np.sin(np.pi * (x[band] - 60) / 18) ** 2
        return sigma * x

    def always(t, x):
        return (0.2 + 0.3 * t * np.sin(np.pi * np.clip((x - 60) / 18, 0, 1)) ** 2) * x

    found, expected, steady = (
        price(Formula(lambda t, x: 0, sigma), American(Put(80), 1), x0=100, rate=0).value
        for sigma in (diffusion, always, lambda t, x: always(0, x))
    )
    assert found == pytest.approx(expected, abs=4e-4)
    assert found > 1.02 * steady


def test_a_table_that_is_read_through_a_function_is_not_taken_for_a_parabola():
    variance = LocalVolatility.from_grid([0, 1], [100], [[0.01], [0.25]], rate=0).volatility
    cubed = Formula(lambda t, x: 0, lambda t, x: 8 * variance(t, x) ** 1.5 * x)
    sigma = 8 * math.sqrt((0.25**4 - 0.01**4) / (4 * 0.24))
    expected = 100 * math.erf(sigma / math.sqrt(8))
    assert price(cubed, European(Put(100), 1), x0=100, rate=0).value == pytest.approx(
        expected, 1e-4
    )


def test_a_curve_that_is_read_only_in_a_band_ends_steps_too():
    extra = Curve.from_zero_rates([0.4, 1], [0, 0.3])

    def in_band(t, x):
        bump = np.sin(np.pi * np.clip((x - 60) / 18, 0, 1)) ** 2 * (x < 78)
        return (0.2 + extra(t) * bump if bump.any() else 0.2) * x

    def by_hand(t, x):
        return (0.2 + 0.5 * (t > 0.4) * np.sin(np.pi * np.clip((x - 60) / 18, 0, 1)) ** 2) * x

    found, expected = (
        price(Formula(lambda t, x: 0, sigma), European(Put(80), 1), x0=100, rate=0).value
        for sigma in (in_band, by_hand)
    )
    assert found == pytest.approx(expected, abs=4e-4)


@pytest.mark.parametrize(
    ("model", "payoff", "rate"),
    [
        (Formula(lambda t, x: 0, lambda t, x: 1), lambda x: np.exp(np.minimum(x * x, 200)), 0),
        (Formula(lambda t, x: 0, lambda t, x: 1), lambda x: 1, lambda t, x: -20 * x * x),
        (BlackScholes(rate=0, sigma=0.2), lambda x: x, -800),
    ],
)
def test_an_expectation_that_is_not_finite_warns_or_raises(model, payoff, rate):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rmq.AccuracyWarning)
        with pytest.raises((rmq.AccuracyWarning, ValueError), match=r"tolerance|no finite price"):
            price(model, European(payoff, 1), x0=1.0, rate=rate)


@pytest.mark.parametrize(
    ("family", "seed"),
    [("local_changes", seed) for seed in (115, 176, 527, 580, 587)]
    + [("strong_drifts", seed) for seed in (0, 13, 14, 135)],
)
def test_random_models_that_are_hard_to_mesh(family, seed):
    found, note = random_models.score(family, seed)
    assert found.miss <= 1, note


def test_a_law_that_a_still_mesh_cannot_resolve_warns():
    assert random_models.score("strong_drifts", 555)[0].warned


def test_a_barrier_date_that_rounding_sets_before_the_maturity_is_the_maturity():
    model, dates = BlackScholes(rate=0.02, sigma=0.1), [0.05, math.nextafter(0.1, 0)]
    assert Barrier(Put(100), 0.1, 99.9, dates=dates).dates == (0.05, 0.1)
    found = price(model, Barrier(Put(100), 0.1, 99.9, dates=dates[1:]), x0=100, atol=1e-8).value
    put, spread, digital = price(
        model,
        [European(f, 0.1) for f in (Put(100), Put(99.9), DigitalPut(99.9))],
        x0=100,
        rtol=0,
        atol=1e-7,
    ).value
    assert found == pytest.approx(put - spread - 0.1 * digital, abs=3e-7)
