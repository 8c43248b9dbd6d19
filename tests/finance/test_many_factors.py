from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import rmq
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    DigitalCall,
    European,
    Put,
    Swing,
    calibrate,
    price,
    sensitivities,
)
from rmq.models import CEV, CIR, SABR, BlackScholes, Heston, LocalVolatility, MultiBlackScholes
from stress import random_baskets
from support import baskets
from support.baskets import assets, geometric_put
from support.formula import Formula, among_assets

TRIO = MultiBlackScholes(rate=0.05, sigmas=[0.3, 0.2, 0.2], correlation=0.3)
SPOTS = [100, 100, 100]
MONTHS = np.arange(1, 13) / 12
STOCK = BlackScholes(rate=0.03, sigma=0.3)


@pytest.mark.parametrize(
    ("model", "x0", "contract", "rate", "expected"),
    [
        (baskets.independent(3), SPOTS, baskets.MAX_CALL, None, 18.690),
        (baskets.independent(5), [100] * 5, baskets.MAX_CALL, None, 26.155),
        (assets(3), SPOTS, baskets.GEOMETRIC_PUTS, None, [2.959499, 2.99737]),
        (assets(5), [100] * 5, baskets.GEOMETRIC_PUTS, None, [2.808840, 2.84463]),
        (
            baskets.HESTON_HULL_WHITE,
            [100, 0.1, 0],
            European(Call(100), 1),
            baskets.hull_white,
            12.790721,
        ),
        (baskets.STOCKS, SPOTS, baskets.NOTE, None, 88.440),
        (baskets.CEV_TRIO, SPOTS, baskets.LEAST_PUT, 0.03, 20.2975),
    ],
)
def test_published_values(model, x0, contract, rate, expected):
    assert price(model, contract, x0=x0, rate=rate, rtol=1e-3).value == pytest.approx(
        expected, 1e-3
    )


def geometric_mean(count, sigma=0.2, correlation=0.5):
    variance = sigma**2 * (1 + (count - 1) * correlation) / count
    return BlackScholes(rate=0.03, sigma=variance**0.5, dividend=(sigma**2 - variance) / 2)


@pytest.mark.parametrize("count", [4, 6, 7])
def test_up_to_seven_factors(count):
    found = price(assets(count), Bermudan(geometric_put, MONTHS[2::3]), x0=[100] * count)
    expected = price(geometric_mean(count), Bermudan(Put(100), MONTHS[2::3]), x0=100)
    assert found.value == pytest.approx(expected.value, 1e-2)
    assert found.deltas == pytest.approx([expected.delta / count] * count, 0.02)


def test_a_far_strike_is_not_0():
    far = European(lambda x: geometric_put(x, 55), 1)
    expected = price(geometric_mean(5), European(Put(55), 1), x0=100, atol=1e-9).value
    found = price(assets(5), far, x0=[100] * 5)
    assert abs(found.value - expected) < found.error < 0.05 * expected


@pytest.mark.parametrize("seed", range(1000, 1016))
def test_random_baskets(seed):
    found = random_baskets.score(seed, 3e-3)
    assert found.miss <= 1
    assert not found.warned


def european(payoff):
    return European(payoff, 1)


def american(payoff):
    return American(payoff, 1)


def bermudan(payoff):
    return Bermudan(payoff, MONTHS)


def brownian(boundary):
    return Formula(lambda t, x: -0.3, lambda t, x: 1, boundary)


