import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmq
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    DigitalCall,
    DigitalPut,
    European,
    Put,
    Swing,
    price,
    price_on_tree,
)
from rmq.models import CEV, CIR, BlackScholes, LocalVolatility, OrnsteinUhlenbeck
from stress.families import ONE_FACTOR
from stress.random_contracts import score
from support.formula import Formula

STOCK = BlackScholes(rate=0.05, sigma=0.3)
MONTHS = np.arange(1, 13) / 12
TIGHT = {"atol": 1e-4, "rtol": 0}


def spaced(count, maturity):
    return maturity * np.arange(1, count + 1) / count


def bs(rate, sigma, dividend=0):
    return BlackScholes(rate=rate, sigma=sigma, dividend=dividend)


def state(t, x):
    return x


def black_scholes_put(strike=100, maturity=1, sigma=0.3, rate=0.05):
    return references.black_scholes(-1, 100, strike, maturity, rate, sigma)


# Values with no source were computed by closed forms, by convolution with the exact kernel, or
# by QuantLib's high-precision engines.
TABLE = [
    (STOCK, 100, European(Put(100), 1), 9.354197),
    (STOCK, 100, Bermudan(Put(100), MONTHS), 9.818688),
    (STOCK, 100, American(Put(100), 1), 9.870064),
    (STOCK, 100, Swing(Put(100), MONTHS, 2), 19.237975),
    (STOCK, 100, Swing(Put(100), MONTHS, 3), 28.238747),
    (bs(0.1, 0.2), 100, Bermudan(Put(110), spaced(10, 1)), 10.479520),  # Fang and Oosterlee 2009
    (bs(0.06, 0.2), 36, Bermudan(Put(40), spaced(50, 1)), 4.477811),
    (bs(0.06, 0.4), 36, Bermudan(Put(40), spaced(100, 2)), 8.506783),
    *[  # Fusai, Abrahams and Sgarra 2006
        (bs(0.1, 0.3), 100, Barrier(Call(100), 0.2, lower, dates=spaced(count, 0.2)), value)
        for count, values in [
            (5, [6.28076, 5.67111, 5.16725, 4.48917]),
            (25, [6.20995, 5.08142, 4.11582, 2.81244]),
        ]
        for lower, value in zip([89, 95, 97, 99], values, strict=True)
    ],
    (bs(0.1, 0.3), 100, Barrier(Call(100), 0.2, lower=95), 4.397503),
    *[
        (CEV(rate=0.1, sigma=2.5, beta=0.5), 100, European(Call(strike), 0.5), value)
        for strike, value in [(95, 12.662922), (100, 9.584538), (105, 7.016997)]
    ],
    (CEV(rate=0.05, sigma=0.5**1.65, beta=0.35), 0.5, European(Call(0.5), 1), 0.109367),
    (bs(-0.012, 0.2), 36, American(Put(40), 1), 5.795076),
    (bs(0, 0.2, 0.02), 100, American(Call(100), 1), 7.110809),
    (bs(0.05, 0.001, 0.02), 100, American(Put(100), 180 / 365), 0.000613),
    (bs(0, 1e-5), 111.205, European(Call(111), 0.5 / 365), 0.205),
    (CEV(rate=0, sigma=0.2, beta=0.5), 1, European(lambda x: x, 100), 1),
    (CEV(rate=0, sigma=0.2, beta=0.5), 1, European(lambda x: x == 0, 100), np.exp(-0.5)),
]


@pytest.mark.parametrize(("model", "x0", "contract", "expected"), TABLE)
def test_reference_prices(model, x0, contract, expected):
    result = price(model, contract, x0=x0, **TIGHT)
    assert result.value == pytest.approx(expected, abs=1e-4)
    assert 0 < result.error <= 1e-4


