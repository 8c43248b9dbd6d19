"""Hidden volatility: `filtering` against a particle filter in the same time."""

from functools import partial

import numpy as np
from scipy import stats

import rmq
from timing import best_time, duration, publish, ratio

DAYS, DT, KAPPA, SIGMA = 250, 1 / 252, 5, 1.5
DECAY, DEVIATION = np.exp(-KAPPA * DT), SIGMA / np.sqrt(2 * KAPPA)
NOISE, DAILY = DEVIATION * np.sqrt(1 - DECAY**2), 0.2 * DT**0.5


def log_likelihood(t, x, seen):
    return -0.5 * (seen / DAILY) ** 2 * np.exp(-2 * x) - x - np.log(DAILY * np.sqrt(2 * np.pi))


def returns():
    random, x = np.random.default_rng(0), [0.0]
    for shock in random.standard_normal(DAYS):
        x.append(DECAY * x[-1] + NOISE * shock)
    return DAILY * np.exp(x[1:]) * random.standard_normal(DAYS)


def by_convolution(seen):
    x, gap = np.linspace(-4, 4, 801, retstep=True)
    kernel = gap * stats.norm.pdf(x, DECAY * x[:, None], NOISE)
    weights = x * x < gap**2 / 4
    total = 0
    for value in seen:
        weights = weights @ kernel * np.exp(log_likelihood(0, x, value))
        total += np.log(weights.sum())
        weights /= weights.sum()
    return total


def build(size):
    model = rmq.models.OrnsteinUhlenbeck(kappa=KAPPA, mean=0, sigma=SIGMA)
    quantizer = rmq.MarginalQuantizer(size, scheme="weak2", match_moments=True)
    return quantizer.build(model, 0, DAYS * DT, DAYS)


def by_particles(seen, count, seed=0):
    random, x, total = np.random.default_rng(seed), np.zeros(count), 0
    for value in seen:
        x = DECAY * x + NOISE * random.standard_normal(count)
        sums = np.exp(log_likelihood(0, x, value)).cumsum()
        total += np.log(sums[-1] / count)
        copies = (sums * (count / sums[-1]) + random.random()).astype(np.intp)
        x = x.repeat(np.diff(copies, prepend=0))[:count]
    return total


def main():
    seen, tree, rows = returns(), build(60), []
    truth = by_convolution(seen)
    small, large = (best_time(partial(by_particles, seen, count))[0] for count in (100, 10_100))
    for name, source in [("with the build", partial(build, 60)), ("on a built tree", lambda: tree)]:
        ours, result = best_time(lambda s=source: rmq.solve.filtering(s(), log_likelihood, seen))
        count = round(100 + 1e4 * max(ours - small, 0) / (large - small))
        errors = [by_particles(seen, count, seed) - truth for seed in range(30)]
        error, theirs = abs(result.log_likelihood - truth), np.sqrt(np.mean(np.square(errors)))
        rows.append(
            [
                name,
                duration(ours),
                f"{error:.1e}",
                f"{count:,}",
                f"{theirs:.1e}",
                ratio(theirs / error),
            ]
        )
    header = ["60 points", "time", "error in log-likelihood", "particles", "their error"]
    publish("filters", [*header, "times closer"], rows)