SURFACE = LocalVolatility.from_grid(
    [0.1, 1], [60, 80, 100, 150], [[0.4, 0.3, 0.22, 0.24], [0.33, 0.28, 0.24, 0.23]], rate=0.03
)
HESTON = Heston(rate=0.03, kappa=1.5, mean=0.04, xi=0.6, rho=-0.7)
DIVIDENDS = {"cash_dividends": [(0, 2), (0.3, 3), (1, 3)]}
# A model of one or two factors, its start, its places among the three, and what is priced.
EMBEDDED = {
    "american": (STOCK, 100, [1], american, Put(100), {}),
    "swing": (STOCK, 100, [2], lambda f: Swing(f, MONTHS, 3), Put(100), {}),
    "double barrier": (STOCK, 100, [0], lambda f: Barrier(f, 1, 80, 140, rebate=1), Call(100), {}),
    "watched": (STOCK, 100, [0], lambda f: Barrier(f, 1, 85, dates=MONTHS), Call(100), {}),
    "dividends": (STOCK, 100, [0], european, Call(100), DIVIDENDS),
    "term structure": (
        Formula(lambda t, x: 0, lambda t, x: (0.15 + 0.3 * t) * x),
        100,
        [1],
        bermudan,
        Put(100),
        {},
    ),
    "pulse": (
        Formula(lambda t, x: 0, lambda t, x: (0.2 + (0.5 < t < 0.51)) * x),
        100,
        [1],
        bermudan,
        Put(100),
        {},
    ),
    "local volatility": (SURFACE, 100, [2], bermudan, Put(100), {}),
    "narrow band": (
        Formula(lambda t, x: 0, lambda t, x: (0.2 + 0.1 * np.exp(-(((x - 75) / 8) ** 2))) * x),
        100,
        [1],
        european,
        Put(90),
        {},
    ),
    "cev": (CEV(rate=0.03, sigma=6, beta=0.5), 100, [1], lambda f: European(f, 3), Put(100), {}),
    "shifted": (
        Formula(lambda t, x: 0, lambda t, x: 0.4 * (x + 0.02)),
        -0.005,
        [1],
        bermudan,
        Put(0),
        {},
    ),
    "heavy tails": (
        Formula(lambda t, x: -x / 2, lambda t, x: 0.7 * np.hypot(1, x)),
        0,
        [1],
        european,
        Call(0.5),
        {},
    ),
    "strong drift": (BlackScholes(rate=0.5, sigma=0.02), 100, [1], european, Call(163), {}),
    "no noise": (BlackScholes(rate=0.05, sigma=0), 100, [1], european, Call(100), {}),
    "short rate": (
        CIR(kappa=0.3, mean=0.04, sigma=0.2),
        0.03,
        [1],
        european,
        Put(0.04),
        {"rate": lambda t, x: x},
    ),
    "reflected": (brownian(rmq.Reflecting(0)), 0.7, [0], european, Put(1), {}),
    "absorbed": (brownian(rmq.Absorbing(0)), 0.7, [0], european, Put(1), {}),
    "heston": (HESTON, [100, 0.04], [0, 1], european, Put(100), {}),
    "sabr": (SABR(beta=0.5, nu=0.5, rho=-0.3), [100, 2.5], [0, 1], european, Put(100), {}),
}


@pytest.mark.parametrize("name", EMBEDDED)
def test_factors_that_do_not_matter_leave_the_price(name):
    inner, start, places, contract, payoff, options = EMBEDDED[name]
    options, x0, own = {"rate": 0.03, **options}, np.full(3, 100.0), places[0]
    x0[places] = start
    expected = price(inner, contract(payoff), x0=start, **options)
    if callable(rate := options["rate"]):
        options["rate"] = lambda t, x: rate(t, x[:, own])
    found = price(
        among_assets(inner, places), contract(lambda x: payoff(x[:, own])), x0=x0, **options
    )
    assert found.value == pytest.approx(expected.value, 5e-3)
    assert found.deltas[own] == pytest.approx(expected.delta, 0.02)


@pytest.mark.parametrize(
    ("contract", "options"),
    [
        (American(Put(100), 1), {}),
        (American(Put(170), 1), {}),
        (American(Call(100), 1), DIVIDENDS | {"cash_dividends": [(0.3, 3), (0.8, 3)]}),
        (American(DigitalCall(120), 1), {}),
        (Barrier(Put(100), 1, 85, knock="in", american=True), {}),
        (Barrier(Put(100), 1, upper=120, rebate=2, american=True), {}),
        (Barrier(Call(100), 1, 85, dates=[0.5], rebate=2), {"cash_dividends": [(0.25, 3)]}),
    ],
)
def test_contracts_and_greeks_on_the_first_asset_are_those_of_one_factor(contract, options):
    found = price(TRIO, contract, x0=SPOTS, rtol=1e-3, **options)
    alone = price(BlackScholes(rate=0.05, sigma=0.3), contract, x0=100, **options)
    for name, rtol in [("value", 1e-3), ("delta", 0.01), ("gamma", 0.02), ("theta", 0.02)]:
        assert getattr(found, name) == pytest.approx(getattr(alone, name), rtol, 1e-6)
    assert found.deltas[1:] == pytest.approx([0, 0], abs=1e-6)


def test_an_american_that_is_exercised_at_a_jump_warns(monkeypatch):
    monkeypatch.setattr("rmq.finance._engine.rotated.trees._MAX_WORK", 1e6)
    with pytest.warns(rmq.AccuracyWarning):
        found = price(TRIO, American(lambda x: 1.0 * (x[:, 0] > 120), 1), x0=SPOTS)
    touch = price(BlackScholes(rate=0.05, sigma=0.3), American(DigitalCall(120), 1), x0=100)
    assert abs(found.value - touch.value) < found.error