@pytest.mark.parametrize(
    ("x0", "kappa", "mean", "sigma", "maturity", "expected"),
    [
        (0.03, 0.5, 0.04, 0.1, 5, 0.835234),
        (0.02, 0.1, 0.042, 0.3, 5, 0.903781),
        (0.03, 0.1, 0.05, 1e-10, 10, 0.688269),
        (0.03, 0.1, 0.05, 0, 10, 0.688269),
    ],
)
def test_cir_bonds(x0, kappa, mean, sigma, maturity, expected):
    model, bond = CIR(kappa=kappa, mean=mean, sigma=sigma), European(lambda x: 1, maturity)
    assert price(model, bond, x0=x0, rate=state, **TIGHT).value == pytest.approx(expected, abs=1e-4)


def test_greeks(kernel_path):
    result = price(STOCK, [American(Put(100), 1), European(Put(100), 1)], x0=100, **TIGHT)
    assert result.value == pytest.approx([9.870064, 9.354197], abs=1e-4)
    assert result.delta == pytest.approx([-0.40574, -stats.norm.sf(0.095 / 0.3)], abs=1e-4)
    assert result.gamma == pytest.approx([0.014389, stats.norm.pdf(0.095 / 0.3) / 30], rel=1e-3)
    assert price(bs(0, 1e-5), European(Call(111), 0.5 / 365), x0=111.205).delta == pytest.approx(1)
    deep = price(STOCK, American(Put(200), 1), x0=100)
    assert (deep.value, deep.delta, deep.gamma) == pytest.approx((100, -1, 0), abs=1e-7)


def test_maturity_zero_gives_the_payoff():
    book = [
        European(Put(110), 0),
        American(Call(90), 0),
        Bermudan(np.sqrt, [0]),
        Swing(Put(110), [0], 3),
    ]
    assert price(STOCK, book, x0=100).value == pytest.approx([10] * 4, abs=1e-12)


def test_expiry_on_the_strike_has_no_spike_in_its_greeks():
    result = price(
        STOCK, [European(Put(100), 0), American(Put(100), 0), European(DigitalPut(100), 0)], x0=100
    )
    assert result.delta == pytest.approx([-0.5, -0.5, 0])
    assert result.gamma == pytest.approx([0, 0, 0])


def test_no_diffusion_follows_the_path():
    book = [
        European(Call(105), 1),
        American(Put(100), 1),
        American(Call(100), 1),
        Barrier(Call(90), 1, upper=104),
        Barrier(Call(90), 1, upper=104, dates=[0.5]),
    ]
    forwards = 100 - np.array([105, 100, 90]) * np.exp(-0.05)
    expected = [forwards[0], 0, forwards[1], 0, forwards[2]]
    assert price(bs(0.05, 0), book, x0=100).value == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("barrier", [{"lower": 100}, {"lower": 105}, {"upper": 90}])
def test_a_start_beyond_the_barrier_has_knocked(barrier):
    book = [Barrier(Put(100), 1, knock=knock, **barrier) for knock in ("out", "in")]
    assert price(STOCK, book, x0=100, **TIGHT).value == pytest.approx([0, 9.354197], abs=1e-4)


@pytest.mark.parametrize("barriers", [(99.99, None), (None, 130), (80, 125), (95, 104)])
def test_continuous_barriers_match_the_method_of_images(barriers):
    contract = Barrier(Call(97), 0.25, *barriers)
    exact = references.black_scholes_knock_out(contract, 100, 0.05, 0.3)
    assert price(STOCK, contract, x0=100, **TIGHT).value == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ONE_FACTOR)
def test_random_contracts_meet_the_default_tolerance(family, seed):
    found = score(seed, family, 1e-4)
    assert found.miss <= 1
    assert found.greek_miss <= 3
    assert not found.warned


def test_a_far_call_under_a_huge_variance_is_not_cut_off():
    result = price(bs(0.1, 1), European(Call(4e4), 10), x0=1)
    assert result.value == pytest.approx(references.black_scholes(1, 1, 4e4, 10, 0.1, 1), rel=1e-4)


class Doubled(Put):
    def __call__(self, x):
        return 2 * super().__call__(x)


