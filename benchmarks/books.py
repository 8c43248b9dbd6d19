"""Books of puts as desks hold them, against hand-tuned C and against QuantLib."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import finite_differences
import peers
from rmq.finance import American, European, Put, price
from rmq.models import BlackScholes, Heston, LocalVolatility
from timing import best_time, duration, publish, ratio, relative_time

# Days to the listed expiries, in years of 360 days so that QuantLib's dates fall on them.
LISTED = np.array([2, 9, 16, 23, 30, 37, 58, 86, 121, 149, 177, 268, 359, 541, 723]) / 360
STRIKES = np.linspace(70, 130, 61)
FLAT = BlackScholes(rate=0.05, sigma=0.3)
HESTON = Heston(rate=0.03, kappa=1.5768, mean=0.0398, xi=0.5751, rho=-0.5711)


def surface():
    times, moneyness = np.array([0.1, 0.25, 0.5, 1, 2]), np.array([0.6, 0.8, 0.9, 1, 1.1, 1.2, 1.5])
    smile = np.log(moneyness) * (3 * np.log(moneyness) - 1)
    table = 0.2 + 0.15 * np.exp(-times)[:, None] * smile
    return LocalVolatility.from_grid(times, 100 * moneyness, table, rate=0.03)


class Book(NamedTuple):
    name: str
    model: Any
    kind: type
    strikes: Any
    maturities: Any
    tolerance: float

    @property
    def x0(self):
        return (100.0, 0.0175) if self.model is HESTON else 100.0

    def contracts(self):
        return [self.kind(Put(k), t) for t in self.maturities for k in self.strikes]

    def by_hand(self, maturities, *grid):
        terms = self.kind is American, self.model in (FLAT, HESTON)
        return finite_differences.puts(self.model, self.x0, self.strikes, maturities, *terms, *grid)


ONE = np.array([100.0]), [1.0]
BOOKS = [
    Book("915 Europeans, Black-Scholes", FLAT, European, STRIKES, LISTED, 1e-4),
    Book("915 Americans, Black-Scholes", FLAT, American, STRIKES, LISTED, 1e-4),
    Book("1 American, Black-Scholes", FLAT, American, *ONE, 1e-4),
    Book("915 Europeans, local volatility", surface(), European, STRIKES, LISTED, 1e-4),
    Book("915 Americans, local volatility", surface(), American, STRIKES, LISTED, 1e-3),
    Book("915 Europeans, Heston", HESTON, European, STRIKES, LISTED, 1e-3),
    Book("1 European, Heston", HESTON, European, *ONE, 1e-3),
    Book("24 Americans, Heston", HESTON, American, np.linspace(82, 105, 24), [1.0], 1e-3),
]


def cheapest_by_hand(book, truth):
    """The cheapest grid within the tolerance that stays so when it is a little finer."""
    truth, order = truth.reshape(len(book.maturities), -1), list(range(len(book.maturities)))[::-1]

    def passes(*grid):
        for k in order:
            if (
                not np.abs(book.by_hand([book.maturities[k]], *grid) - truth[k]).max()
                <= book.tolerance
            ):
                order.insert(0, order.pop(order.index(k)))
                return False
        return True

    def cost(grid):
        calls = 0 if book.model in (FLAT, HESTON) else 300  # a call of the model, in nodes
        return grid[0] * (grid[1] ** np.size(book.x0) + calls) * (1 + 0.25 * grid[2])

    sizes = (32, 64, 96, 128, 192, 256, 384, 512, 768)
    grids = [(n // k, n, e) for n, k, e in itertools.product(sizes, (8, 4, 2, 1), (False, True))]
    for steps, nodes, extrapolates in sorted(grids, key=cost):
        if passes(steps, nodes, extrapolates) and passes(
            steps + steps // 4 * 2, nodes + 32, extrapolates
        ):
            return steps, nodes, extrapolates
    raise ValueError("No grid meets the tolerance.")


def row(book):
    """The truth is rmq at a tighter tolerance. The peers reaching it is the check on that."""
    contracts = book.contracts()
    ours = partial(price, book.model, contracts, x0=book.x0, rtol=0)
    truth = ours(atol=book.tolerance / 8).value
    grid = cheapest_by_hand(book, truth)
    peer, ours = partial(book.by_hand, book.maturities, *grid), partial(ours, atol=book.tolerance)
    time, found = best_time(ours, 1)
    errors = [f"{np.abs(values - truth).max():.1e}" for values in (found.value, peer())]
    gain = relative_time(peer, ours, 1.5)
    name, slow = peers.fastest(book, contracts, truth)
    grid = "{} x {}".format(*grid[:2]) + ", extrapolated" * grid[2]
    by_quantlib = [name, ratio(slow / time) if slow else "not run"]
    return [
        book.name,
        f"{book.tolerance:.0e}",
        errors[0],
        duration(time),
        grid,
        errors[1],
        ratio(gain),
        *by_quantlib,
    ]


def main():
    header = ["book", "tolerance", "error", "time", "C's grid", "its error", "times faster than C"]
    publish(
        "books", [*header, "QuantLib's engine", "times faster than QuantLib"], [*map(row, BOOKS)]
    )
