"""Drifts that swamp the noise near a barrier, a model's boundary or an exercise boundary.

A drift's strength is its Peclet number, drift sqrt(T) / sigma, and its layer is sigma^2 / drift.
A level is upstream if the drift leads away from it, and downstream if it leads toward it.
"""

from functools import partial

import numpy as np
from scipy.special import expit, logit

import rmq
from references.first_passage import Linear, perpetual_put
from references.integrals import panels
from rmq.finance import American, Barrier, Call, DigitalCall, DigitalPut, European, Put
from rmq.models import BlackScholes
from stress.books import Book, with_second_factor
from stress.random_problems import log_uniform
from support.formula import Formula

DYNAMICS = ["constant", "stable", "unstable", "lognormal", "logistic"]
WITHOUT_SLOPE = ["constant", "lognormal", "logistic"]


def strength(rng, least=5):
    return log_uniform(rng, least, rng.choice([100, 4000]))


class Flow:
    """A state that is an increasing function of a linear process `y`, which starts at 0."""

    def __init__(self, rng, dynamics, direction=None):
        self.rng, self.dynamics = rng, str(rng.choice(dynamics))
        self.direction = direction or rng.choice([-1, 1])
        self.maturity, self.peclet = log_uniform(rng, 0.1, 10), strength(rng)
        self.rate = rng.choice([0, rng.uniform(0, 0.1)])
        self.size = rng.choice([1, 100, log_uniform(rng, 1e-3, 1e4)])
        self.x0 = self.size * rng.choice([0, 1])
        travel, growth = self.size * log_uniform(rng, 0.1, 10), 0
        if self.dynamics == "stable":
            growth = -log_uniform(rng, 0.2, 5)
            self.peclet = max(self.peclet, -5 * growth)
        elif self.dynamics == "unstable":
            growth = log_uniform(rng, 0.2, 8)
        elif self.dynamics == "lognormal":
            self.x0, travel = self.size, log_uniform(rng, 0.05, 2)
        elif self.dynamics == "logistic":
            self.x0, travel = expit(-self.direction * rng.uniform(0, 3)), log_uniform(rng, 0.5, 5)
        sigma = travel / self.peclet / self.maturity**0.5
        self.y = Linear(self.direction * travel / self.maturity, growth / self.maturity, sigma)
        self.end, self.deviation = self.y.mean(self.maturity), self.y.deviation(self.maturity)
        self.layer, self.bond = sigma**2 / abs(self.y.drift), np.exp(-self.rate * self.maturity)

    def state(self, y):
        if self.dynamics == "lognormal":
            return self.x0 * np.exp(y)
        return expit(logit(self.x0) + y) if self.dynamics == "logistic" else self.x0 + y

    def model(self, boundary=None):
        (drift, slope, sigma), x0 = self.y, self.x0
        if self.dynamics == "lognormal":
            return Formula(
                lambda t, x: (drift + sigma**2 / 2) * x, lambda t, x: sigma * x, boundary
            )
        if self.dynamics == "logistic":
            return Formula(
                lambda t, x: (drift + sigma**2 * (0.5 - x)) * x * (1 - x),
                lambda t, x: sigma * x * (1 - x),
                boundary,
            )
        return Formula(lambda t, x: drift + slope * (x - x0), lambda t, x: sigma, boundary)

    def level(self, is_upstream):
        """A few layers behind the start, or around the end of the path that has no noise."""
        rng = self.rng
        if is_upstream:
            return -self.direction * self.layer * log_uniform(rng, 0.05, 4)
        beyond = rng.choice([0, rng.uniform(-1.5, 0), rng.uniform(0, 3), rng.uniform(0, 3)])
        return self.end + self.direction * beyond * self.deviation

    def payoff(self, kink=None):
        """A payoff, the same as a function of y, its kink in y, and its scale."""
        rng = self.rng
        if kink is None:
            near = self.end + self.deviation * rng.uniform(-2, 2)
            kink = rng.choice([near, near, self.end * rng.uniform(0.5, 1.3)])
        strike, sign, is_digital = float(self.state(kink)), rng.choice([-1, 1]), rng.random() < 0.3
        if is_digital:
            payoff = (DigitalCall if sign > 0 else DigitalPut)(strike)
            return payoff, lambda y: 1.0 * (sign * (y - kink) > 0), kink, 1
        spread = abs(self.state(kink + self.deviation) - strike)
        return (
            (Call if sign > 0 else Put)(strike),
            lambda y: np.maximum(sign * (self.state(y) - strike), 0),
            kink,
            max(spread, abs(strike) / 100, abs(self.state(self.end) - strike)),
        )

    def touch(self, level, payoff, kink):
        """The chance of a touch, and the values of 1 paid then, a knock-in and a knock-out."""
        left, chances = self.y.passage(level, self.maturity, kink)
        touched = self.bond * chances @ self.y.expectation(payoff, kink, left, level)
        whole = self.bond * self.y.expectation(payoff, kink, self.maturity)
        paid = chances @ np.exp(-self.rate * (self.maturity - left))
        return chances.sum(), paid, touched, whole - touched

    def book(self, contract, scale, value, boundary=None):
        note = f"{self.dynamics}, Peclet {self.peclet:.0f}"
        model, x0 = self.model(boundary), float(self.x0)
        return Book(model, [contract], x0, self.rate, scale, lambda *_: [value], note=note)