def digital_put(strike):
    return np.exp(-0.05) * stats.norm.cdf((np.log(strike / 100) - 0.005) / 0.3)


@pytest.mark.parametrize(
    ("contract", "expected"),
    [
        (European(lambda x: np.abs(x - 100), 1), 2 * 9.354197 + 100 * -np.expm1(-0.05)),
        (European(lambda x: 100.0 * (x < 93.7), 1), 100 * digital_put(93.7)),
        (
            European(lambda x: 100.0 * (abs(x - 101) < 0.2), 1),
            100 * (digital_put(101.2) - digital_put(100.8)),
        ),
        (European(DigitalPut(93.7), 1), digital_put(93.7)),
        (European(DigitalCall(93.7), 1), np.exp(-0.05) - digital_put(93.7)),
        (European(lambda x: -np.log(x / 100), 1), -0.005 * np.exp(-0.05)),
        (European(lambda x: (x / 100) ** 8, 1), np.exp(0.35 + 28 * 0.09)),
        (European(Doubled(100), 1), 2 * 9.354197),
        (Bermudan(lambda x: 100 - x, MONTHS), 9.818688),
        (American(lambda x: np.maximum(100 - x, 0), 1), 9.870064),
        (Swing(lambda x: np.maximum(100 - x, 0), MONTHS, 3), 28.238747),
    ],
)
def test_kinks_and_jumps_meet_the_tolerance(contract, expected):
    assert price(STOCK, contract, x0=100, **TIGHT).value == pytest.approx(expected, abs=1e-4)


def test_a_callable_under_a_barrier_matches_the_built_in_payoff():
    book = [
        Barrier(payoff, 0.5, 92, 120, dates)
        for dates in (None, [0.1, 0.15, 0.5], [0.2])
        for payoff in (Call(95), lambda x: np.maximum(x - 95, 0))
    ]
    values = price(STOCK, book, x0=100, **TIGHT).value
    assert values[1::2] == pytest.approx(values[::2], abs=1e-4)


def test_an_american_digital_is_a_one_touch():
    drift, root = 0.005 / 0.09, np.sqrt(0.005**2 + 0.1 * 0.09) / 0.09
    exact = sum(
        0.8 ** (drift + s * root) * stats.norm.cdf(np.log(0.8) / 0.3 + s * root * 0.3)
        for s in (1, -1)
    )
    result = price(STOCK, American(DigitalPut(80), 1), x0=100, atol=1e-3)
    assert result.value == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("volatility", "variance"),
    [
        (lambda t, x: 0.2 + 0.2 * t, 0.28 / 3),
        (lambda t, x: 0.1 if t < 0.371 else 0.4, 0.01 * 0.371 + 0.16 * 0.629),
        (lambda t, x: 1.5 if 0.6 < t < 0.604 else 0.2, 0.04 * 0.996 + 2.25 * 0.004),
        (lambda t, x: 0.3 * (t > 0.5), 0.045),
        (lambda t, x: 0.2 + 0.2 * ((t > 0.3) - (t > 0.5)), 0.064),
        (
            lambda t, x: np.sqrt(0.04 + np.exp(-(((t - 0.43) / 0.01) ** 2))),
            0.04 + 0.01 * np.pi**0.5,
        ),
    ],
)
def test_volatility_that_changes_in_time(volatility, variance):
    result = price(
        LocalVolatility(rate=0.05, volatility=volatility), European(Put(100), 1), x0=100, **TIGHT
    )
    assert result.value == pytest.approx(black_scholes_put(sigma=variance**0.5), abs=1e-4)


def test_one_day_in_thirty_years_is_found_in_few_calls():
    calls = []

    def diffusion(t, x):
        calls.append(t)
        return np.where(abs(t - 17.3) < 0.002, 5, 0.2) * x

    result = price(Formula(STOCK.drift, diffusion), European(Put(100), 30), x0=100, rate=0.05)
    sigma = np.sqrt((0.04 * 29.996 + 25 * 0.004) / 30)
    assert result.value == pytest.approx(
        references.black_scholes(-1, 100, 100, 30, 0.05, sigma), abs=2e-4
    )
    assert len(calls) < 500


