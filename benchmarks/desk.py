"""Dividends, barriers and swaptions against QuantLib, and how the pricer's costs grow."""

import itertools
import math
from functools import cache, partial

import numpy as np
import QuantLib as ql

import peers
import rmq
from books import BOOKS, FLAT, HESTON, LISTED
from rmq.finance import American, Barrier, Call, Curve, Put, implied_volatility, price
from support import short_rates
from timing import best_time, duration, peak_megabytes, publish, ratio, relative_time

CURVED = rmq.models.BlackScholes(
    rate=Curve.from_zero_rates([0.25, 0.5, 1, 2, 3], [0.04, 0.043, 0.047, 0.05, 0.051]), sigma=0.3
)
QUARTERLY = [((45 + 90 * k) / 360, 0.8) for k in range(8)]
CHAIN = BOOKS[1].contracts()


def dividend_row():
    ours = partial(price, CURVED, CHAIN, x0=100, rtol=0, cash_dividends=QUARTERLY)
    truth, (time, found) = ours(atol=5e-5).value, best_time(partial(ours, atol=1e-3))
    grid, slow = peers.tuned_finite_differences(CURVED, QUARTERLY, CHAIN, truth, 1e-3)
    error = f"{np.abs(found.value - truth).max():.1e}"
    peer = ["{} x {}".format(*grid), ratio(slow / time), "not run", "not run"]
    return ["915 Americans, a curve and dividends", "1e-03", error, duration(time), *peer]


def cheapest_grid(peer, factors, sizes, truth, tolerance):
    """The cheapest one that also passes on the next size of each of its axes."""
    rungs = [[*itertools.pairwise(axis)] for axis in sizes]
    pairs = [[*zip(*pair, strict=True)] for pair in itertools.product(*rungs)]
    for grid, finer in sorted(pairs, key=lambda pair: pair[0][0] * pair[0][1] ** factors):
        if abs(peer(*grid) - truth) <= tolerance and abs(peer(*finer) - truth) <= tolerance:
            return grid
    raise ValueError(f"No grid is within {tolerance} of {truth}.")


def single_row(name, ours, tolerance, truth, doubt, peer, factors, sizes):
    """The peer at the tolerance, and at rmq's error unless the truth's own `doubt` is larger."""
    ours = partial(ours, atol=tolerance, rtol=0)
    time, found = best_time(ours, 1)
    error, value, cells = abs(found.value - truth), cache(peer), []
    for wanted in (tolerance, max(error, doubt)):
        grid = cheapest_grid(value, factors, sizes, truth, wanted)
        cells += ["{} x {}".format(*grid), ratio(relative_time(partial(peer, *grid), ours))]
    return [name, f"{tolerance:.0e}", f"{error:.1e}", duration(time), *cells]


def swaption(flat, engine_for):
    """Years are 360 days long, with no calendar."""
    dates, curve = [peers.date(year) for year in range(1, 7)], peers.curve(flat)
    index = ql.IborIndex(
        "",
        ql.Period(360, ql.Days),
        0,
        ql.EURCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        peers.DAYS,
        curve,
    )
    schedule = ql.Schedule(dates)
    swap = ql.VanillaSwap(
        ql.Swap.Payer, 100, schedule, flat, peers.DAYS, schedule, index, 0, peers.DAYS
    )

    def value(*grid):
        option = ql.Swaption(swap, ql.BermudanExercise(dates[:-1]))
        option.setPricingEngine(engine_for(curve, *grid))
        return option.NPV()

    return value


def swaption_rows():
    def hull_white(curve, steps, nodes):
        return ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, 0.1, 0.01), steps, nodes)

    def g2(curve, steps, nodes):
        return ql.FdG2SwaptionEngine(
            ql.G2(curve, 0.5, 0.01, 0.05, 0.008, -0.7), steps, nodes, nodes
        )

    def row(name, function, tolerance, *peer):
        model, contract, options = getattr(short_rates, function)()
        ours, truth = partial(price, model, contract, **options), short_rates.VALUES[function]
        return single_row(f"a Bermudan swaption, {name}", ours, tolerance, truth, *peer)

    sizes = [20, 40, 80, 160, 320, 640, 1280], [70, 100, 140, 200, 280, 400, 560, 800, 1120]
    yield row("Hull-White", "hull_white_swaption", 1e-4, 3e-6, swaption(0.05, hull_white), 1, sizes)
    sizes = [40, 60, 80, 120, 160, 240, 320], [25, 35, 50, 70, 100, 140, 200, 280]
    yield row("G2++", "g2_swaption", 1e-3, 3e-4, swaption(0.04, g2), 2, sizes)


