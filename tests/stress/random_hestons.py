"""Seeded Heston Europeans against the Fourier price. Run this file to score 100 of them."""

import sys
import warnings

import numpy as np

from references import prices as references
from rmq.finance import Call, European, Put, price
from rmq.models import Heston
from stress.random_contracts import report
from stress.random_problems import log_uniform

TOLERANCE = 5e-3


def random_case(seed):
    """A model, contract, starting variance and true price. Odd seeds break Feller's condition."""
    rng = np.random.default_rng(seed)
    while True:
        kappa, xi = log_uniform(rng, 0.3, 6), rng.uniform(0.1, 1)
        mean, variance = log_uniform(rng, 0.01, 0.2), log_uniform(rng, 0.01, 0.2)
        if seed % 2 == 0 or 2 * kappa * mean < xi**2:
            break
    model = Heston(
        rate=rng.uniform(-0.01, 0.08), kappa=kappa, mean=mean, xi=xi, rho=rng.uniform(-0.95, 0.5)
    )
    maturity, sign = log_uniform(rng, 7 / 365, 5), rng.choice([-1, 1])
    strike = 100 * np.exp(rng.uniform(-2, 2) * np.sqrt(maturity * (mean + variance) / 2))
    contract = European((Call if sign > 0 else Put)(strike), maturity)
    return (
        model,
        contract,
        variance,
        references.heston(sign, 100, variance, strike, maturity, model),
    )


def score(seed):
    """The true error over the tolerance, and whether `price` warned."""
    model, contract, variance, truth = random_case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = price(model, contract, x0=(100, variance), atol=TOLERANCE, rtol=0).value
    return abs(value - truth) / TOLERANCE, bool(caught)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    report([score(seed) for seed in range(count)], least_share=0.9)