def test_discounting_by_a_curve():
    def forward_rate(t, x):
        return 0.02 if t < 0.3 else 0.05 + 0.02 * t

    model = Formula(lambda t, x: forward_rate(t, x) * x, STOCK.diffusion)
    result = price(model, European(Put(100), 1), x0=100, rate=forward_rate, **TIGHT)
    assert result.value == pytest.approx(black_scholes_put(rate=0.0501), abs=1e-4)


@pytest.mark.parametrize(("kappa", "x0"), [(0.5, -0.3), (20, 1), (500, 0)])
def test_mean_reversion_gives_bacheliers_price(kappa, x0):
    mean, deviation = x0 * np.exp(-2 * kappa), np.sqrt(-np.expm1(-4 * kappa) / (2 * kappa))
    exact = mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(mean / deviation)
    result = price(
        OrnsteinUhlenbeck(kappa=kappa, mean=0, sigma=1), European(Call(0), 2), x0=x0, rate=0
    )
    assert result.value == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize(
    ("boundary", "payoff", "expected"),
    [
        (rmq.Reflecting(0), Call(0), stats.foldnorm(0.5).mean()),
        (rmq.Absorbing(0), DigitalCall(0), 1 - 2 * stats.norm.cdf(-0.5)),
        (rmq.Absorbing(0), Call(0), 0.5),
    ],
)
def test_boundaries_of_brownian_motion(boundary, payoff, expected):
    model = Formula(lambda t, x: 0, lambda t, x: 1, boundary)
    assert price(model, European(payoff, 1), x0=0.5, rate=0, **TIGHT).value == pytest.approx(
        expected, abs=1e-4
    )


def test_a_model_on_an_interval_needs_to_declare_nothing():
    jacobi = Formula(lambda t, x: 0.3 * (2.5 - x), lambda t, x: np.sqrt((x - 2) * (3 - x)))
    result = price(jacobi, European(lambda x: (x - 2.5) ** 2, 1), x0=2.9, rate=0, atol=1e-6, rtol=0)
    assert result.value == pytest.approx(0.15625 + 0.00375 * np.exp(-1.6), abs=1e-6)


def test_a_mixed_book_on_uneven_dates_prices_as_its_parts_do():
    book = [
        European(Put(100), 3 / 365),
        Bermudan(Call(90), [0, 0.11, 0.1101, 0.7]),
        American(Put(105), 0.31),
        American(Put(95), 4),
        Barrier(Put(100), 2, upper=110, dates=[0.013, 1.7], knock="in"),
        Swing(Put(100), [0.3, 0.5, 0.9], 5),
    ]
    together = price(STOCK, book, x0=100, **TIGHT).value
    apart = [price(STOCK, contract, x0=100, **TIGHT).value for contract in book]
    assert together == pytest.approx(apart, abs=1e-4)
    assert together[-1] == pytest.approx(
        black_scholes_put(maturity=np.array([0.3, 0.5, 0.9])).sum(), abs=1e-4
    )


def test_a_large_book_of_scattered_maturities():
    strikes, maturities = np.random.default_rng(0).uniform([60, 0.001], [150, 5], (400, 2)).T
    book = map(European, map(Put, strikes), maturities)
    result = price(STOCK, book, x0=100, **TIGHT)
    assert result.value == pytest.approx(black_scholes_put(strikes, maturities), abs=1e-4)


@given(st.floats(0.05, 0.8), st.floats(0.3, 1), st.floats(60, 150), st.floats(0.02, 3))
def test_more_rights_are_worth_more_and_parity_holds(volatility, beta, strike, maturity):
    model, put = CEV(rate=0.04, sigma=volatility * 100 ** (1 - beta), beta=beta), Put(strike)
    book = [European(Call(strike), maturity), European(put, maturity)]
    book += [Bermudan(put, spaced(3, maturity)), American(put, maturity)]
    values = price(model, book, x0=100, atol=2e-3, rtol=0).value
    assert values[0] - values[1] == pytest.approx(100 - strike * np.exp(-0.04 * maturity), abs=2e-3)
    assert np.all(np.diff(values[1:]) > -2e-3)


