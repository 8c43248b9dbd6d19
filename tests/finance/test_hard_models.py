"""Models at the edge of what `price` can do."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import rmq
from references import prices as references
from rmq.finance import (
    American,
    Barrier,
    Call,
    DigitalCall,
    European,
    Put,
    calibrate,
    price,
    sensitivities,
)
from rmq.models import CEV, SABR, BlackScholes, Heston, OrnsteinUhlenbeck
from support.formula import Formula

STOCK = BlackScholes(rate=0.05, sigma=0.2)


@dataclass(frozen=True)
class Switching(rmq.EulerModel):
    when: float = 0.4
    level: float = 0.0
    rate: float = 0.0

    @property
    def boundary(self):
        return rmq.Reflecting(self.level)

    def drift(self, t, x):
        return 0

    def diffusion(self, t, x):
        return 1 if t < self.when else 2


def test_one_wild_day_in_several_years_is_found():
    model = Formula(STOCK.drift, lambda t, x: (1.5 if 0.501 < t < 0.501 + 1 / 365 else 0.2) * x)
    exact = references.black_scholes(1, 100, 100, 4, 0.05, np.sqrt(0.04 + 2.21 / 365 / 4))
    assert price(model, European(Call(100), 4), x0=100, rate=0.05).value == pytest.approx(
        exact, rel=1e-4
    )


@pytest.mark.parametrize("gap", [2e-5, 3e-4, 1e-3, 4e-3])
@pytest.mark.parametrize("is_ramp", [False, True])
def test_two_breaks_between_neighbouring_probes_are_told_apart(gap, is_ramp):
    knots = [0.4003, 0.4003 + gap]

    def variance(t):
        if is_ramp:
            return np.interp(t, knots, [0.04, 0.25])
        return 0.04 if t < knots[0] else 0.5 if t < knots[1] else 0.25

    total = 0.04 * knots[0] + variance(np.mean(knots)) * gap + 0.25 * (1 - knots[1])
    model = Formula(STOCK.drift, lambda t, x: np.sqrt(variance(t)) * x)
    found = price(model, European(Call(100), 1), x0=100, rate=0.05, atol=0, rtol=1e-6)
    exact = references.black_scholes(1, 100, 100, 1, 0.05, np.sqrt(total))
    assert found.value == pytest.approx(exact, rel=1e-6)


def test_a_jump_in_time_that_the_start_does_not_feel_is_found():
    bond = price(
        rmq.models.BrownianMotion(),
        European(lambda x: 1, 1),
        x0=0,
        rate=lambda t, x: 0.5 * x * (t > 0.49),
    )
    assert bond.value == pytest.approx(np.exp(0.125 * (0.49 * 0.51**2 + 0.51**3 / 3)), rel=1e-4)


def test_a_domain_that_moves_is_priced_or_refused():
    def shifted(root):
        return Formula(
            lambda t, x: 0.01 + 0.3 * (0.02 - x + 0.01 * t), lambda t, x: 0.08 * root(x - 0.01 * t)
        )

    arguments = {"contracts": European(Put(0.07), 5), "x0": 0.02, "rate": 0}
    with pytest.raises(ValueError, match="diffusion returned NaN"):
        price(shifted(np.sqrt), **arguments)
    unit = 0.0064 * -np.expm1(-1.5) / 1.2
    exact = stats.ncx2(3.75, 0.02 * np.exp(-1.5) / unit, scale=unit).expect(
        lambda x: 0.02 - x, ub=0.02
    )
    result = price(shifted(lambda y: np.sqrt(np.maximum(y, 0))), **arguments, atol=1e-5)
    assert result.value == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("jump", [0, 0.1])
def test_a_change_in_time_between_the_probed_states_is_seen(jump):
    def volatility(t, x):
        band = np.maximum(1 - np.square((x - 113) / 6), 0) ** 2
        return 0.2 + jump * (t > 0.5) + 0.3 * band * np.sin(9 * t) ** 2

    def priced(sigma):
        model = Formula(lambda t, x: 0, lambda t, x: sigma(t, x) * x)
        return price(model, European(Call(110), 1), x0=100, rate=0).value

    everywhere = priced(lambda t, x: volatility(t, x) + 1e-6 * np.sin(9 * t))
    assert priced(volatility) == pytest.approx(everywhere, rel=2e-4)


def test_a_large_payoff_far_in_the_tail_is_reached():
    contract = European(lambda x: 1e6 * np.maximum(x - 300, 0), 1)
    result = price(BlackScholes(rate=0, sigma=0.2), contract, x0=100, atol=1e-4)
    assert result.value == pytest.approx(
        1e6 * references.black_scholes(1, 100, 300, 1, 0, 0.2), abs=1e-4
    )


@pytest.mark.parametrize(
    ("beta", "sigma", "expected"), [(-0.5, 0.3, None), (2, 0.2, 0.079788), (1.2, 0.9, None)]
)
def test_cev_outside_the_usual_range(beta, sigma, expected):
    if beta < 1:
        expected = references.cev(-1, 1, 1, 1, 1e-9, sigma, beta)
    elif expected is None:  # Schroder's formula for beta above 1
        a, b = 1 / ((beta - 1) * sigma) ** 2, 1 / (beta - 1)
        expected = stats.ncx2.sf(a, b + 2, a) - stats.ncx2.cdf(a, b, a)
    result = price(CEV(rate=0, sigma=sigma, beta=beta), European(Put(1), 1), x0=1, atol=1e-4)
    assert result.value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "x0", "maturity"),
    [
        (Formula(lambda t, x: -(x**3), lambda t, x: 1), 0.3, 50),
        (Formula(lambda t, x: x - x**3, lambda t, x: 1), -1, 40),
        (OrnsteinUhlenbeck(kappa=300, mean=0, sigma=1), 0.1, 30),
    ],
)
def test_a_symmetric_well_settles_evenly(model, x0, maturity):
    result = price(model, European(DigitalCall(0), maturity), x0=x0, rate=0, atol=1e-3)
    assert result.value == pytest.approx(0.5, abs=1e-3)


def test_lognormal_sabr_over_five_years():
    result = price(SABR(beta=1, nu=0.6, rho=-0.5), European(Put(1), 5), x0=(1, 0.2), atol=2e-3)
    assert result.value == pytest.approx(0.1683, abs=2e-3)  # by conditional quasi-Monte Carlo


def test_a_barrier_watched_today_leaves_the_greeks_alone():
    watched, plain = (
        price(STOCK, c, x0=100.05)
        for c in (Barrier(Call(100), 1, 100, dates=[0]), European(Call(100), 1))
    )
    assert (watched.delta, watched.gamma) == pytest.approx((plain.delta, plain.gamma), rel=1e-3)


def test_sensitivities_to_a_jump_time_and_to_a_boundary():
    risk = sensitivities(Switching(), European(Call(0), 1), x0=0.5, parameters=["when", "level"])
    deviation = np.sqrt(0.4 + 4 * 0.6)
    assert risk["when"] == pytest.approx(-3 * stats.norm.pdf(0.5 / deviation) / deviation, rel=0.02)
    assert risk["level"] == pytest.approx(2 * stats.norm.sf(0.5 / deviation), rel=0.02)


def test_sensitivities_to_a_factor_with_no_noise():
    model = Heston(rate=0.03, kappa=1.5, mean=0.04, xi=0, rho=-0.7)
    risk = sensitivities(
        model, European(Call(120), 1), x0=(100, 0.04), parameters=["mean", "x0[1]"]
    )
    up, down = (references.black_scholes(1, 100, 120, 1, 0.03, v**0.5) for v in (0.0401, 0.0399))
    share = -np.expm1(-1.5) / 1.5
    assert [risk["mean"], risk["x0[1]"]] == pytest.approx(
        np.array([1 - share, share]) * (up - down) / 2e-4, rel=0.02
    )


@pytest.mark.parametrize("start", [0.02, 2, 5])
def test_calibration_from_a_poor_start(start):
    book = [European(Call(k), t) for k in (80, 100, 120) for t in (0.25, 1)]
    quotes = price(STOCK, book, x0=100).value
    fit = calibrate(
        BlackScholes(rate=0.05, sigma=start), book, quotes, x0=100, parameters=["sigma"]
    )
    assert fit.model.sigma == pytest.approx(0.2, rel=1e-3)


def test_calibration_warns_where_prices_are_flat():
    with pytest.warns(rmq.AccuracyWarning, match="do not move"):
        calibrate(
            BlackScholes(rate=0.05, sigma=0.05),
            American(Put(120), 1),
            27,
            x0=100,
            parameters=["sigma"],
        )
