"""American puts under Heston, against QuantLib's finite differences."""

import itertools
from functools import partial

import numpy as np

import peers
import rmq
from one_factor import HEADER
from rmq.finance import American, Put, price
from rmq.models import Heston
from timing import best_time, duration, peak_megabytes, publish, ratio

TOLERANCE = 1e-3
CASES = {  # model, start, maturity
    "spot 10": (Heston(rate=0.1, kappa=5, mean=0.16, xi=0.9, rho=0.1), (10, 0.0625), 0.25),
    "spot 100": (Heston(rate=0.03, kappa=2, mean=0.04, xi=0.3, rho=-0.7), (100, 0.04), 1),
}
SMALL = itertools.product(
    [12, 18, 25, 35, 50, 70, 100, 140, 200, 280],
    [25, 35, 50, 70, 100, 140, 200],
    [8, 12, 18, 25, 35],
)
LARGE = [(400, 200, 50), (560, 200, 70), (800, 280, 70), (800, 280, 100), (1100, 280, 140)]
LARGE += [(1100, 400, 140), (1600, 400, 140), (2200, 400, 140), (3200, 560, 200)]
SETTINGS = [*SMALL, *LARGE]


def peer_prices(model, x0, book, *grid):
    return peers.put_prices(book, lambda _: peers.heston_engine(model, x0, *grid))


def row(name, model, x0, book, stride=1):
    """The truth is rmq at a far tighter tolerance. The peer reaching it is the check on that."""
    tighter = TOLERANCE / 5 if len(book) > 1 else x0[0] * 5e-7
    truth = price(model, book, x0=x0, atol=tighter, rtol=0).value
    prices = partial(peer_prices, model, x0)
    sample = slice(None, None, stride)
    grid = peers.cheapest(
        prices, book[sample], truth[sample], TOLERANCE, SETTINGS, lambda t, x, v: t * x * v
    )
    fast, values = best_time(lambda: price(model, book, x0=x0, atol=TOLERANCE, rtol=0).value)
    slow, peer_values = best_time(partial(prices, book[sample], *grid), least=1)
    slow *= len(book) / len(peer_values)
    errors = [f"{np.abs(e).max():.1e}" for e in (values - truth, peer_values - truth[sample])]
    peer = ["finite differences, {} x {} x {}".format(*grid), errors[1], duration(slow)]
    return [name, f"{TOLERANCE:.0e}", errors[0], duration(fast), *peer, ratio(slow / fast)]


def main():
    rows = []
    for name, (model, x0, maturity) in CASES.items():
        book = [American(Put(k), maturity) for k in x0[0] * np.linspace(0.8, 1.2, 50)]
        rows.append(row(f"50 Americans, {name}", model, x0, book, stride=12 if x0[0] == 100 else 1))
        rows.append(row(f"1 American, {name}", model, x0, [American(Put(x0[0]), maturity)]))
    publish("two_factors", HEADER, rows)
    code = (
        "from rmq.finance import *; from rmq.models import Heston\n"
        f"price({model!r}, {book!r}, x0={x0}, atol={TOLERANCE}, rtol=0)"
    )
    build = best_time(partial(rmq.ProductQuantizer((100, 30)).build, model, x0, 1, 24), least=1)[0]
    costs = [
        [
            "peak memory of a process that prices the 50 at spot 100",
            f"{peak_megabytes(code):.0f} MB",
        ],
        ["a Heston product tree of 100 x 30 points and 24 steps", duration(build)],
    ]
    publish("two_factor_costs", ["measure", "result"], costs)
