"""The stress families' true values agree with closed forms, and with each other."""

import numpy as np
import pytest

from references import integrals, lumped_elements, prices
from references.first_passage import Linear, perpetual_put
from rmq.finance import American, Barrier, Bermudan, Call, European, Put
from stress import local_changes

NODES = np.sinh(np.arange(-20, 21) * 0.15)


def by_elements(coefficients, nodes, contract, start, times=()):
    equation = lumped_elements.Equation(coefficients, nodes, times)
    return lumped_elements.value(equation, contract, start, 0, 3e-6)


def test_elements_agree_with_integrals_under_black_scholes():
    spot, terms, dates = np.array([100.0]), (0.05, 0.3, 0.0), np.array([0.25, 0.5, 1])
    knock_out = Barrier(Call(95), 1, upper=130, rebate=2)
    for contract, truth in [
        (European(Put(105), 1), prices.black_scholes(-1, spot, 105, 1, *terms)),
        (American(Put(105), 1), integrals.american_put(spot, 105, 1, *terms)[0]),
        (Bermudan(Put(105), dates), integrals.bermudan_put(spot, 105, dates, *terms)),
        (knock_out, integrals.knock_out(spot, knock_out, *terms)),
    ]:
        nodes = 100 * np.exp(0.3 * NODES)
        found = by_elements(lambda t, x: (0.05 * x, 0.3 * x, 0.05), nodes, contract, 100)
        assert found == pytest.approx(truth[0], rel=3e-6)


def test_elements_follow_a_volatility_that_jumps_in_state_and_time():
    """An oscillating Brownian motion is a skew one, stretched on each side by its sigma."""

    def coefficients(t, x):
        return 0, np.where(x > 0, 1, 0.4) * (1 if t < 0.3 else 0.5), 0.1 * (t < 0.3)

    found = by_elements(coefficients, NODES, European(Call(0), 1), 0, [0.3])
    mean_distance = np.sqrt(2 / np.pi * (0.3 + 0.7 * 0.5**2))
    assert found == pytest.approx(np.exp(-0.03) * 0.4 / 1.4 * mean_distance, rel=3e-6)


@pytest.mark.parametrize("sigma", [0.2, 0.01, 1e-4])
@pytest.mark.parametrize("is_upstream", [True, False])
def test_the_first_touch_agrees_with_the_method_of_images(sigma, is_upstream):
    y, level = Linear(1 - sigma**2 / 2, 0, sigma), -(sigma**2) if is_upstream else 1 + sigma
    left, chances = y.passage(level, 1)
    low, high = (level, 9) if is_upstream else (-9, level)
    assert 1 - chances.sum() == pytest.approx(y.between(np.ones_like, 1, 1, low, high), abs=1e-8)
    if sigma > 0.1:
        touch = integrals.one_touch(1, np.exp(level), 1, 1, sigma, 0)
        assert chances @ np.exp(left - 1) == pytest.approx(touch, abs=1e-8)


@pytest.mark.parametrize(("slope", "level"), [(-1, -0.05), (-1, 0.7), (1, -0.05), (1, 1.9)])
def test_the_first_touch_agrees_with_elements_under_a_linear_drift(slope, level):
    def call(x):
        return np.maximum(x - kink, 0)

    y, kink = Linear(1, slope, 0.2), 0.5
    left, chances = y.passage(level, 1, kink)
    touched = chances @ y.expectation(call, kink, left, level)
    contract = Barrier(Call(kink), 1, **{"upper" if level > 0 else "lower": level})
    found = by_elements(lambda t, x: (1 + slope * x, 0.2, 0), np.arange(-20, 60) / 10, contract, 0)
    assert found == pytest.approx(y.expectation(call, kink, 1) - touched, rel=3e-6)


@pytest.mark.parametrize(("drift", "low", "kink"), [(1, -0.02, 1), (-1, -1, -0.97)])
def test_the_reflected_law_agrees_with_elements(drift, low, kink):
    nodes = low + np.arange(41) ** 2 / 400
    found = by_elements(lambda t, x: (drift, 0.2, 0), nodes, European(Put(kink), 1), 0)
    assert found == pytest.approx(
        Linear(drift, 0, 0.2).reflected(Put(kink), kink, 1, low), rel=3e-6
    )


def test_a_put_under_a_strong_drift_is_worth_a_perpetual_one():
    found = integrals.american_put(np.ones(1), 1, 4, 0.1, 0.2 / 6.5, 0)[0]
    assert found[0] == pytest.approx(perpetual_put(1, 1, 0.1, 0.2 / 6.5, 0), rel=1e-6)


@pytest.mark.parametrize("style", local_changes.STYLES)
def test_each_style_writes_the_same_coefficient(style):
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 41)
    for when in local_changes.TIMINGS:
        for shape in local_changes.SHAPES:
            terms = 0.2, 0.1, when(rng, 1), shape(0.1, 1, rng.integers(-1, 2))
            for t in rng.uniform(0, 1, 5):
                assert style(*terms)(t, x) == pytest.approx(local_changes.arithmetic(*terms)(t, x))
