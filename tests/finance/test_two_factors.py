import numpy as np
import pytest

import rmq
from references import integrals
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    European,
    Put,
    Swing,
    price,
)
from rmq.models import SABR, BlackScholes, Heston, MultiBlackScholes
from stress.families import TWO_FACTORS
from stress.random_contracts import score
from support.formula import Formula

HESTON = Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7)
TOLERANCE = {"atol": 1e-3, "rtol": 0}


class Pair(rmq.EulerModel):
    def drift(self, t, x):
        return 0.05 * x

    def diffusion(self, t, x):
        return x[:, :, None] * np.array([[0.2, 0], [0.3 * 0.6, 0.3 * 0.8]])


def exchange(x):
    return np.maximum(x[:, 0] - x[:, 1], 0)


def test_heston_puts_and_their_greeks():
    strikes = [80, 100, 120]
    result = price(HESTON, [European(Put(k), 1) for k in strikes], x0=(100, 0.04), **TOLERANCE)
    assert result.value == pytest.approx([1.325414, 6.287074, 18.291484], abs=1e-3)
    low, middle, high = (references.heston(-1, s, 0.04, 100, 1, HESTON) for s in (99.9, 100, 100.1))
    assert result.delta[1] == pytest.approx((high - low) / 0.2, abs=1e-3)
    assert result.gamma[1] == pytest.approx((high - 2 * middle + low) / 0.01, rel=0.01)


def test_heston_with_feller_broken():
    model = Heston(rate=0, kappa=1.5768, mean=0.0398, xi=0.5751, rho=-0.5711)
    result = price(model, European(Call(100), 1), x0=(100, 0.0175), **TOLERANCE)
    assert result.value == pytest.approx(5.785155, abs=1e-3)


@pytest.mark.parametrize(
    ("spot", "expected"), [(8, 2.0), (9, 1.10763), (10, 0.520038), (11, 0.213681), (12, 0.082046)]
)
def test_the_american_puts_of_ikonen_and_toivanen(spot, expected):
    model = Heston(rate=0.1, kappa=5, mean=0.16, xi=0.9, rho=0.1)
    result = price(model, American(Put(10), 0.25), x0=(spot, 0.0625), **TOLERANCE)
    assert result.value == pytest.approx(expected, abs=1e-3)


def test_the_sabr_calls_of_benchop():
    book = [European(Call(0.5 * np.exp(0.1 * j * 2**0.5)), 2) for j in (-1, 0, 1)]
    result = price(SABR(beta=0.5, nu=0.4, rho=0), book, x0=(0.5, 0.5), atol=1e-4, rtol=0)
    assert result.value == pytest.approx([0.221383, 0.193837, 0.166241], abs=1e-4)


def test_the_max_call_of_andersen_and_broadie():
    model = MultiBlackScholes(rate=0.05, sigmas=[0.2, 0.2], correlation=0, dividends=0.1)
    contract = Bermudan(lambda x: x.max(axis=1) - 100, np.arange(1, 10) / 3)
    assert price(model, contract, x0=(100, 100), atol=5e-3, rtol=0).value == pytest.approx(
        13.902, abs=5e-3
    )


def test_a_plain_subclass_gives_margrabes_price():
    exact = references.black_scholes(1, 100, 95, 1, 0, np.sqrt(0.13 - 0.072))
    assert price(Pair(), European(exchange, 1), x0=(100, 95), rate=0.05).value == pytest.approx(
        exact, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", dict.fromkeys(TWO_FACTORS))
def test_random_contracts_meet_the_tolerance(family, seed):
    found = score(seed, family, 1e-3)
    assert found.miss <= 1
    assert not found.warned


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (MultiBlackScholes(rate=0.05, sigmas=[0.3, 0.5], correlation=-0.8), (100, 1)),
        (Heston(rate=0.05, kappa=1, mean=0.09, xi=0, rho=0.3), (100, 0.09)),
        (Heston(rate=0.05, kappa=1, mean=0.09, xi=1e-6, rho=-0.5), (100, 0.09)),
    ],
)
def test_a_second_factor_that_does_not_matter_leaves_the_price(model, x0):
    dates = [0.25, 0.5, 0.75]
    book = [
        American(Put(100), 0.75),
        Swing(Put(95), dates, 2),
        Barrier(Call(95), 0.75, 90, 130, dates, "in"),
    ]
    alone = price(BlackScholes(rate=0.05, sigma=0.3), book, x0=100).value
    assert price(model, book, x0=x0, atol=2e-3, rtol=0).value == pytest.approx(alone, abs=2e-3)


def test_a_random_short_rate_discounts():
    model = Formula(
        lambda t, x: (0.03 - x) * [0.5, 0], lambda t, x: np.array([[0.02, 0], [0.006, 0.008]])
    )
    bond = price(
        model,
        European(lambda x: 1, 5),
        x0=(0.03, 0.01),
        rate=lambda t, x: x.sum(axis=1),
        atol=1e-6,
        rtol=0,
    )
    t = np.linspace(0, 5, 100_001)
    first = 0.02 * -np.expm1(-0.5 * t) / 0.5
    variance = 5 * np.mean((first + 0.006 * t) ** 2 + (0.008 * t) ** 2)
    assert bond.value == pytest.approx(np.exp(-0.2 + variance / 2), abs=1e-6)


@pytest.mark.parametrize(
    ("contract", "x0", "pointer"),
    [
        (European(Put(100), 1), [1] * 8, "price_on_tree"),
        (European(Put(100), 1), 100, "x0 must hold 2"),
    ],
)
def test_what_is_not_supported_points_elsewhere(contract, x0, pointer):
    with pytest.raises(ValueError, match=pointer):
        price(HESTON, contract, x0=x0)


def test_an_american_whose_drift_swamps_its_noise():
    put = American(Put(100), 5)
    alone = price(BlackScholes(rate=0.08, sigma=0.004, dividend=0.2), put, x0=50).value
    pair = MultiBlackScholes(rate=0.08, sigmas=[0.004, 0.2], correlation=0.3, dividends=[0.2, 0])
    assert price(pair, put, x0=(50, 100), rtol=1e-3).value == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "sigma", "strike", "maturity"),
    [(0.081864, 0.22195, 116.058, 21.3), (0.085777, 0.322118, 64.401, 23.43)],
)
def test_an_exercise_boundary_that_rests_beside_a_node(rate, sigma, strike, maturity):
    model = MultiBlackScholes(rate=rate, sigmas=[sigma, 0.2], correlation=0.4)
    found = price(model, American(Put(strike), maturity), x0=(100, 1), rtol=1e-3)
    exact = integrals.american_put(np.array([100.0]), strike, maturity, rate, sigma, 0)[0][0]
    assert found.value == pytest.approx(exact, rel=1e-3)
