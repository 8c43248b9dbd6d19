"""Families of seeded contracts, easy and hard, each with a value that shares no code with rmq."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr

from references import integrals, prices
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    Curve,
    DigitalCall,
    DigitalPut,
    European,
    Put,
    Structured,
)
from rmq.models import CEV, CIR, BlackScholes, Heston, MultiBlackScholes, OrnsteinUhlenbeck
from stress.random_problems import log_uniform
from support.formula import Formula


class Case(NamedTuple):
    """`truth` takes an array of starts of the first factor. It is smooth within `room` of `x0`."""

    model: Any
    contract: Any
    x0: Any
    truth: Any
    deviation: float  # of the first factor, by maturity
    options: Any = {}  # noqa: RUF012
    scale: Any = None  # of the payoff; by default the start
    room: float = np.inf


class Market:
    """A Black-Scholes market whose deviation is at most 2."""

    def __init__(self, rng, shortest=1 / 365, least_rate=-0.03, least_sigma=0.03):
        self.rng, self.spot = rng, log_uniform(rng, 0.01, 1e4)
        self.maturity = log_uniform(rng, shortest, 30)
        self.sigma = min(log_uniform(rng, least_sigma, 1.2), 2 / self.maturity**0.5)
        self.rate = rng.uniform(least_rate, 0.12)
        self.dividend = rng.choice([0, rng.uniform(0, 0.08)])
        self.deviation, self.sign = self.sigma * self.maturity**0.5, rng.choice([-1, 1])
        self.terms = self.rate, self.sigma, self.dividend
        self.model = BlackScholes(rate=self.rate, sigma=self.sigma, dividend=self.dividend)

    def strike(self, deviations=3):
        growth = (self.rate - self.dividend) * self.maturity
        return self.spot * np.exp(growth + self.rng.uniform(-1, 1) * deviations * self.deviation)

    def vanilla(self, strike):
        return (Call if self.sign > 0 else Put)(strike)

    def european(self, x, strike, rate=None, sigma=None):
        terms = self.rate if rate is None else rate, sigma or self.sigma, self.dividend
        return prices.black_scholes(self.sign, x, strike, self.maturity, *terms)

    def dates(self):
        count = self.rng.integers(2, 13)
        return self.maturity * np.arange(1, count + 1) / count

    def case(self, contract, truth, model=None, **more):
        return Case(
            model or self.model,
            contract,
            self.spot,
            truth,
            self.spot * min(self.deviation, 1),
            **more,
        )


def european(rng):
    m = Market(rng, least_sigma=0.002)
    strike = m.strike(4)
    payoff = m.vanilla(strike)
    return m.case(European(payoff, m.maturity), lambda x: m.european(x, strike))


def digital(rng):
    m = Market(rng)
    strike, bond = m.strike(), np.exp(-m.rate * m.maturity)
    payoff = (DigitalCall if m.sign > 0 else DigitalPut)(strike)
    shift = (m.rate - m.dividend) * m.maturity - m.deviation**2 / 2
    contract = European(payoff if rng.random() < 0.5 else lambda x: payoff(x), m.maturity)
    return m.case(
        contract,
        lambda x: bond * ndtr(m.sign * (np.log(x / strike) + shift) / m.deviation),
        scale=1,
    )


def cev(rng):
    m, beta = Market(rng), rng.uniform(0, 0.95)
    sigma = m.sigma * m.spot ** (1 - beta)
    strike = m.spot * np.exp(rng.uniform(-2, 2) * min(m.deviation, 1))
    model = CEV(rate=m.rate, sigma=sigma, beta=beta)
    contract = European(m.vanilla(strike), m.maturity)
    return m.case(
        contract, lambda x: prices.cev(m.sign, x, strike, m.maturity, m.rate, sigma, beta), model
    )


def american(rng, is_near=False):
    """Calls come from puts, by swapping the strike with the spot and the rate with the yield."""
    m = Market(rng, 0.02, 0.005, 0.08)
    edge = integrals.american_put(np.ones(1), 1, m.maturity, *m.terms)[1]
    distance = log_uniform(rng, 0.01, 0.3) * rng.choice([-1, 1, 1, 1]) * min(m.deviation, 1)
    moneyness = edge * np.exp(distance) if is_near else np.exp(rng.uniform(-1.5, 2.5) * m.deviation)
    strike, room = m.spot * moneyness**m.sign, m.spot * abs(np.log(moneyness / edge)) / 2
    contract = American(m.vanilla(strike), m.maturity)
    if m.sign < 0:
        return m.case(
            contract,
            lambda x: integrals.american_put(x, strike, m.maturity, *m.terms)[0],
            room=room,
        )
    model = BlackScholes(rate=m.dividend, sigma=m.sigma, dividend=m.rate)
    return m.case(
        contract,
        lambda x: x * integrals.american_put(strike / x, 1, m.maturity, *m.terms)[0],
        model,
        room=room,
    )


def american_near_its_boundary(rng):
    return american(rng, True)


def bermudan(rng):
    m = Market(rng, least_rate=0.005, least_sigma=0.08)
    strike, dates = m.spot * np.exp(rng.uniform(-2, 1.5) * m.deviation), m.dates()
    return m.case(
        Bermudan(Put(strike), dates), lambda x: integrals.bermudan_put(x, strike, dates, *m.terms)
    )


def _barrier(m, dates=None):
    """Its strike is near a barrier half the time."""
    rng = m.rng
    lower, upper = m.spot * np.exp(
        m.deviation * np.array([-log_uniform(rng, 0.03, 2), log_uniform(rng, 0.03, 2)])
    )
    barriers = [(lower, None), (None, upper), (lower, upper)][rng.integers(3)]
    near = (barriers[0] or barriers[1]) * np.exp(rng.uniform(-0.15, 0.15) * m.deviation)
    kind = rng.choice([Put, Call, Put, Call, DigitalPut, DigitalCall])
    contract = Barrier(kind(rng.choice([near, m.strike(2)])), m.maturity, *barriers, dates)
    room = min(abs(level - m.spot) for level in barriers if level) / 2
    return contract, {"scale": None if kind in (Put, Call) else 1, "room": room}


def barrier(rng):
    m = Market(rng, least_sigma=0.05)
    contract, more = _barrier(m)
    if isinstance(contract.payoff, Put | Call) and rng.random() < 0.4:
        m.sign, strike = 1 if isinstance(contract.payoff, Call) else -1, contract.payoff.strike
        knock_in = dataclasses.replace(contract, knock="in")
        return m.case(
            knock_in,
            lambda x: m.european(x, strike) - integrals.knock_out(x, contract, *m.terms),
            **more,
        )
    return m.case(contract, lambda x: integrals.knock_out(x, contract, *m.terms), **more)


def rebate(rng):
    m = Market(rng, least_rate=0, least_sigma=0.05)
    contract, more = _barrier(m)
    amount = rng.uniform(0, 0.2) * (more["scale"] or m.spot * min(m.deviation, 1))
    contract = dataclasses.replace(
        contract, rebate=amount, upper=None if contract.lower else contract.upper
    )
    return m.case(contract, lambda x: integrals.knock_out(x, contract, *m.terms), **more)


def watched_barrier(rng):
    m = Market(rng, least_sigma=0.05)
    contract, more = _barrier(m, dates := m.dates())
    low, high = contract.lower or 0, contract.upper or np.inf
    kinks = [level for level in (contract.lower, contract.upper, contract.payoff.strike) if level]

    def rule(t, x, holding):
        return (contract.payoff(x) if t == dates[-1] else holding) * (low < x) * (x < high)

    terms = dates, rule, lambda _: kinks, m.rate - m.dividend, m.rate, m.sigma
    return m.case(contract, lambda x: integrals.on_dates(x, *terms), **more)


def one_touch(rng):
    m = Market(rng, least_rate=0, least_sigma=0.05)
    level = m.spot * np.exp(m.sign * log_uniform(rng, 0.03, 2.5) * m.deviation)
    contract = American((DigitalCall if m.sign > 0 else DigitalPut)(level), m.maturity)
    return m.case(
        contract,
        lambda x: integrals.one_touch(x, level, m.maturity, *m.terms),
        scale=1,
        room=abs(level - m.spot) / 2,
    )


def autocallable(rng):
    m = Market(rng, 0.1, least_sigma=0.08)
    dates, coupon = m.dates(), rng.uniform(0, 0.1)
    called, safe = m.spot * np.exp(
        m.deviation * np.array([rng.uniform(-0.3, 1), rng.uniform(-1.5, -0.3)])
    )

    def rule(t, x, holding):
        otherwise = np.where(x > safe, m.spot, x) if t == dates[-1] else holding
        return np.where(x >= called, m.spot * (1 + coupon * t), otherwise)

    terms = dates, rule, lambda _: [safe, called], m.rate - m.dividend, m.rate, m.sigma
    return m.case(Structured(dates, rule), lambda x: integrals.on_dates(x, *terms))


def cash_dividend(rng):
    m = Market(rng, 0.02, 0, 0.08)
    m.dividend, is_american = 0, m.sign > 0 and rng.random() < 0.6
    paid = (m.maturity * rng.uniform(0.02, 0.98), m.spot * log_uniform(rng, 0.002, 0.15))
    strike = m.strike(2)
    contract = (American if is_american else European)(m.vanilla(strike), m.maturity)
    terms = m.sign, strike, m.maturity, m.rate, m.sigma, *paid, is_american
    model = BlackScholes(rate=m.rate, sigma=m.sigma)
    return m.case(
        contract,
        lambda x: integrals.after_a_dividend(x, *terms),
        model,
        options={"cash_dividends": [paid]},
    )


def term_structure(rng):
    """A curve, and a volatility that jumps, has kinks or is smooth."""
    m, count = Market(rng, 0.05), rng.integers(2, 8)
    knots = np.sort(rng.uniform(0, m.maturity, count))
    levels = m.sigma * rng.uniform(0.4, 1.3, count + 1)
    shape = [
        lambda t: levels[np.searchsorted(knots, t)],
        lambda t: np.interp(t, knots, levels[1:]),
        lambda t: m.sigma * (1 + 0.6 * np.sin(3 * count * t / m.maturity)),
    ][rng.integers(3)]
    t, weights = integrals.panels([0, *knots, m.maturity], m.maturity / 10)
    sigma = np.sqrt(shape(t) ** 2 @ weights / m.maturity)
    pillars = m.maturity * np.sort(rng.choice(np.arange(1, 40) / 30, count, replace=False))
    curve = Curve.from_zero_rates(pillars, m.rate + np.cumsum(rng.normal(0, 0.002, count)))
    model = Formula(lambda t, x: (curve(t) - m.dividend) * x, lambda t, x: shape(t) * x)
    strike, rate = m.strike(), -np.log(curve.discount(m.maturity)) / m.maturity
    contract = European(m.vanilla(strike), m.maturity)
    return m.case(
        contract, lambda x: m.european(x, strike, rate, sigma), model, options={"rate": curve}
    )


def mixture_volatility(spot, rate, shares, sigmas):
    """The local volatility under which the law is a mixture of lognormals."""

    def diffusion(t, x):
        deviations = sigmas[:, None] * np.sqrt(max(t, 1e-12))
        z = (np.log(np.maximum(x, 1e-300) / spot) - rate * t) / deviations + deviations / 2
        logs = np.log(shares / sigmas)[:, None] - z * z / 2
        weights = np.exp(logs - logs.max(axis=0))
        return x * np.sqrt(sigmas**2 @ weights / weights.sum(axis=0))

    return Formula(lambda t, x: rate * x, diffusion)


def lognormal_mixture(rng):
    m = Market(rng, 0.05, least_sigma=0.1)
    m.dividend, share = 0, rng.uniform(0.5, 0.9)
    shares = np.array([share, 1 - share])
    sigmas = m.sigma * np.array([rng.uniform(0.4, 0.8), 1])
    strike = m.strike(2)
    value = shares @ [m.european(m.spot, strike, sigma=sigma) for sigma in sigmas]
    model = mixture_volatility(m.spot, m.rate, shares, sigmas)
    return m.case(
        European(m.vanilla(strike), m.maturity),
        lambda x: value + 0 * x,
        model,
        options={"rate": m.rate},
        room=0,
    )


def quadratic_volatility(rng):
    """Between two walls. Over the distance to the upper one, the state is lognormal."""
    m = Market(rng, 0.05)
    low, high = m.spot * rng.uniform(0, 0.8), m.spot * rng.uniform(1.3, 5)
    slope = min(
        m.sigma * m.spot / (m.spot - low) / (high - m.spot), 2 / (high - low) / m.maturity**0.5
    )
    deviation = slope * (m.spot - low) * (high - m.spot) * m.maturity**0.5
    strike = np.clip(
        m.spot + rng.uniform(-2, 2) * deviation, 0.9 * low + 0.1 * m.spot, 0.9 * high + 0.1 * m.spot
    )

    def truth(x):
        legs = (high - strike) * (x - low), (strike - low) * (high - x)
        return prices.black_scholes(m.sign, *legs, m.maturity, 0, slope * (high - low)) / (
            high - low
        )

    model = Formula(lambda t, x: 0, lambda t, x: slope * (x - low) * (high - x))
    return Case(
        model,
        European(m.vanilla(strike), m.maturity),
        m.spot,
        truth,
        deviation,
        {"rate": 0},
        room=0.1 * m.spot,
    )


def short_rate(rng):
    """A bond under CIR, or a call on the rate under Vasicek, each discounted by the rate."""
    kappa, mean, start = log_uniform(rng, 0.02, 5), rng.uniform(0.01, 0.08), rng.uniform(0.002, 0.1)
    maturity, options = log_uniform(rng, 0.1, 30), {"rate": lambda t, x: x}
    if rng.random() < 0.5:
        sigma = log_uniform(rng, 0.02, 0.4)
        root = np.sqrt(kappa**2 + 2 * sigma**2)
        below = 2 * root + (kappa + root) * np.expm1(root * maturity)
        level = (2 * root * np.exp((kappa + root) * maturity / 2) / below) ** (
            2 * kappa * mean / sigma**2
        )
        model = CIR(kappa=kappa, mean=mean, sigma=sigma)
        slope = 2 * np.expm1(root * maturity) / below
        return Case(
            model,
            European(lambda x: 1, maturity),
            start,
            lambda x: level * np.exp(-slope * x),
            0.05,
            options,
            1,
            start / 2,
        )
    sigma, b = log_uniform(rng, 0.003, 0.025), -np.expm1(-kappa * maturity) / kappa
    deviation = sigma * np.sqrt(-np.expm1(-2 * kappa * maturity) / (2 * kappa))
    strike = mean + (start - mean) * np.exp(-kappa * maturity) + rng.uniform(-2, 2) * deviation

    def truth(x):
        log_bond = (
            (mean - sigma**2 / (2 * kappa**2)) * (b - maturity)
            - sigma**2 * b**2 / (4 * kappa)
            - b * x
        )
        z = (
            mean + (x - mean) * np.exp(-kappa * maturity) - (sigma * b) ** 2 / 2 - strike
        ) / deviation
        return np.exp(log_bond) * deviation * (z * ndtr(z) + stats.norm.pdf(z))

    model = OrnsteinUhlenbeck(kappa=kappa, mean=mean, sigma=sigma)
    return Case(model, European(Call(strike), maturity), start, truth, deviation, options)


def heston(rng):
    """Most break Feller's condition, as fits to markets do."""
    kappa, xi, rho = log_uniform(rng, 0.3, 6), rng.uniform(0.1, 1.1), rng.uniform(-0.92, 0.2)
    mean, variance = log_uniform(rng, 0.02, 0.2), log_uniform(rng, 0.01, 0.2)
    model = Heston(rate=rng.uniform(-0.01, 0.06), kappa=kappa, mean=mean, xi=xi, rho=rho)
    maturity, sign = log_uniform(rng, 7 / 365, 10), rng.choice([-1, 1])
    deviation = np.sqrt(maturity * (mean + variance) / 2)
    strike = 100 * np.exp(rng.uniform(-2, 1.5) * deviation)
    contract = European((Call if sign > 0 else Put)(strike), maturity)
    truth = np.vectorize(lambda x: prices.heston(sign, x, variance, strike, maturity, model))
    return Case(model, contract, (100, variance), truth, 100 * deviation)