ALL_ABOVE = European(lambda x: 100.0 * (x >= 90).all(axis=1), 1)


def all_above(x0=SPOTS, sigmas=(0.25,) * 3):
    scores = (np.log(np.divide(x0, 90)) + 0.03) / sigmas - np.divide(sigmas, 2)
    given = (scores + 0.5**0.5 * random_baskets.NORMALS[:, None]) / 0.5**0.5
    chances = multivariate_normal().cdf(given.reshape(-1, 1)).reshape(given.shape)
    return 100 * np.exp(-0.03) * chances.prod(axis=1) @ random_baskets.WEIGHTS


def test_a_digitals_greeks():
    model, moves = assets(3, sigma=0.25), 0.1 * np.eye(3)
    found = price(model, ALL_ABOVE, x0=SPOTS)

    def deltas(x0):
        return np.array([all_above(x0 + move) - all_above(x0 - move) for move in moves]) / 0.2

    assert found.deltas == pytest.approx(deltas(SPOTS), 0.02)
    gammas = np.array([deltas(SPOTS + move) - deltas(SPOTS - move) for move in moves]) / 0.2
    assert found.gammas == pytest.approx(gammas, 0.02)
    risk = sensitivities(model, ALL_ABOVE, x0=SPOTS, parameters=["sigmas", "x0[2]"])
    assert risk["sigmas"] == pytest.approx([-38.4] * 3, 0.02)
    assert risk["x0[2]"] == pytest.approx(deltas(SPOTS)[2], 0.02)


@dataclass
class Elastic(rmq.EulerModel):
    beta: float
    rate: float = 0.03

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return 30 * (x.clip(0) / 100)[:, :, None] ** self.beta * np.eye(3)


@pytest.mark.parametrize("beta", [1, 0.7])
def test_a_bump_that_makes_the_noise_depend_on_the_state(beta):
    put = European(lambda x: np.maximum(80 - x[:, 1], 0), 1)
    up, down = (
        price(
            CEV(rate=0.03, sigma=30 / 100**b, beta=b),
            European(Put(80), 1),
            x0=100,
            atol=1e-6,
            rtol=0,
        ).value
        for b in (beta + 0.01, beta - 0.01)
    )
    found = sensitivities(Elastic(beta), put, x0=SPOTS, parameters=["beta"])
    assert found["beta"] == pytest.approx((up - down) / 0.02, 0.02)


def test_a_correlation_is_fitted():
    book = [European(geometric_put, 1), ALL_ABOVE]
    quotes = price(assets(3), book, x0=SPOTS, rtol=1e-3).value
    fit = calibrate(assets(3, correlation=0.2), book, quotes, x0=SPOTS, parameters=["correlation"])
    assert fit.model.correlation == pytest.approx(0.5, abs=5e-3)


def test_a_subclass_is_called_and_priced_as_the_built_in_model_is():
    built_in, states = baskets.independent(3), []

    def diffusion(t, x):
        states.append(len(x))
        return 0.2 * x[:, :, None] * np.eye(3)

    found = price(Formula(lambda t, x: -0.05 * x, diffusion), baskets.MAX_CALL, x0=SPOTS, rate=0.05)
    assert found.value == pytest.approx(price(built_in, baskets.MAX_CALL, x0=SPOTS).value, 1e-9)
    assert sum(states) < 5000


def test_a_payoff_that_needs_its_states_by_rows_gets_them():
    def by_rows(x):
        return geometric_put(np.frombuffer(x).reshape(x.shape))

    assert price(assets(3), European(by_rows, 0.25), x0=SPOTS).value == pytest.approx(2.9595, 1e-3)


def test_workers_give_the_same_numbers():
    book = [*baskets.GEOMETRIC_PUTS, Barrier(Put(100), 1, 80), European(Put(110), 0)]
    with ThreadPoolExecutor(2) as pool:
        shared = price(TRIO, book, x0=SPOTS, workers=pool.map, progress=True)
    assert np.array_equal(shared.gammas, price(TRIO, book, x0=SPOTS).gammas)
    assert shared.gammas.shape == (4, 3, 3)
    assert shared.value[-1] == 10


@pytest.mark.parametrize(
    ("volatility", "variance"),
    [(lambda t: 0.2 + 0.2 * t, 0.28 / 3), (lambda t: 0.4 * t, 0.16 / 3)],
)
def test_theta_is_that_of_time_0(volatility, variance):
    model = Formula(lambda t, x: 0.03 * x, lambda t, x: volatility(t) * x[:, :, None] * np.eye(3))
    now, later = (
        references.black_scholes(
            -1, 100, 100, 1 - t, 0.03, np.sqrt((variance - t * volatility(0) ** 2) / (1 - t))
        )
        for t in (0, 1e-6)
    )
    found = price(model, European(Put(100), 1), x0=SPOTS, rate=0.03)
    assert found.theta == pytest.approx((later - now) / 1e-6, 0.01)


