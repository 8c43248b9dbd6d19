"""QuantLib's engines, and the search for the cheapest grid on which they reach a tolerance."""

import itertools
import math
from functools import partial

import numpy as np
import QuantLib as ql

from rmq.finance import American
from rmq.models import BlackScholes, Heston
from timing import best_time

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()  # so that a month of 30 days is exactly a twelfth
ql.Settings.instance().evaluationDate = TODAY
SAMPLE = 2  # contracts, on which the slowest engine is tuned and timed


def date(years):
    return TODAY + round(360 * years)


def curve(rate):
    if isinstance(rate, float | int):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))
    times = [0, *rate.times]
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve([*map(date, times)], [*rate.discount(times)], DAYS)
    )


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def black_scholes(model, spot=100.0):
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.sigma, DAYS)
    handle = ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(
        quote(spot), curve(model.dividend), curve(model.rate), handle
    )


def heston(model, x0):
    terms = x0[1], model.kappa, model.mean, model.xi, model.rho
    return ql.HestonModel(
        ql.HestonProcess(curve(model.rate), curve(model.dividend), quote(x0[0]), *terms)
    )


def put_prices(book, engine_for):
    prices = []
    for contract in book:
        expiry = date(contract.maturity)
        is_american = isinstance(contract, American)
        exercise = (
            ql.AmericanExercise(TODAY, expiry) if is_american else ql.EuropeanExercise(expiry)
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, contract.payoff.strike), exercise
        )
        option.setPricingEngine(engine_for(contract.maturity))
        prices.append(option.NPV())
    return np.array(prices)


def cheapest(prices, book, truth, tolerance, grids):
    """The first of `grids` on which every price is within `tolerance`, or None.

    Each is tried first on the contracts that failed before, which rejects most at once.
    """
    order = list(range(len(book)))
    for grid in grids:
        for k in order:
            if not abs(prices([book[k]], *grid)[0] - truth[k]) <= tolerance:
                order.insert(0, order.pop(order.index(k)))
                break
        else:
            return grid
    return None


def by_finite_differences(process, dividends, book, steps, nodes):
    """`steps` is a year's worth, so that shorter contracts take fewer."""
    schedule = ql.DividendSchedule([ql.FixedDividend(amount, date(t)) for t, amount in dividends])
    return put_prices(
        book,
        lambda t: ql.FdBlackScholesVanillaEngine(
            process, schedule, math.ceil(steps * t**0.5), nodes
        ),
    )


def sampled(book, truth):
    places = np.random.default_rng(0).permutation(len(book))[:SAMPLE]
    return [book[k] for k in places], truth[places]


def tuned_finite_differences(model, dividends, book, truth, tolerance):
    """The grid, and the whole book's time on it."""
    sizes = np.geomspace(50, 6400, 15).round().astype(int).tolist()
    prices = partial(by_finite_differences, black_scholes(model), dividends)
    grids = sorted(itertools.product(sizes, sizes[:11]), key=math.prod)
    grid = cheapest(prices, book, truth, tolerance, grids)
    return grid, best_time(partial(prices, book, *grid), 0, 1)[0]


def fastest(book, contracts, truth):
    """The name of the fastest engine that meets a book's tolerance, and its time."""
    model, engines = book.model, {}
    if isinstance(model, BlackScholes):
        process, fixed_point = black_scholes(model), ql.QdFpAmericanEngine
        engines["closed form"] = ql.AnalyticEuropeanEngine(process)
        if book.kind is American:
            schemes = (
                fixed_point.fastScheme(),
                fixed_point.accurateScheme(),
                fixed_point.highPrecisionScheme(),
            )
            names = "QdFp, fast", "QdFp, accurate", "QdFp, high precision"
            engines = {
                name: fixed_point(process, s) for name, s in zip(names, schemes, strict=True)
            }
    elif isinstance(model, Heston) and book.kind is not American:
        engines = {
            f"Fourier, {n} points": ql.AnalyticHestonEngine(heston(model, book.x0), n)
            for n in (16, 32, 64, 144)
        }
    for name, engine in engines.items():
        time, values = best_time(partial(put_prices, contracts, lambda _, e=engine: e), 0.3)
        if np.abs(values - truth).max() <= book.tolerance:
            return name, time
    if isinstance(model, Heston):
        scheme, fitted = ql.FdmSchemeDesc.ModifiedCraigSneyd(), heston(model, book.x0)

        def prices(part, *grid):
            return put_prices(part, lambda _: ql.FdHestonVanillaEngine(fitted, *grid, 0, scheme))

        grids = [(n, m, m // 3) for n, m in [(100, 100), (200, 140), (400, 200), (800, 280)]]
        part, truth = sampled(contracts, truth)
        grid = cheapest(prices, part, truth, book.tolerance, grids)
        name = "finite differences, {} x {} x {}".format(*grid or grids[-1]) + ", which misses" * (
            not grid
        )
        return name, best_time(partial(prices, part[:1], *grid or grids[-1]), 0, 1)[0] * len(
            contracts
        )
    return "not run", 0