def normal_sabr(nu, rho):
    loadings = np.array([[1, 0], [nu * rho, nu * np.sqrt(1 - rho**2)]])
    return Formula(lambda t, x: 0, lambda t, x: x[:, 1, None, None] * loadings)


def sabr(rng):
    maturity = log_uniform(rng, 0.1, 10)
    volatility = log_uniform(rng, 30, 150)
    rho = rng.uniform(-0.7, 0.5)
    nu, deviation = rng.uniform(0.2, 0.9) * min(maturity**-0.3, 1.5), volatility * maturity**0.5
    strike = 350 + rng.choice([-1, 1]) * rng.uniform(0.05, 2) * deviation
    terms = strike, volatility, nu, rho, maturity
    contract = European(Call(strike), maturity)
    return Case(
        normal_sabr(nu, rho),
        contract,
        (350, volatility),
        lambda x: integrals.normal_sabr_call(x, *terms),
        deviation,
        {"rate": 0},
    )


def two_factor_barrier(rng):
    m = Market(rng, least_sigma=0.1)
    contract, more = _barrier(m)
    pair = MultiBlackScholes(
        rate=m.rate, sigmas=[m.sigma, 0.2], correlation=rng.uniform(-0.8, 0.8), dividends=m.dividend
    )
    return m.case(
        contract, lambda x: integrals.knock_out(x, contract, *m.terms), pair, **more
    )._replace(x0=(m.spot, 1))


