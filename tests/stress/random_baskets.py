"""Seeded contracts on three to five lognormal assets, whose values are simple integrals.

Run this file with a count and a first seed; `make stress` scores 1,000 at rtol 1e-3.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import rmq
from references import integrals, prices
from rmq.finance import American, Barrier, Bermudan, Call, European, Put, price
from rmq.models import BlackScholes, MultiBlackScholes

NORMALS, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS /= WEIGHTS.sum()


class Market:
    """The assets share one common factor, unless `is_general`, so that their joint law is known."""

    def __init__(self, rng, is_general=True):
        self.rng, count = rng, rng.integers(3, 6)
        self.maturity, self.rate = rng.uniform(0.1, 3), rng.uniform(0.005, 0.08)
        self.sigmas, self.yields, self.x0 = rng.uniform(
            [0.1, 0, 80], [0.5, 0.05, 120], (count, 3)
        ).T
        shared = [rng.uniform(0, 2, count), rng.normal(0, 0.5 * is_general, (count, 2))]
        self.loadings = np.column_stack([*shared, np.eye(count)])
        self.loadings /= np.linalg.norm(self.loadings, axis=1, keepdims=True)
        self.model = MultiBlackScholes(
            rate=self.rate,
            sigmas=self.sigmas,
            correlation=self.loadings @ self.loadings.T,
            dividends=self.yields,
        )
        self.bond, self.sign = np.exp(-self.rate * self.maturity), rng.choice([-1, 1])

    def product(self, powers=None):
        """A product of powers of the assets, and its spot, volatility and dividend yield."""
        powers = np.full(len(self.x0), 1 / len(self.x0)) if powers is None else powers
        sigma = np.linalg.norm(powers * self.sigmas @ self.loadings)
        growth = powers @ (self.rate - self.yields - self.sigmas**2 / 2) + sigma**2 / 2
        return (
            lambda x: np.exp(np.log(x) @ powers),
            np.prod(self.x0**powers),
            sigma,
            self.rate - growth,
        )

    def strike(self, spot, sigma, deviations):
        return spot * np.exp(self.sign * deviations * sigma * self.maturity**0.5)

    def all_beyond(self, levels):
        """The chance that every asset ends above each level, or for a sign of -1, below."""
        deviations, common = self.sigmas * self.maturity**0.5, self.loadings[:, 0]
        means = np.log(self.x0) + (self.rate - self.yields) * self.maturity - deviations**2 / 2
        scores = (means - np.log(levels)[:, None, None]) / deviations + NORMALS[:, None] * common
        return ndtr(self.sign * scores / np.sqrt(1 - common**2)).prod(axis=2) @ WEIGHTS


def vanilla(m, deviations, powers=None):
    index, spot, sigma, dividend = m.product(powers)
    strike = m.strike(spot, sigma, deviations)
    truth = prices.black_scholes(m.sign, spot, strike, m.maturity, m.rate, sigma, dividend)
    return m, European(lambda x: np.maximum(m.sign * (index(x) - strike), 0), m.maturity), truth


def geometric(rng):
    return vanilla(Market(rng), rng.uniform(-1, 1))


def far_strike(rng):
    return vanilla(Market(rng), rng.uniform(1.5, 4))


def ratio(rng):
    """Of two assets, or of two groups. Its kink runs along the direction in which all rise."""
    m = Market(rng)
    powers = rng.permutation([1, -1, *rng.choice([0, 0, 0.5, -0.5], len(m.x0) - 2)])
    return vanilla(m, rng.uniform(-1, 1.5), powers)


def digital(rng):
    m = Market(rng)
    index, spot, sigma, dividend = m.product()
    strike, deviation = m.strike(spot, sigma, rng.uniform(-1, 3)), sigma * m.maturity**0.5
    score = (np.log(spot / strike) + (m.rate - dividend) * m.maturity) / deviation - deviation / 2
    contract = European(lambda x: 1.0 * (m.sign * (index(x) - strike) > 0), m.maturity)
    return m, contract, m.bond * ndtr(m.sign * score)


def all_digital(rng):
    m = Market(rng, is_general=False)
    level = m.strike(100, 0.3, rng.uniform(-1.2, 0.5))
    contract = European(lambda x: 100.0 * (m.sign * (x - level) > 0).all(axis=1), m.maturity)
    return m, contract, 100 * m.bond * m.all_beyond([level])[0]


def best_or_worst(rng):
    """A put on the least or a call on the greatest; or the other way, which pays less often."""
    m, side = Market(rng, is_general=False), rng.choice([-1, 1])
    strike = 100 * np.exp(rng.uniform(-0.2, 0.2))
    logs, weights = (np.array(v) for v in np.polynomial.legendre.leggauss(200))
    levels = strike * np.exp(side * 4 * (logs + 1))
    chances = m.all_beyond(levels) if side == m.sign else 1 - m.all_beyond(levels)
    pick = np.min if m.sign > 0 else np.max
    contract = European(lambda x: np.maximum(side * (pick(x, axis=1) - strike), 0), m.maturity)
    return m, contract, m.bond * 4 * (weights * levels) @ chances


def bermudan(rng):
    m, count = Market(rng), rng.integers(2, 13)
    index, spot, sigma, dividend = m.product()
    strike, dates = (
        m.strike(spot, sigma, rng.uniform(0, 1)),
        m.maturity * np.arange(1, count + 1) / count,
    )
    truth = integrals.bermudan_put(np.array([spot]), strike, dates, m.rate, sigma, dividend)[0]
    return m, Bermudan(lambda x: np.maximum(strike - index(x), 0), dates), truth


def on_the_first(rng):
    """Built-in payoffs, against the one-factor price, which the other stress scripts check."""
    m = Market(rng)
    payoff = rng.choice([Put, Call])(m.strike(m.x0[0], m.sigmas[0], rng.uniform(0, 1)))
    side = rng.choice([-1, 1])
    level = m.x0[0] * np.exp(side * rng.uniform(0.3, 1.5) * m.sigmas[0] * m.maturity**0.5)
    barrier = {"upper" if side > 0 else "lower": level, "knock": str(rng.choice(["in", "out"]))}
    contract = [
        American(payoff, m.maturity),
        Barrier(payoff, m.maturity, **barrier),
        Barrier(payoff, m.maturity, dates=m.maturity * np.arange(1, 7) / 6, **barrier),
    ][rng.integers(3)]
    alone = BlackScholes(rate=m.rate, sigma=m.sigmas[0], dividend=m.yields[0])
    return m, contract, price(alone, contract, x0=m.x0[0], atol=1e-7, rtol=1e-6).value


KINDS = [geometric, far_strike, ratio, digital, all_digital, best_or_worst, bermudan, on_the_first]


class Score(NamedTuple):
    kind: str
    miss: float  # the true error over the tolerance
    is_covered: bool  # by the estimate
    warned: bool
    seconds: float


def score(seed, rtol=1e-3):
    kind = KINDS[seed % len(KINDS)]
    m, contract, truth = kind(np.random.default_rng(seed))
    atol, began = (
        1e-6 * {digital: 1, all_digital: 100, on_the_first: 100}.get(kind, 10),
        time.perf_counter(),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = price(m.model, contract, x0=m.x0, atol=atol, rtol=rtol)
    assert all(warning.category is rmq.AccuracyWarning for warning in caught)
    error, seconds = abs(found.value - truth), time.perf_counter() - began
    return Score(
        kind.__name__, error / (atol + rtol * truth), error <= found.error, bool(caught), seconds
    )


def summary(scores):
    """Cases; those that warn, and that `error` covers; the worst quiet miss; the median time."""
    _, misses, is_covered, warned, seconds = map(np.array, zip(*scores, strict=True))
    worst = round(float(np.max(misses[~warned], initial=0)), 2)
    return [
        len(scores),
        int(warned.sum()),
        int(is_covered.sum()),
        worst,
        f"{np.median(seconds):.3f}",
    ]


def table(seeds):
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(score, seeds))
    groups = {kind.__name__: [s for s in scores if s.kind == kind.__name__] for kind in KINDS}
    return [
        [name.replace("_", " "), *summary(part)]
        for name, part in (groups | {"all": scores}).items()
    ]


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["1000", "0"][len(sys.argv) - 1 :]])
    rows = table(range(first, first + count))
    for row in [["", "cases", "warned", "covered", "worst", "seconds"], *rows]:
        print("{:16}{:>7}{:>8}{:>9}{:>7}{:>9}".format(*row))
    _, cases, warned, covered, worst, _ = rows[-1]
    assert warned <= 0.05 * cases
    assert covered >= 0.95 * cases
    assert worst <= 2
