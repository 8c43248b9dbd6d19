"""Bermudans on three and five assets: a matched tree against Longstaff and Schwartz."""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

import least_squares_monte_carlo
import rmq
from timing import best_time, duration, peak_megabytes, publish, ratio

BOOKS = np.array([100.0]), np.linspace(80, 120, 50)
LEAST_ERROR = 2e-3  # asked of the peer, whose own bias is about half of this
SEEDS = 8


@dataclass
class Basket(rmq.EulerModel):
    """Assets in logarithms, with sigma 0.2: a call on their maximum or a put on their mean."""

    assets: int
    is_call: bool
    size: int
    truth: float

    def __post_init__(self):
        terms = (0.05, 0.1, 0, 3, 9) if self.is_call else (0.03, 0, 0.5, 0.25, 10)
        rate, dividend, correlation, self.horizon, self.dates = terms
        self.growth, self.dt = rate - dividend - 0.02, self.horizon / self.dates
        self.discount = np.exp(-rate * self.dt)
        self.root = 0.2 * np.linalg.cholesky(correlation + (1 - correlation) * np.eye(self.assets))

    def drift(self, t, x):
        return self.growth

    def diffusion(self, t, x):
        return self.root

    def underlying(self, logs, axis):
        return 100 * np.exp(logs.max(axis) if self.is_call else logs.mean(axis))

    def payoff(self, underlying, strike):
        return np.maximum(underlying - strike if self.is_call else strike - underlying, 0)

    def tree(self):
        quantizer = rmq.MarginalQuantizer(self.size, match_moments=True)
        return quantizer.build(self, np.zeros(self.assets), self.horizon, self.dates)

    def on_tree(self, tree, strikes):
        value = np.zeros((self.size, len(strikes)))
        for k in reversed(range(self.dates)):
            payoff = self.payoff(self.underlying(tree.grids[k + 1], 1)[:, None], strikes)
            value = self.discount * tree.conditional_expectation(np.maximum(payoff, value), k)
        return value[0]

    def simulated(self, paths, strikes, seed=0):
        """With antithetic paths, and a basis in what the payoff depends on most."""
        normals = np.random.default_rng(seed).standard_normal((self.dates, self.assets, paths // 2))
        noise = (self.dt**0.5 * self.root @ normals).cumsum(axis=0)
        trend = self.growth * self.dt * np.arange(1, self.dates + 1)[:, None, None]
        logs = trend + np.concatenate([noise, -noise], axis=2)
        underlying = self.underlying(logs, 1)
        x = underlying / 100
        basis = [np.ones_like(x), x, x * x, x * x * x]
        if self.is_call:
            z, y = np.exp(np.sort(logs, axis=1)[:, -3:-1]).swapaxes(0, 1)
            basis += [y, y * y, x * y, x * x * y, x * y * y, z, z * z, x * z, y * z]
        bases = np.stack(basis, axis=1)
        return np.array(
            [
                least_squares_monte_carlo.bermudan(self.payoff(underlying, k), bases, self.discount)
                for k in strikes
            ]
        )

    def paths_for(self, error):
        """The fewest on a ladder whose root mean square error is within `error`."""
        for paths in 2 * np.round(250 * 1.5 ** np.arange(20)).astype(int):
            values = [self.simulated(paths, BOOKS[0], seed) for seed in range(SEEDS)]
            found = np.sqrt(np.mean(np.square(np.divide(values, self.truth) - 1)))
            if found <= error:
                break
        return paths, found


BASKETS = [
    Basket(3, True, 1500, 18.690),
    Basket(3, False, 1500, 2.99737),
    Basket(5, True, 4000, 26.155),
    Basket(5, False, 4000, 2.84463),
]


def main():
    rows = []
    for basket in BASKETS:
        building, tree = best_time(basket.tree, least=1)
        error = basket.on_tree(tree, BOOKS[0])[0] / basket.truth - 1
        paths, peer_error = basket.paths_for(max(abs(error), LEAST_ERROR))
        name = f"{'max-call' if basket.is_call else 'geometric put'}, {basket.assets} assets"
        for strikes in BOOKS:
            ours = building + best_time(partial(basket.on_tree, tree, strikes), 0.3)[0]
            theirs = best_time(partial(basket.simulated, paths, strikes), least=1)[0]
            mine = [f"{basket.size:,}", f"{error:+.2%}", duration(ours)]
            peer = [f"{paths:,}", f"{peer_error:.2%}", duration(theirs), ratio(theirs / ours)]
            rows.append([name, len(strikes), *mine, *peer])
    header = ["Bermudan", "strikes", "points", "error", "time", "paths", "peer error", "peer time"]
    publish("baskets", [*header, "times faster"], rows)
    code = f"import sys; sys.path[:0] = {sys.path[:1]}; import baskets; baskets.BASKETS[2].tree()"
    publish(
        "basket_memory",
        ["measure", "result"],
        [
            [
                "peak memory of a process that builds five assets on 4,000 points",
                f"{peak_megabytes(code):.0f} MB",
            ]
        ],
    )