def two_factor_american(rng):
    """On the first of two assets; or on their product, whose boundary crosses the mesh."""
    m, rho = Market(rng, 0.05, 0.005, 0.1), rng.uniform(-0.7, 0.7)
    strike = m.spot * np.exp(rng.uniform(-1.5, 0.7) * min(m.deviation, 1))
    edge = integrals.american_put(np.ones(1), strike, m.maturity, *m.terms)[1]
    payoff, sigmas, dividends = Put(strike), np.array([m.sigma, 0.2]), [m.dividend, 0]
    if rng.random() < 0.5:
        sigmas = np.array([1, log_uniform(rng, 0.3, 3)])
        sigmas *= m.sigma / np.sqrt(sigmas @ sigmas + 2 * rho * sigmas.prod())
        dividends[1] = m.rate + rho * sigmas.prod()

        def payoff(x):
            return np.maximum(strike - x[:, 0] * x[:, 1], 0)

    return m.case(
        American(payoff, m.maturity),
        lambda x: integrals.american_put(x, strike, m.maturity, *m.terms)[0],
        MultiBlackScholes(rate=m.rate, sigmas=sigmas, correlation=rho, dividends=dividends),
        room=m.spot * abs(np.log(m.spot / edge)) / 2,
    )._replace(x0=(m.spot, 1))


ONE_FACTOR = [
    european,
    digital,
    cev,
    american,
    american_near_its_boundary,
    bermudan,
    barrier,
    rebate,
    watched_barrier,
    one_touch,
    autocallable,
    cash_dividend,
    term_structure,
    lognormal_mixture,
    quadratic_volatility,
    short_rate,
]
TWO_FACTORS = [heston, heston, sabr, two_factor_barrier, two_factor_american]
