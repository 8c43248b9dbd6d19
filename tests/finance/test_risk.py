from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import rmq
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    DigitalPut,
    European,
    Put,
    calibrate,
    implied_volatility,
    price,
    sensitivities,
)
from rmq.models import CEV, BlackScholes, Heston, LocalVolatility
from support.formula import Formula

STOCK = BlackScholes(rate=0.05, sigma=0.3)
HESTON = Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7)
PUTS = [European(Put(strike), maturity) for maturity in (0.5, 1) for strike in (85, 100, 115)]
VEGA = 100 * stats.norm.pdf(0.095 / 0.3)


class Plain(rmq.EulerModel):
    def __init__(self, growth, sigma, beta):
        self.growth, self.sigma, self.beta = growth, sigma, beta

    def drift(self, t, x):
        return self.growth * x

    def diffusion(self, t, x):
        return self.sigma * x**self.beta


@dataclass(frozen=True)
class TermStructure(rmq.EulerModel):
    sigmas: tuple

    def drift(self, t, x):
        return 0.05 * x

    def diffusion(self, t, x):
        return self.sigmas[int(t > 0.5)] * x


def test_the_american_puts_vega_and_rho():
    risk = sensitivities(STOCK, American(Put(100), 1), x0=100, parameters=["sigma", "rate"])
    assert risk == pytest.approx({"sigma": 37.968, "rate": -34.847}, rel=2e-3)


def test_an_array_in_a_users_dataclass_and_the_discount_rate():
    risk = sensitivities(
        TermStructure((0.3, 0.3)), PUTS, x0=100, parameters=["sigmas", "rate"], rate=0.05
    )
    assert risk["sigmas"].shape == (6, 2)
    assert risk["sigmas"][4] == pytest.approx([VEGA / 2] * 2, rel=1e-4)
    assert risk["sigmas"][:3, 1] == pytest.approx(0)
    assert risk["rate"][4] == pytest.approx(-9.354197, rel=1e-4)


def test_a_plain_class_is_made_again_from_its_arguments():
    risk = sensitivities(Plain(0.05, 0.3, 1), PUTS[4], x0=100, parameters="sigma", rate=0.05)
    assert risk["sigma"] == pytest.approx(VEGA, rel=1e-4)


def test_sensitivities_are_smooth_in_the_parameter():
    models = [BlackScholes(rate=0.05, sigma=sigma) for sigma in np.linspace(0.3, 0.302, 7)]
    vegas = [
        sensitivities(m, Barrier(Put(100), 1, 80), x0=100, parameters=["sigma"])["sigma"]
        for m in models
    ]
    assert np.abs(np.diff(vegas, 2)).max() < 1e-3


def test_heston_sensitivities_at_a_bound_and_to_the_start():
    risk = sensitivities(HESTON, PUTS[4], x0=(100, 0.04), parameters=["x0[1]"], atol=1e-3)
    up, down = (references.heston(-1, 100, v, 100, 1, HESTON) for v in (0.0401, 0.0399))
    assert risk["x0[1]"] == pytest.approx((up - down) / 2e-4, rel=2e-3)
    still, pulled = (Heston(rate=0, kappa=kappa, mean=0.09, xi=0.2, rho=0) for kappa in (0, 1e-4))
    slope = (
        np.diff([references.heston(-1, 100, 0.04, 100, 1, model) for model in (still, pulled)])
        / 1e-4
    )
    risk = sensitivities(still, PUTS[4], x0=(100, 0.04), parameters=["kappa"], atol=1e-3)
    assert risk["kappa"] == pytest.approx(slope[0], rel=5e-3)


@given(
    st.sampled_from([-1, 1]),
    st.floats(0.01, 3),
    st.floats(-4, 4),
    st.floats(0.003, 10),
    st.floats(-0.03, 0.15),
)
def test_european_implied_volatility_recovers_its_input(sign, sigma, distance, maturity, rate):
    deviation = sigma * maturity**0.5
    assume(deviation < 2)
    strike = 100 * np.exp((rate - 0.02) * maturity + distance * deviation)
    quote = references.black_scholes(sign, 100, strike, maturity, rate, sigma, 0.02)
    contract = European((Call if sign > 0 else Put)(strike), maturity)
    found = implied_volatility(contract, quote, x0=100, rate=rate, dividend=0.02)
    assert found == pytest.approx(sigma, abs=1e-8)


def test_american_implied_volatility_recovers_the_reference_inputs():
    book = [American(Put(100), 1), American(Put(40), 1), American(Call(100), 1)]
    market = {"x0": [100, 36, 100], "rate": [0.05, -0.012, 0], "dividend": [0, 0, 0.02]}
    found = implied_volatility(book, pd.Series([9.870064, 5.795076, 7.110809]), **market)
    assert found == pytest.approx([0.3, 0.2, 0.2], abs=1e-4)


@pytest.mark.parametrize(
    ("strike", "maturity", "sigma"), [(120, 1, 0.25), (75, 0.1, 0.4), (150, 3, 1.2), (101, 2, 0.08)]
)
def test_american_implied_volatility_recovers_finite_differences(strike, maturity, sigma):
    contract = American(Put(strike), maturity)
    quote = references.finite_differences(contract, 100, 0.06, sigma, 1)
    assert implied_volatility(contract, quote, x0=100, rate=0.06) == pytest.approx(sigma, abs=1e-4)