def barrier(rng, is_upstream, knock, has_rebate=False):
    f = Flow(rng, DYNAMICS)
    level, (payoff, in_y, kink, scale) = f.level(is_upstream), f.payoff()
    chance, paid, touched, untouched = f.touch(level, in_y, kink)
    rebate = scale * rng.uniform(0.1, 1) if has_rebate else 0
    value = (
        untouched + rebate * paid if knock == "out" else touched + rebate * f.bond * (1 - chance)
    )
    side = {"upper" if level > 0 else "lower": float(f.state(level))}
    return f.book(Barrier(payoff, f.maturity, knock=knock, rebate=rebate, **side), scale, value)


def rebate(rng, is_upstream):
    return barrier(rng, is_upstream, str(rng.choice(["out", "out", "in"])), True)


def one_touch(rng, is_upstream):
    f = Flow(rng, DYNAMICS)
    level = f.level(is_upstream)
    contract = American(
        (DigitalCall if level > 0 else DigitalPut)(float(f.state(level))), f.maturity
    )
    if rng.random() < 0.5:
        side = {"upper" if level > 0 else "lower": float(f.state(level))}
        contract = Barrier(lambda x: 0.0, f.maturity, rebate=1, **side)
    return f.book(contract, 1, f.touch(level, np.zeros_like, 0)[1])


def absorbing(rng, is_upstream):
    f = Flow(rng, DYNAMICS, 1 if is_upstream else -1)
    level = f.level(is_upstream)
    inside = None if is_upstream else level + f.deviation * log_uniform(rng, 0.1, 3)
    payoff, in_y, kink, scale = f.payoff(inside)
    chance, _, _, untouched = f.touch(level, in_y, kink)
    value = untouched + f.bond * chance * in_y(level)
    return f.book(European(payoff, f.maturity), scale, value, rmq.Absorbing(float(f.state(level))))


def reflecting(rng, is_upstream):
    f = Flow(rng, WITHOUT_SLOPE, 1 if is_upstream else -1)
    level = f.level(is_upstream)
    inside = None if is_upstream else level + log_uniform(rng, f.layer / 2, 3 * f.deviation)
    payoff, in_y, kink, scale = f.payoff(inside)
    value = f.bond * f.y.reflected(in_y, kink, f.maturity, level)
    return f.book(European(payoff, f.maturity), scale, value, rmq.Reflecting(float(f.state(level))))


def double_barrier(rng):
    f = Flow(rng, WITHOUT_SLOPE)
    levels, (payoff, in_y, kink, scale) = np.sort([f.level(True), f.level(False)]), f.payoff()
    value = f.bond * f.y.between(in_y, kink, f.maturity, *levels)
    return f.book(Barrier(payoff, f.maturity, *map(float, f.state(levels))), scale, value)


def repelling_point(rng):
    """The start is near an unstable fixed point, and the level lies on either side of that."""
    maturity, sigma = log_uniform(rng, 0.5, 10), log_uniform(rng, 0.01, 10)
    slope, side = log_uniform(rng, 4, 40) / maturity, rng.choice([-1, 1])
    width = sigma / np.sqrt(2 * slope)
    y = Linear(-side * slope * width * rng.uniform(-1, 2), slope, sigma)
    level = side * width * log_uniform(rng, 0.3, 5)
    contract = Barrier(
        lambda x: 0.0, maturity, rebate=1, **{"upper" if side > 0 else "lower": level}
    )
    model = Formula(lambda t, x: y.drift + slope * x, lambda t, x: sigma)
    value = y.passage(level, maturity)[1].sum()
    return Book(
        model, [contract], 0.0, 0.0, 1, lambda *_: [value], note=f"growth {slope * maturity:.0f}"
    )


