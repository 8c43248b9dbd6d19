"""The objects behind the pickles in tests/data. Never rewrite a file: add one for a new release.

Run this module under the oldest NumPy that rmq allows, whose pickles every later one reads.
"""

import pickle
import sys

from scipy import stats

import rmq
from rmq import finance, models
from support.saved_trees import DATA, RECIPES

STOCK = models.BlackScholes(rate=0.05, sigma=0.3)
PUT = finance.European(finance.Put(100), 1)


def descriptions():
    """Models, contracts and settings. Each must equal its pickle."""
    return {
        "absorbing": rmq.Absorbing(1.0),
        "reflecting": rmq.Reflecting(-1.0),
        "marginal quantizer": rmq.MarginalQuantizer([5, 6], scheme="weak2", rng=1),
        "product quantizer": rmq.ProductQuantizer((5, 3), tolerance=1e-8),
        "Brownian motion": models.BrownianMotion(),
        "Black-Scholes": STOCK,
        "pseudo-CEV": models.PseudoCEV(rate=0.15, theta=0.7, delta=0.5),
        "Ornstein-Uhlenbeck": models.OrnsteinUhlenbeck(kappa=2, mean=1, sigma=0.3),
        "CEV": models.CEV(rate=0.05, sigma=2.5, beta=0.5, dividend=0.01),
        "CIR": models.CIR(kappa=0.5, mean=0.04, sigma=0.1),
        "local volatility": models.LocalVolatility.from_grid(
            [0.5, 1], [80, 100, 120], [[0.3, 0.2, 0.25], [0.28, 0.22, 0.24]], rate=0.03
        ),
        "Heston": models.Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7),
        "SABR": models.SABR(beta=0.5, nu=0.4, rho=-0.5),
        "assets": models.MultiBlackScholes(rate=0.05, sigmas=[0.2, 0.3], correlation=0.5),
        "European": PUT,
        "American": finance.American(finance.Call(90), 0.5),
        "Bermudan": finance.Bermudan(finance.DigitalPut(95), [0.5, 1]),
        "swing": finance.Swing(finance.Put(100), [0.25, 0.5, 1], 2),
        "barrier": finance.Barrier(finance.DigitalCall(100), 1, 80, 130, [0.5, 1], "in"),
    }


def results():
    return {
        "quantization": rmq.quantize(stats.norm(), 5),
        "estimate": rmq.monte_carlo(STOCK, lambda x: x, 100, 1, 4, paths=1000, rng=0),
        "price": finance.price(STOCK, PUT, x0=100),
        "prices": finance.price(STOCK, [PUT, finance.American(finance.Put(100), 1)], x0=100),
        "calibration": finance.calibrate(STOCK, PUT, 5.573526, x0=100, parameters=["sigma"]),
        "error": rmq.ConvergenceError("no grid"),
        "warning": rmq.AccuracyWarning("too coarse"),
    }


if __name__ == "__main__":
    objects = descriptions() | results() | {name: build() for name, build in RECIPES.items()}
    finance.price(objects["local volatility"], PUT, x0=100)  # so that it holds what it caches
    with open(DATA / f"objects_{sys.argv[1]}.pickle", "xb") as file:
        pickle.dump(objects, file, protocol=4)
