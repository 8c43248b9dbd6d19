"""Seeded contracts with independent values. Run this file to score 500 of them."""

import dataclasses
import sys
import warnings

import numpy as np

import rmq
from references import prices as references
from rmq.finance import American, Barrier, Bermudan, Call, European, Put, price
from rmq.models import CEV, BlackScholes
from stress.random_problems import log_uniform


class Plain(rmq.EulerModel):
    def __init__(self, growth, sigma, beta):
        self.growth, self.sigma, self.beta = growth, sigma, beta

    def drift(self, t, x):
        return self.growth * x

    def diffusion(self, t, x):
        return self.sigma * x**self.beta


def random_contract(rng, spot, forward, deviation, maturity):
    payoff = rng.choice([Put, Call])(forward * np.exp(rng.uniform(-4, 4) * deviation))
    dates = maturity * np.arange(1, (count := rng.integers(2, 13)) + 1) / count
    match rng.integers(4):
        case 0:
            return European(payoff, maturity)
        case 1:
            return Bermudan(payoff, dates)
        case 2:
            return American(payoff, maturity)
    lower, upper = spot * np.exp(deviation * rng.uniform(0.1, 2, 2) * [-1, 1])
    barriers = [(lower, None), (None, upper), (lower, upper)][rng.integers(3)]
    watched = dates if rng.random() < 0.5 else None
    return Barrier(payoff, maturity, *barriers, watched, str(rng.choice(["in", "out"])))


def true_value(contract, spot, rate, sigma, beta):
    if isinstance(contract, Barrier) and contract.knock == "in":
        legs = (
            European(contract.payoff, contract.maturity),
            dataclasses.replace(contract, knock="out"),
        )
        return np.subtract(*(true_value(leg, spot, rate, sigma, beta) for leg in legs))
    if isinstance(contract, European):
        sign = 1 if isinstance(contract.payoff, Call) else -1
        terms = sign, spot, contract.payoff.strike, contract.maturity, rate, sigma
        return references.black_scholes(*terms) if beta == 1 else references.cev(*terms, beta)
    if beta == 1 and isinstance(contract, Barrier) and contract.dates is None:
        return references.black_scholes_knock_out(contract, spot, rate, sigma)
    return references.finite_differences(contract, spot, rate, sigma, beta)


def random_case(seed):
    """A model, a contract, and the spot, rate, sigma and beta behind them."""
    rng = np.random.default_rng(seed)
    spot, maturity = log_uniform(rng, 0.01, 1e4), log_uniform(rng, 1 / 365, 10)
    volatility, rate = log_uniform(rng, 0.02, 1), rng.uniform(-0.03, 0.15)
    beta = 1 if rng.random() < 0.5 else rng.uniform(0.2, 0.9)
    sigma = volatility * spot ** (1 - beta)
    model = (
        BlackScholes(rate=rate, sigma=sigma)
        if beta == 1
        else CEV(rate=rate, sigma=sigma, beta=beta)
    )
    forward, deviation = spot * np.exp(rate * maturity), volatility * np.sqrt(maturity)
    contract = random_contract(rng, spot, forward, deviation, maturity)
    return Plain(rate, sigma, beta) if seed % 2 else model, contract, (spot, rate, sigma, beta)


def score(seed):
    """The true error over the default tolerance, and whether `price` warned."""
    model, contract, terms = random_case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = price(model, contract, x0=terms[0], rate=terms[1]).value
    truth = true_value(contract, *terms)
    return abs(value - truth) / (1e-6 * terms[0] + 1e-4 * abs(truth)), bool(caught)


def summary(scores):
    misses, warned = np.array(scores).T
    met = np.sum((misses <= 1) & (warned == 0))
    return [len(misses), met, int(warned.sum()), f"{misses[warned == 0].max():.2f}"]


def report(scores, least_share):
    cases, met, warned, worst = summary(scores)
    print(f"{met} of {cases} met the tolerance and {warned} warned; the worst used {worst} of it")
    assert met >= least_share * cases
    assert float(worst) <= 3


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    report([score(seed) for seed in range(count)], least_share=0.97)