def wright_fisher(rng):
    """By the scale function. The maturity is long enough for each path to reach 0 or 1."""
    g = log_uniform(rng, 2, 3000)
    x0 = min(log_uniform(rng, 0.05, 3) / g, 0.4)
    maturity = (2 * np.log(2 * g) + 25) / (g - 1) * log_uniform(rng, 1, 30)
    top = rng.choice([1, rng.uniform(0.5, 1)])
    contract, top = [
        (European(lambda x: x, maturity), 1),
        (European(DigitalCall(rng.uniform(0.1, 0.9)), maturity), 1),
        (Barrier(lambda x: 0.0, maturity, upper=top, rebate=1), top),
    ][rng.integers(3)]
    model = Formula(
        lambda t, x: g * x * (1 - x),
        lambda t, x: np.sqrt(np.maximum(x * (1 - x), 0)),
        rmq.Absorbing(0.0),
    )
    value = np.expm1(-2 * g * x0) / np.expm1(-2 * g * top)
    return Book(model, [contract], x0, 0.0, 1, lambda *_: [value], note=f"g {g:.0f}")


def branching(rng):
    """Feller's dX = g X dt + sqrt(X) dW, by its Laplace transform."""
    g = log_uniform(rng, 2, 3000)
    x0, maturity = log_uniform(rng, 0.05, 3) / g, rng.uniform(3, 15) / g
    decay = log_uniform(rng, 0.3, 30) * g * np.exp(-g * maturity)
    value = np.exp(
        -x0 * decay * np.exp(g * maturity) / (1 + decay * np.expm1(g * maturity) / (2 * g))
    )
    model = Formula(lambda t, x: g * x, lambda t, x: np.sqrt(np.maximum(x, 0)), rmq.Absorbing(0.0))
    contract = European(lambda x: np.exp(-decay * x), maturity)
    return Book(
        model, [contract], x0, 0.0, 1, lambda *_: [value], note=f"growth {g * maturity:.0f}"
    )


def logistic_growth(rng):
    """A no-touch under dX = g X (1 - X) dt + sigma X dW, by the scale function."""
    maturity, x0, peclet = log_uniform(rng, 0.5, 10), log_uniform(rng, 0.01, 0.2), strength(rng, 20)
    g = log_uniform(rng, 1, 8) / maturity
    sigma = g * maturity**0.5 / peclet
    power = 2 * g / sigma**2
    low = x0 * np.exp(-log_uniform(rng, 0.1, 8) / power)

    def scale_function(top):
        x, weights = panels([low, top], low / power)
        return np.exp(power * (x - low - np.log(x / low))) @ weights

    value = scale_function(x0) / scale_function(min(low * np.exp(60 / power), 1))
    model = Formula(lambda t, x: g * x * (1 - x), lambda t, x: sigma * x)
    contract = Barrier(lambda x: 1.0, maturity, lower=low)
    return Book(model, [contract], x0, 0.0, 1, lambda *_: [value], note=f"Peclet {peclet:.0f}")


def american_put(rng):
    """It is exercised early or never, so it is worth as much as a perpetual put."""
    maturity, rate, peclet = log_uniform(rng, 0.5, 30), rng.uniform(0.02, 0.15), strength(rng, 6.5)
    dividend, x0 = rng.choice([0, rng.uniform(-0.5, 0.5) * rate]), rng.choice([1.0, 100.0])
    sigma = (rate - dividend) * maturity**0.5 / peclet
    strike = x0 * np.exp(sigma**2 / (rate - dividend) * rng.choice([0, rng.uniform(-1.5, 0.7)]))
    value = perpetual_put(x0, strike, rate, sigma, dividend)
    model = BlackScholes(rate=rate, sigma=sigma, dividend=dividend)
    scale, note = x0 * max(sigma * maturity**0.5, 0.01), f"Peclet {peclet:.0f}"
    return Book(
        model, [American(Put(strike), maturity)], x0, rate, scale, lambda *_: [value], note=note
    )


def two_factors(rng):
    kind = rng.choice([absorbing, reflecting, rebate, one_touch, partial(barrier, knock="out")])
    book = american_put(rng) if rng.random() < 0.15 else kind(rng, rng.random() < 0.6)
    return with_second_factor(rng, book)


KINDS = {
    **{
        f"{name}_{side}": partial(kind, is_upstream=side == "upstream")
        for name, kind in {
            "absorbing": absorbing,
            "reflecting": reflecting,
            "knock_out": partial(barrier, knock="out"),
            "knock_in": partial(barrier, knock="in"),
            "rebate": rebate,
            "one_touch": one_touch,
        }.items()
        for side in ("upstream", "downstream")
    },
    **{
        kind.__name__: kind
        for kind in (
            double_barrier,
            repelling_point,
            wright_fisher,
            branching,
            logistic_growth,
            american_put,
            two_factors,
        )
    },
}
