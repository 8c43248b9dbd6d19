"""QuantLib's engines, and the search for the cheapest grid on which they reach a tolerance."""

import itertools
import math

import numpy as np
import QuantLib as ql

from rmq.finance import American, Bermudan

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()  # so that a month of 30 days is exactly a twelfth
ql.Settings.instance().evaluationDate = TODAY


def date(years):
    return TODAY + round(360 * years)


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def black_scholes(spot, rate, sigma):
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS)
    handle = ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(quote(spot), curve(0), curve(rate), handle)


def cev(spot, model):
    """CEV as a table of local volatility, fine enough to add under 1e-6 to a price."""
    levels = spot * np.geomspace(0.02, 10, 6000)
    table = ql.Matrix([[model.sigma * level ** (model.beta - 1)] * 2 for level in levels])
    surface = ql.FixedLocalVolSurface(TODAY, [0.0, 10.0], levels.tolist(), table, DAYS)
    flat = black_scholes(spot, model.rate, model.sigma * spot ** (model.beta - 1))
    local = ql.LocalVolTermStructureHandle(surface)
    return ql.GeneralizedBlackScholesProcess(
        quote(spot), curve(0), curve(model.rate), flat.blackVolatility(), local
    )


def put_prices(book, engine_for):
    prices = []
    for contract in book:
        if isinstance(contract, Bermudan):
            maturity, exercise = (
                contract.dates[-1],
                ql.BermudanExercise([*map(date, contract.dates)]),
            )
        elif isinstance(contract, American):
            maturity, exercise = (
                contract.maturity,
                ql.AmericanExercise(TODAY, date(contract.maturity)),
            )
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, contract.payoff.strike)
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(engine_for(maturity))
        prices.append(option.NPV())
    return np.array(prices)


def finite_differences(process, book, steps, nodes, damping=0, scheme="Douglas", local=False):
    """`steps` is a year's worth, so that shorter contracts take fewer."""
    description = getattr(ql.FdmSchemeDesc, scheme)()

    def engine(maturity):
        count = math.ceil(steps * maturity)
        return ql.FdBlackScholesVanillaEngine(process, count, nodes, damping, description, local)

    return put_prices(book, engine)


def cheapest(prices, book, truth, tolerance, settings, cost, margins=()):
    """The first of `settings`, in order of cost, at which every price is within `tolerance`.

    Each is tried first on the contracts that failed before, which rejects most at once.
    With `margins`, it must also pass when scaled by each, which rules out a lucky cancellation.
    """
    order = list(range(len(book)))
    for setting in sorted(settings, key=lambda setting: cost(*setting)):
        for k in order:
            nearby = (np.multiply(setting, margin).astype(int).tolist() for margin in margins)
            errors = (
                prices([book[k]], *s)[0] - truth[k] for s in itertools.chain([setting], nearby)
            )
            if not all(abs(error) <= tolerance for error in errors):
                order.insert(0, order.pop(order.index(k)))
                break
        else:
            return setting
    raise RuntimeError("No grid reached the tolerance.")


def heston_engine(model, x0, steps, nodes, variance_nodes):
    process = ql.HestonProcess(
        curve(model.rate),
        curve(0),
        quote(x0[0]),
        x0[1],
        model.kappa,
        model.mean,
        model.xi,
        model.rho,
    )
    scheme = ql.FdmSchemeDesc.ModifiedCraigSneyd()
    return ql.FdHestonVanillaEngine(
        ql.HestonModel(process), steps, nodes, variance_nodes, 0, scheme
    )
