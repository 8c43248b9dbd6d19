"""Error against time, for the paper's tree and the matched one."""

import warnings
from functools import partial

import numpy as np
from matplotlib import pyplot
from matplotlib.ticker import LogLocator
from scipy.stats import norm

import rmq
from rmq.finance import Put
from timing import DOCS, best_time, duration, publish

STOCK = rmq.models.BlackScholes(rate=0.05, sigma=0.3)
TRIO = rmq.models.MultiBlackScholes(rate=0.03, sigmas=[0.2] * 3, correlation=0.5)
STRIKES = np.linspace(80, 120, 21)  # many, so that no grid is lucky in where the kink falls
KINDS = {
    "the paper's": (False, 0),
    "the paper's, order 2": (False, 2),
    "matched": (True, 0),
}


def geometric_mean(x):
    return np.abs(x).prod(axis=1) ** (1 / 3) if x.ndim == 2 else x


def true_puts(forward, deviation):
    d = np.log(STRIKES / forward) / deviation + deviation / 2
    return STRIKES * norm.cdf(d) - forward * norm.cdf(d - deviation)


def puts(model, x0, steps, size, match_moments, order):
    quantizer = rmq.MarginalQuantizer(size, scheme="weak2", rng=0, match_moments=match_moments)
    return quantizer.build(model, x0, 1, steps).expectation(
        lambda x: np.column_stack([Put(strike)(geometric_mean(x)) for strike in STRIKES]),
        order=order,
    )


def main():
    warnings.simplefilter("ignore", rmq.CoarseTreeWarning)
    stock = true_puts(100 * np.exp(0.05), 0.3)
    trio = true_puts(100 * np.exp(0.07 / 3), 0.08**0.5 / 3**0.5)
    problems = {
        "one asset, 12 steps": (STOCK, 100, 12, stock, [25, 50, 100, 200, 400]),
        "one asset, 252 steps": (STOCK, 100, 252, stock, [25, 50, 100, 200, 400]),
        "three assets, 8 steps": (TRIO, [100] * 3, 8, trio, [125, 250, 500, 1000, 2000]),
    }
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    rows = []
    for ax, (name, (model, x0, steps, truth, sizes)) in zip(axes, problems.items(), strict=True):
        cells = {size: [] for size in sizes[::2]}
        for kind, settings in KINDS.items():
            if model is TRIO and settings[1]:
                cells = {size: [*row, "none"] for size, row in cells.items()}
                continue
            runs = [best_time(partial(puts, model, x0, steps, n, *settings), 0.3) for n in sizes]
            times, errors = zip(*[(t, np.abs(v - truth).max()) for t, v in runs], strict=True)
            ax.loglog(times, errors, "o-", color=f"C{list(KINDS).index(kind)}", label=kind)
            for size, time, error in zip(cells, times[::2], errors[::2], strict=True):
                cells[size].append(f"{error:.1e} in {duration(time)}")
        ax.set(title=name, xlabel="seconds")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelbottom=False)
        rows += [[name, size, *row] for size, row in cells.items()]
    axes[0].set(ylabel="worst error")
    axes[0].legend()
    figure.savefig(DOCS / "figures" / "tree_kinds.png", dpi=100)
    publish("tree_kinds", ["problem", "size", *KINDS], rows)