def test_perfectly_correlated_assets_have_a_price_but_no_deltas_of_their_own():
    found = price(assets(3, correlation=1), European(geometric_put, 1), x0=SPOTS)
    assert found.value == pytest.approx(references.black_scholes(-1, 100, 100, 1, 0.03, 0.2), 1e-2)
    assert np.isnan(found.deltas).all()


def test_a_tolerance_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("rmq.finance._engine.rotated.trees._MAX_WORK", 1e6)
    with pytest.warns(rmq.AccuracyWarning):
        found = price(assets(3), baskets.GEOMETRIC_PUTS[0], x0=SPOTS, atol=0, rtol=1e-8)
    assert abs(found.value - 2.959499) < found.error


@pytest.mark.parametrize(
    ("count", "contract", "message"),
    [
        (3, Bermudan(Put(100), np.arange(1, 1002) / 1000), "number of dates"),
        (7, Swing(geometric_put, np.arange(1, 501) / 500, 500), "2 GB"),
        (8, European(Put(100), 1), "2 to 7"),
    ],
)
def test_what_is_too_large_is_refused(count, contract, message):
    with pytest.raises(ValueError, match=message):
        price(assets(count), contract, x0=[100] * count)


@pytest.mark.parametrize("correlation", [0.3, 0.99])
@pytest.mark.parametrize("copies", [1, 5])
def test_the_greeks_of_two_factors_are_those_of_an_exchange_option(correlation, copies):
    model = MultiBlackScholes(rate=0.03, sigmas=[0.3, 0.25], correlation=correlation)
    exchange = European(lambda x: np.maximum(x[:, 0] - x[:, 1], 0), 1)
    found = price(model, [exchange] * copies, x0=[100, 95])
    sigma, normal = np.sqrt(0.1525 - 0.15 * correlation), multivariate_normal()
    score, along = np.log(100 / 95) / sigma + sigma / 2, np.array([1, -100 / 95])
    assert found.deltas[0] == pytest.approx([normal.cdf(score), -normal.cdf(score - sigma)], 2e-3)
    gammas = normal.pdf(score) / (100 * sigma) * np.outer(along, along)
    assert found.gammas[0] == pytest.approx(gammas, 0.01)


def test_the_greeks_of_one_factor_and_of_no_time():
    found = price(STOCK, European(Put(100), 1), x0=100)
    assert (found.deltas.tolist(), found.gammas.tolist()) == ([found.delta], [[found.gamma]])
    found = price(TRIO, European(lambda x: x[:, 0] * x[:, 1] ** 2, 0), x0=[2, 3, 4])
    assert found.deltas == pytest.approx([9, 12, 0])
    assert found.gammas == pytest.approx(np.array([[0, 6, 0], [6, 4, 0], [0, 0, 0]]), abs=1e-4)


@pytest.mark.parametrize("speed", [20, 50])
def test_factors_that_revert_quickly(speed):
    model = Formula(lambda t, x: -speed * x, lambda t, x: np.eye(3))
    found = price(model, European(Put(0), 1), x0=[0, 0, 0], rate=0)
    assert found.value == pytest.approx((4 * np.pi * speed) ** -0.5, 2e-3)


@pytest.mark.parametrize("x0", [1, [1, 1, 1]])
def test_a_drift_that_turns_from_0_to_nan_is_named(x0):
    model = Formula(lambda t, x: x * (np.nan if t > 0.5 else 0), lambda t, x: 1)
    with pytest.raises(ValueError, match="drift returned NaN"):
        price(model, European(Put(1), 1), x0=x0, rate=0)


@pytest.mark.parametrize(("speed", "begin", "end"), [(20, 0.9, 1), (10, 0.8, 0.9), (5, 0.6, 0.7)])
def test_a_short_span_of_strong_reversion(speed, begin, end):
    model = Formula(lambda t, x: -speed * (begin < t <= end) * x, lambda t, x: np.eye(3))
    fading = np.exp(-2 * speed * (end - begin))
    variance = begin * fading + (1 - fading) / (2 * speed) + 1 - end
    found = price(model, European(Put(0), 1), x0=[0, 0, 0], rate=0)
    assert abs(found.value - (variance / (2 * np.pi)) ** 0.5) < 2 * found.error
