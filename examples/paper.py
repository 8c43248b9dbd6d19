"""Redo the tables and figures of Pagès and Sagna's paper. Needs Matplotlib."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy import stats

import rmq
from rmq.finance import European, Put, price
from rmq.models import BlackScholes, BrownianMotion, PseudoCEV

SPOT, RATE, STEPS = 100.0, 0.15, 120
STRIKES = np.arange(100, 131, 5)


def discounted_puts(strikes):
    return lambda x: np.exp(-RATE) * np.maximum(np.asarray(strikes) - x[:, None], 0)


def true_puts(model, strikes):
    """The diffusion's own prices, free of the Euler scheme's bias."""
    book = [European(Put(strike), maturity=1) for strike in strikes]
    return price(model, book, x0=SPOT, atol=2e-6, rtol=0).value


def print_rows(label, model, strikes, paths):
    payoff = discounted_puts(strikes)
    trees = [rmq.MarginalQuantizer(size).build(model, SPOT, 1, STEPS) for size in (300, 400)]
    estimate = rmq.monte_carlo(model, payoff, SPOT, 1, STEPS, paths=paths, rng=0)
    columns = [tree.expectation(payoff) for tree in trees]
    columns += [true_puts(model, strikes), estimate.value, *estimate.confidence_interval()]
    for strike, row in zip(strikes, np.transpose(columns), strict=True):
        print(f"{label:6g}{strike:8g}", *(f"{value:10.5f}" for value in row))


def print_tables(paths):
    thetas = [0.5, 0.6, 0.7, 0.8, 0.9, 1, 2, 3, 4]
    pseudo_cev = {theta: PseudoCEV(rate=RATE, theta=theta, delta=0.5) for theta in thetas}
    black_scholes = {theta / 10: BlackScholes(rate=RATE, sigma=theta / 10) for theta in thetas}
    headings = ["size 300", "size 400", "true", "simulated", "95% from", "to"]
    for number, name, models in [(1, "theta", pseudo_cev), (3, "sigma", black_scholes)]:
        last = [*models.items()][-1:]
        for offset, rows, strikes in [(0, models.items(), [100]), (1, last, STRIKES)]:
            print(f"\nTable {number + offset}: puts under {type(last[0][1]).__name__}")
            print(f"{name:>6}{'strike':>8}", *(f"{heading:>10}" for heading in headings))
            for label, model in rows:
                print_rows(label, model, strikes, paths)


def normal_error(grid):
    """The root mean square distance from N(0, 1) to a grid."""
    edges = np.concatenate([[-40], (grid[1:] + grid[:-1]) / 2, [40]])
    mass, first = np.diff(stats.norm.cdf(edges)), -np.diff(stats.norm.pdf(edges))
    return np.sqrt(1 + np.sum(grid**2 * mass - 2 * grid * first))


def brownian_figure():
    """Brownian motion at time 1: the last of 50 recursive grids, against the optimal grid."""
    budgets, coefficients = np.arange(250, 5001, 50), rmq.bounds.brownian_coefficients(1, 50)
    dispatchings = {
        "uniform": [rmq.uniform_sizes(budget, 50) for budget in budgets],
        "optimal": [rmq.optimal_sizes(budget, coefficients) for budget in budgets],
    }
    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    # The smallest of these trees lose half their variance, which is what the figure shows.
    warnings.simplefilter("ignore", rmq.CoarseTreeWarning)
    print("\nBrownian motion, budget 5000")
    for colour, (name, all_sizes) in enumerate(dispatchings.items()):
        trees = (rmq.MarginalQuantizer(s).build(BrownianMotion(), 0, 1, 50) for s in all_sizes)
        recursive = [normal_error(tree.grids[-1]) for tree in trees]
        regular = [rmq.quantize(stats.norm, sizes[-1]).distortion ** 0.5 for sizes in all_sizes]
        ax.semilogy(budgets, recursive, f"C{colour}", label=f"recursive, {name} dispatching")
        ax.semilogy(budgets, regular, f"C{colour}--", label="regular, of the same last size")
        size = all_sizes[-1][-1]
        print(f"{name}: last size {size}, recursive {recursive[-1]:.5f}, regular {regular[-1]:.5f}")
    ax.set(xlabel="points in the whole tree", ylabel="quantization error at time 1")
    ax.legend()
    return figure


def grid_figure(model, x0):
    tree = rmq.MarginalQuantizer(150).build(model, x0, horizon=0.5, steps=25)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    rmq.plot.grids(tree, ax=left)
    for step in (1, 5, 25):
        rmq.plot.marginal(tree, step, ax=right, label=f"t = {tree.times[step]:g}")
    right.legend()
    figure.suptitle(str(model))
    return figure


def cell_figure():
    normal = rmq.quantize(stats.multivariate_normal(np.zeros(2)), 200, rng=0)
    figure, ax = pyplot.subplots(figsize=(5.5, 4.5), layout="constrained")
    rmq.plot.cells(normal, ax=ax).set(aspect="equal", title="N(0, I) on 200 points")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=100_000, help="for Monte Carlo")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="a folder")
    arguments = parser.parse_args()
    print_tables(arguments.paths)
    figures = {
        "brownian": brownian_figure(),
        "black_scholes_grids": grid_figure(BlackScholes(rate=0.03, sigma=0.05), 86.3),
        "pseudo_cev_grids": grid_figure(PseudoCEV(rate=0.15, theta=0.7, delta=0.5), 100),
        "cells": cell_figure(),
    }
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(arguments.output / f"{name}.png", dpi=100)
    print(f"\nThe figures are in {arguments.output}.")


if __name__ == "__main__":
    main()
