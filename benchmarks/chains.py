"""`stationary_chain` against QuantEcon's Tauchen and Rouwenhorst, at the same size."""

import warnings
from functools import partial

import numpy as np
from quantecon import markov
from scipy import stats

import rmq
from timing import best_time, duration, publish

DEVIATION = 0.3


def ours(size, rho):
    kappa = -np.log(rho)
    model = rmq.models.OrnsteinUhlenbeck(kappa=kappa, mean=0, sigma=DEVIATION * np.sqrt(2 * kappa))
    chain = rmq.stationary_chain(model, size, dt=1, x0=0)
    return markov.MarkovChain(chain.transition, chain.grid)


def theirs(method, size, rho):
    return method(size, rho, DEVIATION * np.sqrt(1 - rho**2))


def put(x, weights, matrix, rho):
    """By policy iteration."""
    payoff, discount = np.maximum(1 - np.exp(x), 0), 1 - (1 - rho) / 5
    value, holds = payoff, None
    while not np.array_equal(holds, holds := discount * matrix @ value > payoff):
        value = np.linalg.solve(
            np.eye(len(x)) - discount * matrix * holds[:, None], payoff * ~holds
        )
    return weights @ value


def true_put(rho):
    x = np.linspace(-6, 6, 1201) * DEVIATION
    weights = stats.norm.pdf(x, 0, DEVIATION)
    matrix = stats.norm.pdf(x, rho * x[:, None], DEVIATION * np.sqrt(1 - rho**2))
    return put(x, weights / weights.sum(), matrix / matrix.sum(axis=1, keepdims=True), rho)


def errors(chain, rho, truth):
    x, weights, matrix = chain.state_values, chain.stationary_distributions[0], chain.P
    variance = weights @ (x - weights @ x) ** 2
    if not variance:
        return ["-100%", "no move", "no move"]
    reversion = weights @ (matrix * (x - x[:, None]) ** 2).sum(axis=1) / (2 * variance)
    found = [variance / DEVIATION**2, reversion / (1 - rho), put(x, weights, matrix, rho) / truth]
    return [f"{share - 1:+.2%}" for share in found]


def main():
    warnings.filterwarnings("ignore", "The API of rouwenhorst")
    methods = {
        "rmq": ours,
        "Tauchen": partial(theirs, markov.tauchen),
        "Rouwenhorst": partial(theirs, markov.rouwenhorst),
    }
    rows = []
    for rho in (0.5, 0.95, 0.999):
        truth = true_put(rho)
        for size in (7, 25):
            for name, method in methods.items():
                time, chain = best_time(partial(method, size, rho), 0.1)
                rows.append([rho, size, name, *errors(chain, rho, truth), duration(time)])
    publish("chains", ["rho", "size", "method", "variance", "1 - rho", "put", "time"], rows)