@pytest.mark.parametrize(
    ("contract", "exact"),
    [(European(Put(100), 1), black_scholes_put()), (American(Put(100), 1), 9.87006395)],
)
def test_an_impossible_tolerance_warns_with_an_honest_error(contract, exact):
    with pytest.warns(rmq.AccuracyWarning, match="contract 0"):
        result = price(STOCK, contract, x0=100, atol=1e-14, rtol=0)
    assert abs(result.value - exact) <= result.error < 1e-4


def test_a_model_that_leaves_its_own_domain_warns():
    model = Formula(lambda t, x: -1, lambda t, x: 0.1 + np.sqrt(x))
    with pytest.warns(rmq.AccuracyWarning):
        price(model, European(Put(1), 1), x0=0.2, rate=0)


def test_an_empty_book_gives_empty_arrays():
    result = price(STOCK, [], x0=100)
    assert (
        result.value.shape == result.delta.shape == result.gamma.shape == result.error.shape == (0,)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: European(Put(100), -1), "maturity"),
        (lambda: Put(np.nan), "strike"),
        (lambda: European(100, 1), "payoff"),
        (lambda: Barrier(Put(1), 1, lower=2, upper=1), r"lower \(2\) must be below upper"),
        (lambda: Barrier(Put(1), 1), "lower, upper or both"),
        (lambda: Barrier(Put(1), 1, 2, dates=[1.5]), "dates"),
        (lambda: Barrier(Put(1), 1, 2, knock="off"), "knock"),
        (lambda: Bermudan(Put(1), [1, 0.5]), "dates"),
        (lambda: Bermudan(Put(1), None), "dates"),
        (lambda: Swing(Put(1), [1], 0), "rights"),
        (lambda: price(STOCK, [Put(1)], x0=1), "contracts"),
        (lambda: price(STOCK, [], x0=np.inf), "x0"),
        (
            lambda: price(STOCK, European(Put(1), 1), x0=1, rate=lambda t: 0),
            r"rate must take \(t, x\)",
        ),
        (lambda: price(STOCK, [], x0=1, atol=-1), "atol"),
        (lambda: price(STOCK, [], x0=stats.norm()), "price_on_tree"),
        (lambda: price(CIR(kappa=1, mean=1, sigma=1), [], x0=1), "rate is needed"),
        (lambda: price(STOCK, European(lambda x: max(x, 1), 1), x0=1), "payoff works on scalars"),
        (lambda: price(STOCK, European(lambda x: np.log(x - 1), 1), x0=1), "payoff returned NaN"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_users_tree_prices_a_book():
    tree = rmq.MarginalQuantizer(100, scheme="weak2").build(STOCK, 100, 1, 48)
    book = [European(Put(100), 1), Bermudan(Put(100), MONTHS), Swing(Put(100), MONTHS, 2)]
    book += [Bermudan(lambda x: 100 - x, MONTHS), European(DigitalPut(93.7), 1)]
    expected = [9.354197, 9.818688, 19.237975, 9.818688, digital_put(93.7)]
    assert price_on_tree(tree, book, rate=0.05) == pytest.approx(expected, abs=3e-4)
    papers = np.exp(-0.05) * tree.expectation(Put(100))
    assert price_on_tree(tree, book[0], rate=0.05, order=0) == pytest.approx(papers, rel=1e-12)
    assert 9.82 < price_on_tree(tree, American(Put(100), 1), rate=0.05) < 9.87
    with pytest.raises(ValueError, match=r"date 0\.51, which is not a time"):
        price_on_tree(tree, European(Put(100), 0.51), rate=0.05)
