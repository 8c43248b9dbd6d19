"""Curves, cash dividends, rebates, structures, theta and exercise boundaries.

Values with no source were computed, and confirmed by a second method.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rmq
from references import integrals
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    Curve,
    European,
    Put,
    Structured,
    Swing,
    calibrate,
    exercise_boundary,
    implied_volatility,
    price,
    price_on_tree,
    sensitivities,
)
from rmq.models import CEV, BlackScholes, Heston, LocalVolatility, MultiBlackScholes
from support import short_rates
from support.formula import Formula

STOCK = BlackScholes(rate=0.05, sigma=0.3)
MONTHS = np.arange(1, 13) / 12
CURVE = Curve.from_zero_rates([0.25, 0.5, 2], [0.01, 0.02, 0.04])
TWICE = [(0.25, 2), (0.75, 2)]
YEARLY = list(zip(np.arange(7) + 0.9, [6, 6.5, 7, 7.5, 8, 8, 8], strict=True))


def bs(rate, sigma, dividend=0):
    return BlackScholes(rate=rate, sigma=sigma, dividend=dividend)


def heston(rate, rho, dividend=0):
    return Heston(rate=rate, kappa=1.5, mean=0.04, xi=0.3, rho=rho, dividend=dividend)


def autocall(t, x, holding):
    return np.where(
        x >= 102, 100 * np.exp(0.092 * t), np.where(x > 80, 100, x) if t == 1 else holding
    )


@pytest.mark.parametrize(
    ("model", "contract", "cash", "expected"),
    [
        (bs(0.06, 0.3), European(Call(100), 1), [(0.5, 7)], 11.106242),
        (bs(0.06, 0.3), European(Put(100), 1), [(0.5, 7)], 12.075815),
        (bs(0.06, 0.3), American(Call(100), 1), [(0.5, 7)], 11.656449),
        (bs(0.06, 0.3), American(Put(100), 1), [(0.5, 7)], 12.90268),
        (bs(0.06, 0.25), European(Call(100), 7), YEARLY, 19.4823),
        (bs(0.06, 0.25), European(Put(100), 7), YEARLY, 25.1729),
        (bs(0.06, 0.25), American(Call(100), 7), YEARLY, 21.8613),
        (bs(0.05, 0.25), Barrier(Call(100), 1, 85), TWICE, 9.095704),
        (heston(0.05, -0.7), European(Call(100), 1), TWICE, 7.92315),
        (heston(0.05, -0.7), American(Put(100), 1), TWICE, 7.304),
        (bs(0.08, 0.25, 0.04), Barrier(Call(100), 0.5, 95, rebate=3), None, 6.7924366),
        (bs(0.08, 0.25, 0.04), Barrier(Call(100), 0.5, 95, knock="in", rebate=3), None, 4.0109419),
        (bs(0.05, 0.25), Barrier(Put(100), 1, upper=110, rebate=3, american=True), None, 7.439961),
        (heston(0.05, -0.7, 0.02), Barrier(Call(100), 1, 90), None, 7.23802),
        (heston(0.03, 0, 0.03), Barrier(Call(100), 1, 80, 130), None, 2.870802),
        (bs(0.06, 0.2, 0.02), Structured(MONTHS, autocall), None, 97.5068),
    ],
)
def test_reference_prices(model, contract, cash, expected):
    x0 = (100, 0.04) if isinstance(model, Heston) else 100
    found = price(model, contract, x0=x0, cash_dividends=cash)
    assert found.value == pytest.approx(expected, abs=1e-4 * (1 + expected))


@pytest.mark.parametrize(("name", "expected"), short_rates.VALUES.items())
def test_short_rate_structures(name, expected):
    model, contract, options = getattr(short_rates, name)()
    assert price(model, contract, **options).value == pytest.approx(expected, 1e-4, 1e-4)


def test_a_curve_has_flat_forwards():
    assert CURVE.discount([0, 0.25, 1.25, 3]) == pytest.approx(
        np.exp([0, -0.0025, -0.045, -0.08 - 0.07 / 1.5])
    )
    assert [CURVE(0.0), CURVE(0.25), CURVE(9)] == pytest.approx([0.01, 0.03, 0.07 / 1.5])
    times = pd.Series([0, 0.25, 0.5, 2], index=list("abcd"))
    assert Curve.from_discounts(times, CURVE.discount(times)).zero_rates == pytest.approx(
        CURVE.zero_rates
    )
    assert pickle.loads(pickle.dumps(CURVE)) == CURVE


@pytest.mark.parametrize(
    ("make", "x0"),
    [
        (lambda r, q: bs(r, 0.3, q), 100),
        (lambda r, q: CEV(rate=r, sigma=0.3, beta=1, dividend=q), 100),
        (lambda r, q: LocalVolatility.from_grid([1], [100], [[0.3]], rate=r, dividend=q), 100),
        (lambda r, q: Heston(rate=r, kappa=1, mean=0.09, xi=0, rho=0, dividend=q), (100, 0.09)),
        (
            lambda r, q: MultiBlackScholes(
                rate=r, sigmas=[0.3, 0.2], correlation=0, dividends=[q, 0]
            ),
            (100, 1),
        ),
    ],
)
def test_drift_and_discount_follow_a_curve_together(make, x0):
    yields = Curve.from_zero_rates([0.4, 1], [0.03, 0.01])
    expected = references.black_scholes(-1, 100, 100, 1, -np.log(CURVE.discount(1)), 0.3, 0.01)
    assert price(make(CURVE, yields), European(Put(100), 1), x0=x0).value == pytest.approx(
        expected, 1e-4
    )


def test_a_curve_is_bumped_and_fitted_by_its_zero_rates():
    book = [European(Put(100), t) for t in CURVE.times]
    risk = sensitivities(bs(CURVE, 0.3), book, x0=100, parameters=["rate"])["rate"]
    rates, times = np.array(CURVE.zero_rates), np.array(CURVE.times)
    up, quotes, down = (
        references.black_scholes(-1, 100, 100, times, rates + h, 0.3) for h in (1e-5, 0, -1e-5)
    )
    assert risk == pytest.approx(np.diag(up - down) / 2e-5, abs=0.01)
    flat = Curve.from_zero_rates(times, [0, 0, 0])
    fit = calibrate(bs(flat, 0.3), book, quotes, x0=100, parameters=["rate"])
    assert fit.model.rate.zero_rates == pytest.approx(rates, abs=1e-4)


def test_dividends_come_in_any_table():
    table, contract = pd.DataFrame(TWICE, columns=["t", "cash"]), American(Put(100), 1)
    forms = [
        table,
        table.to_numpy(np.float32),
        table.set_index("t").cash,
        dict(TWICE),
        zip(table.t, table.cash, strict=True),
    ]
    expected = price(STOCK, contract, x0=100, cash_dividends=[*TWICE, (1.5, 50)]).value
    assert [price(STOCK, contract, x0=100, cash_dividends=form).value for form in forms] == [
        expected
    ] * 5


def test_a_dividend_comes_before_all_else_on_its_date():
    book = [European(Call(100), 1), Bermudan(Call(100), [1]), American(Call(100), 1)]
    late, now = (price(STOCK, book, x0=100, cash_dividends=[(t, 5)]).value for t in (1, 0))
    calls = references.black_scholes(
        1, np.array([100, 100, 95]), np.array([105, 100, 100]), 1, 0.05, 0.3
    )
    assert late == pytest.approx(calls[[0, 0, 1]], 1e-4)
    assert now == pytest.approx(calls[2], 1e-4)


def test_a_dividend_may_take_the_stock_to_nothing():
    book = [European(Put(100), 1), American(Put(100), 1), American(Call(0), 1)]
    values = price(STOCK, book, x0=100, cash_dividends=[(0.5, 1000)]).value
    assert values == pytest.approx(100 * np.exp([-0.05, -0.025, 0]), 1e-4)


def test_a_stock_with_no_noise_drops_too():
    values = price(
        bs(0, 0), [European(Put(100), 1), American(Call(90), 1)], x0=100, cash_dividends=TWICE
    ).value
    assert values == pytest.approx([4, 10], 1e-6)


@pytest.mark.parametrize("kind", [European, American])
def test_implied_volatilities_with_a_curve_and_dividends(kind):
    book = [kind(payoff(k), t) for payoff in (Put, Call) for k in (85, 100, 115) for t in (0.3, 1)]
    sigmas, market = np.linspace(0.2, 0.6, len(book)), {"x0": 100, "cash_dividends": TWICE}
    quotes = [
        price(bs(CURVE, s), c, **market, atol=1e-5, rtol=0).value
        for s, c in zip(sigmas, book, strict=True)
    ]
    assert implied_volatility(book, quotes, rate=CURVE, **market) == pytest.approx(sigmas, abs=1e-4)


def test_a_fit_and_a_vega_with_dividends():
    market = {"x0": 100, "cash_dividends": [(0.5, 7)], "parameters": ["sigma"]}
    put = American(Put(100), 1)
    for residuals in ("price", "volatility"):
        fit = calibrate(bs(0.06, 0.2), put, 12.90268, residuals=residuals, **market)
        assert fit.model.sigma == pytest.approx(0.3, 1e-4)
    up, down = (
        integrals.after_a_dividend(np.array([100.0]), 1, 100, 1, 0.06, s, 0.5, 7, True)[0]
        for s in (0.3001, 0.2999)
    )
    vega = sensitivities(bs(0.06, 0.3), American(Call(100), 1), **market)["sigma"]
    assert vega == pytest.approx((up - down) / 2e-4, 1e-3)


@pytest.mark.parametrize("x0", [100, (100, 1)])
def test_an_american_knock_in_is_the_american_at_its_first_touch(x0):
    t, weights = integrals.panels(np.array([0, 0.01, 0.1, 0.5, 0.9, 0.99, 1]))
    distance = np.log(0.9)
    hits = -distance / t * stats.norm.pdf(distance, 0.005 * t, 0.3 * t**0.5) * np.exp(-0.05 * t)
    puts = price(STOCK, [American(Put(100), 1 - u) for u in t], x0=90, rtol=1e-5).value
    model = (
        MultiBlackScholes(rate=0.05, sigmas=[0.3, 0.1], correlation=0.4) if np.ndim(x0) else STOCK
    )
    found = price(model, Barrier(Put(100), 1, 90, knock="in", american=True), x0=x0, rtol=3e-4)
    assert found.value == pytest.approx(weights @ (hits * puts), 3e-4)


def test_american_barriers_on_dates_and_beyond_the_barrier():
    book = [
        Barrier(Call(100), 1, 90, dates=MONTHS, knock="in", american=american)
        for american in (True, False)
    ]
    early, late = price(STOCK, book, x0=100).value  # a call is never exercised early
    assert early == pytest.approx(late, 2e-4)
    far = Barrier(Put(100), 1, 20, dates=MONTHS, american=True)
    assert price(STOCK, far, x0=100).value == pytest.approx(9.870064, 1e-4)
    book = [Barrier(Put(k), 1, 105, rebate=3, american=True) for k in (101, 110)]
    assert price(
        STOCK, [*book, Barrier(Put(110), 1, 105, rebate=3)], x0=100
    ).value == pytest.approx([3, 10, 3])


def test_at_its_barrier_an_american_takes_the_payoff():
    """This put would not be exercised above 69, so at 80 it is a European with a rebate of 20."""
    expected = integrals.knock_out(
        np.array([100.0]), Barrier(Put(100), 1, 80, rebate=20), 0, 0.3, 0
    )
    found = price(bs(0, 0.3), Barrier(Put(100), 1, 80, rebate=1, american=True), x0=100)
    assert found.value == pytest.approx(expected[0], 1e-4)


def test_a_rule_gives_a_bermudan_here_and_on_a_tree():
    contract = Structured(MONTHS, lambda t, x, holding: np.maximum(100 - x, holding))
    assert price(STOCK, contract, x0=100).value == pytest.approx(9.818688, 1e-4)
    tree = rmq.MarginalQuantizer(100, scheme="weak2").build(STOCK, 100, 1, 48)
    assert price_on_tree(tree, contract, rate=0.05) == pytest.approx(9.818688, 1e-4)
    watched = Barrier(Put(100), 1, 80, dates=MONTHS, rebate=5)
    assert price_on_tree(tree, watched, rate=0.05) == pytest.approx(
        price(STOCK, watched, x0=100).value, 1e-3
    )


@pytest.mark.parametrize(("model", "x0"), [(STOCK, 100), (heston(0.05, -0.7), (100, 0.06))])
@pytest.mark.parametrize("kind", [European, American])
def test_theta_is_the_change_as_maturity_nears(model, x0, kind):
    found = price(model, [kind(Put(100), t) for t in (0.48, 0.5, 0.52)], x0=x0)
    assert found.theta[1] == pytest.approx((found.value[0] - found.value[2]) / 0.04, 3e-3)


def test_theta_is_in_calendar_time_and_nothing_once_exercised():
    model = Formula(lambda t, x: 0, lambda t, x: 1 + t)
    assert price(model, European(np.square, 1), x0=0, rate=0).theta == pytest.approx(-1, 1e-4)
    assert price(STOCK, American(Put(200), 1), x0=100).theta == 0


def test_the_boundary_is_that_of_the_integral_equation():
    times, edges = exercise_boundary(STOCK, American(Put(100), 1), x0=100)
    assert edges.shape == (len(times), 1)
    for k in (0, len(times) // 4, len(times) // 2):
        expected = integrals.american_put(np.ones(1), 100, 1 - times[k], 0.05, 0.3, 0)[1]
        assert edges[k, 0] == pytest.approx(expected, abs=0.03)
    assert np.all(np.diff(edges[:, 0]) > -0.02)


def test_other_boundaries():
    edges = exercise_boundary(STOCK, Bermudan(Put(100), MONTHS), x0=100).edges[:, 0]
    assert 100 - edges[-2] == pytest.approx(
        references.black_scholes(-1, edges[-2], 100, 1 / 12, 0.05, 0.3), 1e-5
    )
    assert edges[-1] == pytest.approx(100)
    assert exercise_boundary(STOCK, Swing(Put(100), MONTHS, 2), x0=100).edges[
        -2, 0
    ] == pytest.approx(100, 1e-4)
    straddle = exercise_boundary(bs(0.05, 0.3, 0.05), American(lambda x: abs(x - 100), 1), x0=100)
    assert np.sqrt(straddle.edges[0].prod()) == pytest.approx(100, 1e-3)
    times, edges = exercise_boundary(
        STOCK, American(Call(100), 1), x0=100, cash_dividends=[(0.5, 7)]
    )
    assert times[np.isfinite(edges[:, 0])].tolist() == [0.5]


def test_progress_shows_a_bar(capsys):
    put, market = American(Put(100), 1), {"x0": 100, "progress": True}
    price(STOCK, [put] * 3, **market)
    sensitivities(STOCK, put, **market)
    implied_volatility([put] * 5, 9, rate=0.05, **market)
    calibrate(STOCK, put, 9, parameters=["sigma"], **market)
    said = capsys.readouterr().err
    assert all(text in said for text in ("3/3", "2/2", "5/5", "Calibrating"))


def put_with(**options):
    return price(STOCK, European(Put(100), 1), x0=100, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: put_with(cash_dividends=[(0.5, 1), (0.2, 1)]),
            "cash_dividends .* 0.2 follows 0.5",
        ),
        (lambda: put_with(cash_dividends=[(0.5, -1)]), r"cash_dividends has \(0.5, -1\)"),
        (lambda: put_with(cash_dividends=[(-0.5, 1)]), "already paid"),
        (lambda: put_with(cash_dividends=(0.5, 1)), "cash_dividends must be pairs"),
        (lambda: Curve.from_zero_rates([2, 1], [0, 0]), "times must be strictly increasing"),
        (lambda: Curve.from_zero_rates([-1, 1], [0, 0]), "times must be years"),
        (lambda: Curve.from_zero_rates([1, 2], [0]), "rates has 1 entries"),
        (lambda: Curve.from_discounts([1], [-0.5]), "discounts must be positive"),
        (lambda: bs(np.exp, 0.3), "rate must be a number or an rmq.finance.Curve"),
        (lambda: Structured([1], 3), "rule must be a function"),
        (lambda: Structured([-1, 1], autocall), "dates must lie"),
        (
            lambda: price(STOCK, Structured([1], lambda t, x, v: x * np.nan), x0=1),
            "rule, at t=1, returned NaN",
        ),
        (lambda: Barrier(Put(1), 1, 2, american="yes"), "american must be"),
        (lambda: exercise_boundary(STOCK, European(Put(1), 1), x0=1), "contract must be"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("model", "rate", "strike", "drop"),
    [
        (bs(0.05, 0.002), 0.05, 99, 4),
        (bs(0.3, 0.01), 0.3, 95, 24),
        (rmq.models.OrnsteinUhlenbeck(kappa=5, mean=100, sigma=2), 0, 92, 12),
    ],
)
def test_a_drop_is_seen_though_the_drift_carries_the_state_back(model, rate, strike, drop):
    market = {"x0": 100, "rate": rate, "cash_dividends": [(0.5, drop)]}
    at_the_drop = price(model, European(Put(strike + drop), 0.5), x0=100, rate=rate).value
    book = [American(Put(strike), 1), Bermudan(Put(strike), [0.5, 1])]
    assert at_the_drop > 0.4
    assert price(model, book, **market).value == pytest.approx([at_the_drop] * 2, rel=2e-3)


def test_a_barrier_that_is_watched_on_the_day_of_a_dividend():
    def priced(lower, date, **terms):
        contract = Barrier(Put(100), 1, lower, dates=[date], rebate=1, **terms)
        return price(STOCK, contract, x0=100, cash_dividends=[(0.5, 4)], atol=2e-4, rtol=0).value

    assert priced(80, 0.5) == pytest.approx(priced(84, 0.5 - 1e-6), abs=4e-4)
    later = priced(80, 0.5 + 1e-6, american=True)
    assert priced(80, 0.5, american=True) == pytest.approx(later, abs=1e-3)


def test_a_hit_with_hardly_any_noise_is_timed():
    contract = Barrier(Call(100), 1, upper=102, rebate=1)
    found = price(bs(0.05, 1e-4), contract, x0=100, cash_dividends=[(0.5, 4)], atol=2e-4, rtol=0)
    assert found.value == pytest.approx(100 / 102, abs=2e-4)


def test_dividends_are_found_by_name_and_to_rounding():
    def priced(cash):
        return price(STOCK, European(Call(100), 0.3), x0=100, cash_dividends=cash).value

    table = pd.DataFrame({"amount": [2, 5], "time": [0.1, 0.1 + 0.2]})
    assert priced(table) == priced([(0.1, 2), (0.3, 5)])


@pytest.mark.parametrize(("strike", "sigma"), [(150, 0.35), (150, 0.42), (125, 0.2), (120, 0.15)])
def test_a_deep_put_before_a_dividend_gives_its_volatility_or_warns(strike, sigma):
    market, put = {"x0": 100, "cash_dividends": [(0.05, 2)]}, American(Put(strike), 0.25)
    quote = price(bs(0.05, sigma), put, **market, atol=1e-6, rtol=0).value
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = implied_volatility(put, quote, rate=0.05, **market)
    assert found == pytest.approx(sigma, abs=2e-4) or (caught and sigma < 0.4)