def barrier_row():
    model = rmq.models.Heston(rate=0.05, dividend=0.02, kappa=1.5, mean=0.04, xi=0.3, rho=-0.7)
    x0 = (100, 0.04)

    def peer(steps, nodes):
        terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(peers.date(1))
        option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, *terms)
        option.setPricingEngine(
            ql.FdHestonBarrierEngine(peers.heston(model, x0), steps, nodes, nodes // 4)
        )
        return option.NPV()

    ours = partial(price, model, Barrier(Call(100), 1, 90), x0=x0)
    sizes = [[25, 50, 100, 200, 400, 800], [50, 70, 100, 140, 200, 280, 400, 560]]
    return single_row("a down-and-out call, Heston", ours, 1e-3, 7.23802, 1e-4, peer, 2, sizes)


class PassesTime(rmq.models.BlackScholes):
    def diffusion(self, t, x):
        return super().diffusion(t, x)


def costs():
    def priced(book, model=FLAT, **options):
        return partial(price, model, book, x0=100, **options)

    def priced_swaption(expm1):
        model, contract, options = short_rates.hull_white_swaption(expm1)
        return partial(price, model, contract, **options, atol=1e-4, rtol=0)

    loose, one = {"atol": 1e-3, "rtol": 0}, American(Put(100), 1)
    wide = [American(Put(k), t) for t in LISTED for k in np.linspace(70, 130, 610)]
    scattered = [
        American(Put(k), t)
        for k, t in np.random.default_rng(0).uniform([80, 0.1], [120, 2], (2000, 2))
    ]
    barriers = [Barrier(Call(100), 1, level) for level in np.linspace(60, 99, 200)]
    skewed = rmq.models.CEV(rate=0.05, sigma=3, beta=0.5)
    quotes = priced(CHAIN, skewed, atol=1e-5, rtol=0)().value
    is_live = quotes > 0.01 + np.maximum([c.payoff.strike - 100 for c in CHAIN], 0)
    live = [contract for contract, keeps in zip(CHAIN, is_live, strict=True) if keeps]
    inverted = partial(implied_volatility, live, quotes[is_live], x0=100, rate=0.05)
    code = "from rmq.finance import *; from rmq.models import *\n"
    code += f"price({HESTON!r}, {BOOKS[-1].contracts() * 10}, x0=(100, 0.0175), atol=1e-3, rtol=0)"
    pairs = {
        "a model that passes `t` along, over one that ignores it": (
            priced(one, PassesTime(rate=0.05, sigma=0.3)),
            priced(one),
        ),
        "the Hull-White swaption with `math.expm1` in its rate, over `np.expm1`": (
            priced_swaption(math.expm1),
            priced_swaption(np.expm1),
        ),
        "ten times the strikes of the 915 Americans": (
            priced(wide, **loose),
            priced(CHAIN, **loose),
        ),
        "2,000 Americans over 200, each with its own maturity": (
            priced(scattered, **loose),
            priced(scattered[:200], **loose),
        ),
        "the 915 Americans with a curve and dividends, over without": (
            priced(CHAIN, CURVED, cash_dividends=QUARTERLY, **loose),
            priced(CHAIN, **loose),
        ),
        f"{len(live)} American implied volatilities, over one pricing of them": (
            inverted,
            priced(live),
        ),
    }
    rows = [[name, f"{relative_time(*pair, 1):.1f}"] for name, pair in pairs.items()]
    rows.append(["200 barriers at different levels", duration(best_time(priced(barriers), 0.5)[0])])
    rows.append(
        [
            "peak memory of a process that prices 240 Heston Americans",
            f"{peak_megabytes(code):.0f} MB",
        ]
    )
    publish("costs", ["measure", "result"], rows)


def main():
    header = ["contracts", "tolerance", "error", "time", "QuantLib's grid", "times faster"]
    header += ["its grid at rmq's error", "times faster"]
    publish("desk", header, [dividend_row(), *swaption_rows(), barrier_row()])
    costs()
