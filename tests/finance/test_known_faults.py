"""Prices, Greeks and fits that are easy to get quietly wrong."""

import sys

import numpy as np
import pandas as pd
import pytest

import rmq
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Call,
    DigitalCall,
    DigitalPut,
    European,
    Put,
    calibrate,
    implied_volatility,
    price,
    sensitivities,
)
from rmq.models import CEV, SABR, BlackScholes, Heston, MultiBlackScholes
from stress.families import mixture_volatility, normal_sabr
from support.formula import Formula


def bs(rate, sigma, dividend=0):
    return BlackScholes(rate=rate, sigma=sigma, dividend=dividend)


MIXTURE = mixture_volatility(100, 0.01, np.array([0.78, 0.22]), np.array([0.14, 0.3]))
QUADRATIC = Formula(lambda t, x: 0, lambda t, x: 0.00235 * (x - 30) * (310 - x))


@pytest.mark.parametrize(
    ("model", "x0", "contract", "options", "expected"),
    [
        (bs(0.05, 0.6), 100, European(Put(100), 5), {"atol": 1e-6, "rtol": 1e-6}, 33.856170),
        (
            bs(0.076, 0.694, 0.046),
            100,
            Barrier(DigitalCall(75.38), 0.802, 73.15),
            {"atol": 1e-6},
            0.284865,
        ),
        (bs(0.094, 0.15), 100, American(Put(110.4), 12), {}, 10.48732),
        (MIXTURE, 100, European(Call(129.6), 0.818), {"rate": 0.01}, 0.744200),
        (CEV(rate=0, sigma=0.5, beta=1.5), 2.1, European(Call(2.3), 1), {}, 0.497028),
        (QUADRATIC, 100, European(Put(100), 2.5), {"rate": 0}, 20.846285),
        (CEV(rate=0, sigma=1.75, beta=1.5), 2.1, European(lambda x: x, 1), {}, 0.561272),
        # From BENCHOP, from PyFENG's table, and from Andersen.
        (
            SABR(beta=0.5, nu=0.8, rho=-0.6),
            (0.07, 0.4),
            European(Call(0.07), 10),
            {"rtol": 1e-2},
            0.046586,
        ),
        (
            normal_sabr(0.5, -0.6),
            (350, 100),
            European(Call(300), 30),
            {"rate": 0, "rtol": 1e-2},
            318.23,
        ),
        (
            Heston(rate=0, kappa=0.5, mean=0.04, xi=1, rho=-0.9),
            (100, 0.04),
            European(Call(100), 10),
            {},
            13.08467,
        ),
    ],
)
def test_hard_prices(model, x0, contract, options, expected):
    tolerance = options.get("atol", 1e-6 * np.ravel(x0)[0]) + options.get("rtol", 1e-4) * expected
    found = price(model, contract, x0=x0, **options)
    assert found.value == pytest.approx(expected, abs=tolerance)


def from_the_callers_frame(name):
    return sys._getframe(1).f_locals[name]


def quietly(t):
    try:
        return float(t)
    except TypeError:
        return 0.371


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: (0.1 + 0.4 * from_the_callers_frame("t")) * x,
        lambda t, x: (0.1 + 0.4 * pd.eval("t", local_dict=locals())) * x,
        lambda t, x: (0.1 + 0.4 * quietly(t)) * x,
        lambda t, x: (0.1 + 0.4 * t if isinstance(t, float) else 0.1) * x,
    ],
)
def test_a_hidden_use_of_the_time_is_seen(diffusion):
    model = Formula(lambda t, x: 0.05 * x, diffusion)
    assert price(model, American(Put(100), 1), x0=100, rate=0.05, rtol=1e-3).value == pytest.approx(
        10.361, 1e-3
    )


def test_a_model_that_only_passes_the_time_along_is_not_scanned():
    calls = []

    class Doubled(BlackScholes):
        def diffusion(self, t, x):
            calls.append(len(x))
            return 2 * super().diffusion(t, x)

    found = price(Doubled(rate=0.05, sigma=0.15), American(Put(100), 1), x0=100)
    assert found.value == pytest.approx(9.870064, 1e-4)
    assert len(calls) < 20


def test_a_function_that_pays_only_far_away_has_a_scale_of_its_own():
    found = price(bs(0, 0.2), European(lambda x: 1e6 * np.maximum(x - 200, 0), 1), x0=100)
    assert found.value == pytest.approx(
        1e6 * references.black_scholes(1, 100, 200, 1, 0, 0.2), abs=30
    )