def test_bad_quotes_get_nan_and_one_warning_and_the_rest_are_solved():
    book = [American(Put(120), 1), PUTS[4], PUTS[4], PUTS[4], American(Put(120), 1)]
    with pytest.warns(rmq.AccuracyWarning) as caught:
        found = implied_volatility(book, [19, 9.354197, 99, np.nan, 20], x0=100, rate=0.05)
    assert found == pytest.approx([np.nan, 0.3, np.nan, np.nan, np.nan], nan_ok=True)
    assert len(caught) == 1
    assert "quote 0 (19) is below the intrinsic value 20" in str(caught[0].message)
    assert "quote 2 (99) is not below the no-arbitrage upper bound" in str(caught[0].message)


@pytest.mark.parametrize("residuals", ["price", "volatility"])
def test_cev_is_recovered_from_european_quotes(residuals):
    table = pd.DataFrame(
        [(c.payoff.strike, c.maturity, c) for c in PUTS],
        columns=["k", "t", "contract"],
        index=range(9, 3, -1),
    )
    table["quote"] = references.cev(-1, 100, table.k, table.t, 0.05, 2.5, 0.5)
    start = CEV(rate=0.05, sigma=0.6, beta=0.9)
    fit = calibrate(
        start,
        table.contract,
        table.quote,
        x0=100,
        parameters=["sigma", "beta"],
        residuals=residuals,
    )
    assert (fit.model.sigma, fit.model.beta) == pytest.approx((2.5, 0.5), rel=1e-3)
    assert np.abs(fit.residuals).max() < 1e-3


def test_cev_is_recovered_from_american_quotes():
    book = [American(Put(strike), maturity) for maturity in (0.5, 1) for strike in (80, 95, 110)]
    quotes = [references.finite_differences(contract, 100, 0.05, 2.5, 0.5) for contract in book]
    fit = calibrate(
        CEV(rate=0.05, sigma=1, beta=0.7), book, quotes, x0=100, parameters=["sigma", "beta"]
    )
    assert (fit.model.sigma, fit.model.beta) == pytest.approx((2.5, 0.5), rel=1e-3)


def test_bounds_and_weights_are_honoured():
    book, quotes = [PUTS[4], Bermudan(Put(100), np.arange(1, 13) / 12)], [5, 9.818688]
    arguments = {"x0": 100, "parameters": ["sigma"], "weights": [0, 1]}
    start = BlackScholes(rate=0.05, sigma=0.1)
    free = calibrate(start, book, quotes, **arguments)
    assert free.model.sigma == pytest.approx(0.3, abs=1e-5)
    assert free.residuals == pytest.approx([4.354197, 0], abs=1e-3)
    held = calibrate(start, book, quotes, bounds={"sigma": (None, 0.25)}, **arguments)
    assert held.model.sigma == pytest.approx(0.25)


def test_a_volatility_table_is_fitted_as_an_array():
    def surface(table):
        return LocalVolatility.from_grid([0.5], [80, 100, 125], table, rate=0.02)

    quotes = price(surface([[0.35, 0.25, 0.2]]), PUTS, x0=100).value
    fit = calibrate(
        surface([[0.3] * 3]),
        PUTS,
        quotes,
        x0=100,
        parameters=["volatility"],
        residuals="volatility",
    )
    assert fit.model.volatility.volatilities[0] == pytest.approx([0.35, 0.25, 0.2], abs=1e-3)


def test_the_starting_variance_is_fitted():
    quotes = [references.heston(-1, 100, 0.06, c.payoff.strike, c.maturity, HESTON) for c in PUTS]
    fit = calibrate(HESTON, PUTS, quotes, x0=(100, 0.04), parameters=["x0[1]"], atol=2e-3)
    assert fit.x0 == pytest.approx([100, 0.06], abs=1e-4)


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(rmq.AccuracyWarning, match="max_evaluations"):
        calibrate(STOCK, PUTS[4], 40, x0=100, parameters=["sigma"], max_evaluations=2)


def fit(**arguments):
    return calibrate(
        **{
            "model": STOCK,
            "contracts": PUTS,
            "prices": [9] * 6,
            "x0": 100,
            "parameters": ["sigma"],
            **arguments,
        }
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(parameters=["vol"]), "'vol', but the fields of BlackScholes are"),
        (lambda: fit(parameters=[]), "parameters"),
        (lambda: fit(model=Formula(abs, abs), parameters=["b"]), "parameter 'b' must be"),
        (lambda: fit(prices=[1, 2]), "prices and weights"),
        (lambda: fit(prices=[np.nan] * 6), "prices must be finite"),
        (lambda: fit(weights=-1), "weights"),
        (lambda: fit(bounds={"sigma": (0.4, 1)}), "holds the model's value"),
        (lambda: fit(bounds={"beta": (0, 1)}), "bounds"),
        (lambda: fit(bounds={"sigma": 1}), "bounds"),
        (lambda: fit(residuals="volatility"), "quote 2 .* below the intrinsic"),
        (lambda: fit(workers=2), "workers"),
        (lambda: implied_volatility(European(DigitalPut(1), 1), 1, x0=1, rate=0), "Put or Call"),
        (lambda: implied_volatility(PUTS, [1, 2], x0=1, rate=0), "each of the 6 contracts"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
