import numpy as np
import pytest

import rmq
from references import prices as references
from rmq.finance import American, Barrier, Bermudan, Call, European, Put, price, sensitivities
from rmq.models import BlackScholes, MultiBlackScholes
from stress.random_baskets import score
from support.formula import Formula

TRIO = MultiBlackScholes(rate=0.05, sigmas=[0.3, 0.2, 0.2], correlation=0.3)
SPOTS = [100, 100, 100]


def geometric_put(x):
    return np.maximum(100 - np.exp(np.log(x).mean(axis=1)), 0)


def test_the_max_call_on_three_assets():
    model = MultiBlackScholes(rate=0.05, sigmas=[0.2] * 3, correlation=0, dividends=0.1)
    call = Bermudan(lambda x: x.max(axis=1) - 100, np.arange(1, 10) / 3)
    assert price(model, call, x0=SPOTS, rtol=5e-3).value == pytest.approx(18.690, 5e-3)


@pytest.mark.parametrize(
    ("count", "rtol", "expected"), [(3, 5e-3, [2.959499, 2.99737]), (5, 2e-2, [2.808840, 2.84463])]
)
def test_puts_on_the_geometric_mean(count, rtol, expected):
    model = MultiBlackScholes(rate=0.03, sigmas=[0.2] * count, correlation=0.5)
    book = [European(geometric_put, 0.25), Bermudan(geometric_put, np.arange(1, 11) / 40)]
    assert price(model, book, x0=[100] * count, rtol=rtol).value == pytest.approx(expected, rtol)


def test_heston_with_a_hull_white_rate():
    def rate(t, x):
        return 0.04 + 0.02 * np.expm1(-t) ** 2 + x[:, 2]

    def drift(t, x):
        return np.column_stack([(rate(t, x) - 0.03) * x[:, 0], 2 * (0.1 - x[:, 1]), -x[:, 2]])

    def diffusion(t, x):
        root = np.sqrt(x[:, 1].clip(0))
        sizes = np.column_stack([root * x[:, 0], 0.3 * root, np.full(len(x), 0.2)])
        return sizes[:, :, None] * [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]

    found = price(
        Formula(drift, diffusion), European(Call(100), 1), x0=[100, 0.1, 0], rate=rate, rtol=5e-3
    )
    assert found.value == pytest.approx(12.790721, 5e-3)


@pytest.mark.parametrize("seed", [11, 14])
def test_random_baskets(seed):
    miss, warned, _ = score(seed)
    assert miss <= 1
    assert not warned


def test_contracts_and_greeks_on_the_first_asset_are_those_of_one_factor():
    book = [European(Put(100), 1), Barrier(Call(100), 1, 85, dates=[0.5], rebate=2)]
    found = price(TRIO, book, x0=SPOTS, cash_dividends=[(0.25, 3)], rtol=2e-2)
    alone = price(BlackScholes(rate=0.05, sigma=0.3), book, x0=100, cash_dividends=[(0.25, 3)])
    for name, rtol in [("value", 0.02), ("delta", 0.02), ("gamma", 0.05), ("theta", 0.05)]:
        assert getattr(found, name) == pytest.approx(getattr(alone, name), rtol)


def changing(volatility):
    return Formula(lambda t, x: 0.03 * x, lambda t, x: volatility(t) * x[:, :, None] * np.eye(3))


@pytest.mark.parametrize(
    ("volatility", "variance"),
    [
        (lambda t: 0.2 + 0.2 * t, 0.28 / 3),
        (lambda t: 0.4 - 0.2 * t, 0.28 / 3),
        (lambda t: 0.4 * t, 0.16 / 3),
    ],
)
def test_theta_is_that_of_time_0(volatility, variance):
    found = price(changing(volatility), European(Put(100), 1), x0=SPOTS, rate=0.03)
    now, later = (
        references.black_scholes(
            -1, 100, 100, 1 - t, 0.03, np.sqrt((variance - t * volatility(0) ** 2) / (1 - t))
        )
        for t in (0, 1e-6)
    )
    assert found.theta == pytest.approx((later - now) / 1e-6, 0.05)


def test_too_many_jumps_in_time_are_named():
    daily = changing(lambda t: 0.2 + 0.01 * (int(t * 365) % 2))
    with pytest.raises(ValueError, match="times at which the model or the rate jumps"):
        price(daily, European(Put(100), 3), x0=SPOTS, rate=0.03)


def test_sensitivities():
    risk = sensitivities(TRIO, European(Put(100), 1), x0=SPOTS, parameters=["rate"], rtol=0.02)
    up, down = references.black_scholes(-1, 100, 100, 1, np.array([0.0501, 0.0499]), 0.3)
    assert risk["rate"] == pytest.approx((up - down) / 2e-4, 0.03)


def test_a_tolerance_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("rmq.finance._engine.many_factors._MAX_WORK", 1e6)
    with pytest.warns(rmq.AccuracyWarning):
        found = price(TRIO, European(Put(100), 1), x0=SPOTS, rtol=1e-6)
    assert abs(found.value - 9.354197) < found.error


def test_contracts_must_be_on_dates():
    for contract in (American(Put(100), 1), Barrier(Put(100), 1, 90)):
        with pytest.raises(ValueError, match="must be on dates"):
            price(TRIO, contract, x0=SPOTS)
    assert price(TRIO, European(Put(110), 0), x0=SPOTS).value == 10