@pytest.mark.parametrize("sigma", [1e-2, 1e-3, 1e-4, 1e-6])
def test_a_drift_that_swamps_the_noise(sigma):
    strike = 100 * np.exp(0.25 + sigma)
    book = [European(Put(strike), 5), American(Call(strike), 5), Barrier(Put(strike), 5, upper=150)]
    expected = [references.black_scholes(sign, 100, strike, 5, 0.05, sigma) for sign in (-1, 1, -1)]
    assert price(bs(0.05, sigma), book, x0=100).value == pytest.approx(expected, 1e-4, 1e-4)


@pytest.mark.parametrize(
    ("model", "x0", "contract", "expected"),
    [
        (bs(0.1, 0.15, 0.1), 90, American(Put(100), 0.1), 0.012417),
        (bs(0.1, 0.2, 0.2), 105, American(DigitalPut(100), 0.5), -2.459e-4),
        (
            Heston(rate=0, kappa=5.382, mean=0.066, xi=0.5, rho=-0.999),
            (82.8, 0.071),
            European(Call(60), 0.5),
            0.004216,
        ),
    ],
)
def test_hard_gammas(model, x0, contract, expected):
    found = price(model, contract, x0=x0)
    assert found.gamma == pytest.approx(expected, 0.01)
    assert abs(found.gamma - expected) < 3 * found.gamma_error + 2e-4 * abs(expected)


@pytest.mark.parametrize("beta", [0, 1e-10, -1e-7, 1e-5])
def test_a_bump_does_not_shrink_with_its_parameter(beta):
    model = CEV(rate=0.05, sigma=3, beta=beta)
    risk = sensitivities(model, European(Put(100), 1), x0=100, parameters=["beta"])
    assert risk["beta"] == pytest.approx(1.341, 2e-3)


@pytest.mark.parametrize("start", [0, 1e-9])
def test_a_fit_leaves_a_start_at_zero(start):
    book = [European(Put(strike), 1) for strike in (90, 100, 110)]
    quotes = price(bs(0.05, 0.3, 0.03), book, x0=100).value
    fit = calibrate(
        bs(0.05, 0.3, start),
        book,
        quotes,
        x0=100,
        parameters=["dividend"],
        bounds={"dividend": (0, 0.2)},
    )
    assert fit.model.dividend == pytest.approx(0.03, abs=1e-5)


def test_a_quote_that_cannot_fix_a_volatility_says_so():
    contract = American(Call(60), 6 / 365)
    with pytest.warns(rmq.AccuracyWarning, match="every small volatility"):
        assert np.isnan(implied_volatility(contract, 40.04929480758061, x0=100, rate=0.05))
    with pytest.warns(rmq.AccuracyWarning, match=r"lower bound, by 7\.6e-09"):
        implied_volatility(contract, 40.0492948, x0=100, rate=0.05)


def test_heston_is_fitted_to_twelve_quotes():
    true = Heston(rate=0.02, kappa=1.5, mean=0.05, xi=0.6, rho=-0.6)
    book = [European(Put(k), t) for t in (0.25, 1, 2) for k in (80, 90, 100, 115)]
    quotes = [references.heston(-1, 100, 0.03, c.payoff.strike, c.maturity, true) for c in book]
    start = Heston(rate=0.02, kappa=1, mean=0.04, xi=0.3, rho=0)
    names = ["kappa", "mean", "xi", "rho"]
    fit = calibrate(start, book, quotes, x0=(100, 0.04), parameters=[*names, "x0[1]"], atol=1e-3)
    assert [getattr(fit.model, n) for n in names] == pytest.approx([1.5, 0.05, 0.6, -0.6], 0.01)


def test_a_call_on_the_minimum_of_two_wild_assets():
    """With no strike it is the first asset, less the option to exchange it."""
    pair = MultiBlackScholes(rate=0.05, sigmas=[0.5, 0.7], correlation=0.3)
    book = [European(lambda x, k=k: np.maximum(x.min(axis=1) - k, 0), 1) for k in (0, 100)]
    values = price(pair, book, x0=(100, 100)).value
    exchange = references.black_scholes(1, 100, 100, 1, 0, np.sqrt(0.74 - 0.21))
    assert values[0] == pytest.approx(100 - exchange, 1e-4)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from 3.14")
def test_annotations_for_type_checkers_alone_are_left_alone():
    class Annotated(rmq.EulerModel):
        def __init__(self, sigma: OnlyForCheckers):  # noqa: F821
            self.sigma = sigma

        def drift(self, t, x):
            return 0

        def diffusion(self, t, x):
            return self.sigma

    risk = sensitivities(Annotated(1), European(Call(0), 1), x0=0, rate=0, parameters=["sigma"])
    assert risk["sigma"] == pytest.approx((2 * np.pi) ** -0.5, 1e-3)
