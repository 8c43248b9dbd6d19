"""Seeded options on the geometric mean of three to five assets, which is itself lognormal."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from references import integrals, prices
from rmq.finance import Bermudan, European, price
from rmq.models import MultiBlackScholes


def random_case(seed):
    rng = np.random.default_rng(seed)
    count, maturity, rate = rng.integers(3, 6), rng.uniform(0.1, 3), rng.uniform(0.005, 0.08)
    sigmas, yields, x0 = rng.uniform([0.1, 0, 50], [0.5, 0.05, 150], (count, 3)).T
    loadings = np.column_stack(
        [rng.uniform(0, 1.5, count), rng.normal(0, 0.4, (count, 2)), np.eye(count)]
    )
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    model = MultiBlackScholes(
        rate=rate, sigmas=sigmas, correlation=loadings @ loadings.T, dividends=yields
    )
    spot, sigma = np.exp(np.log(x0).mean()), np.linalg.norm(sigmas @ loadings) / count
    dividend = np.mean(yields + sigmas**2 / 2) - sigma**2 / 2
    strike = spot * np.exp(rng.uniform(-0.7, 0.7) * sigma * maturity**0.5)
    dates = rng.integers(1, 7)
    sign = -1 if dates > 1 else rng.choice([-1, 1])

    def payoff(x):
        return np.maximum(sign * (np.exp(np.log(x).mean(axis=1)) - strike), 0)

    if dates == 1:
        truth = prices.black_scholes(sign, spot, strike, maturity, rate, sigma, dividend)
        return model, European(payoff, maturity), x0, truth
    times = maturity * np.arange(1, dates + 1) / dates
    truth = integrals.bermudan_put(np.array([spot]), strike, times, rate, sigma, dividend)[0]
    return model, Bermudan(payoff, times), x0, truth


def score(seed, rtol=1e-2):
    """The true error over the tolerance, whether `price` warned, and its time."""
    (model, contract, x0, truth), began = random_case(seed), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = price(model, contract, x0=x0, rtol=rtol).value
    return abs(value / truth - 1) / rtol, bool(caught), time.perf_counter() - began


def summary(seeds):
    with ProcessPoolExecutor() as pool:
        misses, warned, seconds = np.array(list(pool.map(score, seeds))).T
    return [
        len(misses),
        int(np.sum(misses <= 1)),
        int(warned.sum()),
        round(misses[warned == 0].max(), 2),
        round(seconds.max()),
    ]


if __name__ == "__main__":
    cases, met, warned, worst, longest = summary(
        range(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    )
    print(
        f"{met} of {cases} met the tolerance and {warned} warned; the worst used {worst} "
        f"of it, and the longest took {longest} s"
    )
    assert met >= 0.97 * cases
    assert worst <= 2
