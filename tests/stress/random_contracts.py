"""Prices and Greeks of seeded contracts, against independent values.

Run this file with a count and a first seed; `make stress` scores 10,000.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import rmq
from rmq.finance import price
from stress.families import ONE_FACTOR, TWO_FACTORS

FAMILIES = 3 * ONE_FACTOR + TWO_FACTORS
RTOLS = [1e-3, 1e-4, 1e-5, 1e-6]
BUMP = 2e-3  # of a deviation, for the true Greeks


class Score(NamedTuple):
    family: str
    rtol: float
    miss: float  # the true error over the tolerance
    warned: bool
    greek_miss: float  # the larger of delta's and gamma's true errors, over their estimates
    gamma_share: float  # gamma's true error, over gamma
    seconds: float


def true_values(case):
    """The value, delta and gamma, and how far rounding may move the last two."""
    spot, bump = np.ravel(case.x0)[0], min(BUMP * case.deviation, case.room / 4)
    bump = bump or BUMP * case.deviation
    f = case.truth(spot + bump * np.arange(-2, 3))
    greeks = f @ [1, -8, 0, 8, -1] / (12 * bump), f @ [-1, 16, -30, 16, -1] / (12 * bump**2)
    return np.array([f[2], *greeks]), 1e-13 * (case.scale or spot) / bump ** np.arange(1, 3)


def score(seed, family=None, rtol=None):
    rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
    case, rtol = family(rng), rtol or rng.choice(RTOLS)
    atol, began = 0.01 * rtol * (case.scale or np.ravel(case.x0)[0]), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = price(case.model, case.contract, x0=case.x0, atol=atol, rtol=rtol, **case.options)
    assert all(warning.category is rmq.AccuracyWarning for warning in caught)
    seconds, (truth, rounding) = time.perf_counter() - began, true_values(case)
    errors = np.abs([found.value, found.delta, found.gamma] - truth)
    estimates = np.array([found.delta_error, found.gamma_error]) + rounding
    greeks = (errors[1:] / estimates).max() if case.room else 0
    gamma_share = errors[2] / (
        abs(truth[2]) + 1e-3 * (case.scale or case.deviation) / case.deviation**2
    )
    miss = errors[0] / (atol + rtol * abs(truth[0]))
    return Score(family.__name__, rtol, miss, bool(caught), greeks, gamma_share, seconds)


def summary(scores):
    """Cases; quiet misses and the worst; warnings at 1e-5 or looser; Greeks past 3 estimates."""
    _, rtols, misses, warned, greeks, _, _ = map(np.array, zip(*scores, strict=True))
    return [
        len(scores),
        int(np.sum(~(misses <= 1) & ~warned)),
        round(float(np.max(misses[~warned], initial=0)), 2),
        int(np.sum(warned & (rtols >= 1e-5))),
        int(np.sum(~(greeks <= 3))),
    ]


def table(seeds):
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(score, seeds, chunksize=10))
    names = dict.fromkeys(family.__name__ for family in FAMILIES)
    groups = {name: [s for s in scores if s.family == name] for name in names} | {"all": scores}
    return [[name.replace("_", " "), *summary(part)] for name, part in groups.items()], scores


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["10000", "0"][len(sys.argv) - 1 :]])
    rows, scores = table(range(first, first + count))
    for row in [["", "cases", "missed", "worst", "warned", "Greeks"], *rows]:
        print("{:28}{:>7}{:>7}{:>7}{:>7}{:>7}".format(*row))
    _, cases, missed, worst, warned, greeks = rows[-1]
    assert missed <= 0.002 * cases
    assert worst <= 2
    assert warned <= 0.01 * sum(s.rtol >= 1e-5 for s in scores)
    assert greeks <= 0.01 * cases
