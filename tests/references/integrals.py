"""Prices by quadrature and integral equations, which share no code with rmq.

Each takes an array of spots, so that differences give the Greeks.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from references.prices import black_scholes

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def panels(edges, width=np.inf):
    """Gauss's points and weights between the edges, on panels at most `width` wide."""
    parts = [np.linspace(a, b, int((b - a) / width) + 2)[:-1] for a, b in pairwise(edges)]
    edges = np.append(np.concatenate(parts), edges[-1])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def american_put(spots, strike, maturity, rate, sigma, dividend):
    """By Kim's equation for the boundary, and iteration on it. Returns that boundary's start too.

    It needs a positive rate.
    """
    top, roots = strike * min(1, rate / max(dividend, 1e-300)), np.cos(np.arange(40) * np.pi / 40)
    tau = maturity * ((1 + roots) / 2) ** 4
    angles, weights = panels(np.pi / 4 * np.r_[0, 0.02, 0.15, 0.6, 1.4, 1.85, 1.98, 2])
    shares, weights = np.sin(angles) ** 2, weights * np.sin(2 * angles)
    to_terms = np.linalg.inv(np.polynomial.chebyshev.chebvander(np.append(roots, -1), 40))[:, :-1]

    def reader(times):
        x = 2 * (times / maturity) ** 0.25 - 1
        matrix = np.polynomial.chebyshev.chebvander(x, 40) @ to_terms
        return lambda edge: top * np.exp(-np.sqrt(np.abs(matrix @ np.log(edge / top) ** 2)))

    def d(ratio, t):
        upper = (np.log(ratio) + (rate - dividend + sigma**2 / 2) * t) / (sigma * t**0.5)
        return upper, upper - sigma * t**0.5

    edge, gaps = top * np.exp(-0.3 * sigma * tau**0.5), tau[:, None] * shares
    earlier = reader(tau[:, None] - gaps)
    for _ in range(3000):
        parts = zip(
            (dividend, rate),
            d(edge / strike, tau),
            d(edge[:, None] / earlier(edge), gaps),
            strict=True,
        )
        below, above = (
            np.exp(-r * tau) * ndtr(end) + r * tau * (np.exp(-r * gaps) * ndtr(way) @ weights)
            for r, end, way in parts
        )
        edge, last = np.minimum(strike * above / below, top), edge
        if np.abs(edge - last).max() < 1e-12 * strike:
            break
    angles, weights = panels(
        np.r_[0, np.geomspace(1e-5, 0.7, 30), np.pi / 2 - np.geomspace(0.6, 1e-3, 8), np.pi / 2]
    )
    t, weights = maturity * np.sin(angles) ** 2, maturity * weights * np.sin(2 * angles)
    upper, lower = d(spots[:, None] / reader(maturity - t)(edge), t)
    flow = rate * strike * np.exp(-rate * t) * ndtr(-lower)
    flow -= dividend * spots[:, None] * np.exp(-dividend * t) * ndtr(-upper)
    held = black_scholes(-1, spots, strike, maturity, rate, sigma, dividend) + flow @ weights
    return np.where(spots > edge[0], held, strike - spots), edge[0]


def on_dates(spots, dates, rule, kinks, growth, rate, sigma):
    """Black-Scholes by convolution, for a contract worth `rule(t, x, holding)` on each date.

    `kinks(holding)` gives the states where the rule is not smooth, given holding as a function.
    """
    gaps, trend = np.diff(dates, prepend=0), growth - sigma**2 / 2
    centre, holding = np.log(spots[len(spots) // 2]), np.zeros_like
    for t, gap in zip(dates[::-1], gaps[::-1], strict=True):
        reach = 8 * sigma * t**0.5
        ends = centre + trend * t + np.array([-reach, reach + sigma**2 * t])
        y, weights = panels(
            np.unique(np.r_[ends, np.log(kinks(holding)).clip(*ends)]),
            3 * sigma * gaps.min() ** 0.5,
        )
        amounts = weights * rule(t, np.exp(y), holding(np.exp(y))) * np.exp(-rate * gap)

        def holding(x, y=y, amounts=amounts, gap=gap):
            z = (y - np.log(x)[..., None] - trend * gap) / (sigma * gap**0.5)
            return density(z) @ amounts / (sigma * gap**0.5)

    return holding(spots)


def bermudan_put(spots, strike, dates, rate, sigma, dividend):
    def kinks(holding):
        x = strike * np.exp(-np.linspace(0, 8 * sigma * dates[-1] ** 0.5, 200))
        k = np.argmax(strike - x > holding(x))
        return [
            brentq(lambda y: strike - y - holding(np.array(y)), x[k], x[k - 1]) if k else strike
        ]

    def rule(t, x, holding):
        return np.maximum(strike - x, holding)

    return on_dates(spots, dates, rule, kinks, rate - dividend, rate, sigma)


def knock_out(spots, contract, rate, sigma, dividend):
    """By the method of images. A rebate needs a single barrier."""
    trend, maturity = rate - dividend - sigma**2 / 2, contract.maturity
    deviation, start = sigma * maturity**0.5, np.log(spots)[:, None]
    centre = start.mean() + trend * maturity
    low = np.log(contract.lower) if contract.lower else min(centre, start.min()) - 12 * deviation
    high = (
        np.log(contract.upper)
        if contract.upper
        else max(centre, start.max()) + (12 + deviation) * deviation
    )
    y, weights = panels(
        np.unique(np.clip([low, np.log(contract.payoff.strike), high], low, high)), deviation
    )
    tilt, total = trend * (y - start) / sigma**2 - (trend * maturity / deviation) ** 2 / 2, 0
    count = int(6 * deviation / (high - low)) + 1
    for shift in 2 * (high - low) * np.arange(-count, count + 1):
        for sign, source in ((1, start), (-1, 2 * low - start)):
            total += sign * np.exp(tilt - ((y - source + shift) / deviation) ** 2 / 2)
    value = total @ (weights * contract.payoff(np.exp(y))) * density(0) / deviation
    value *= np.exp(-rate * maturity)
    if contract.rebate:
        value += contract.rebate * one_touch(
            spots, contract.lower or contract.upper, maturity, rate, sigma, dividend
        )
    return value


def one_touch(spots, level, maturity, rate, sigma, dividend):
    """1, paid on first touching `level`."""
    trend, distance = (rate - dividend) / sigma**2 - 0.5, np.log(level / spots)
    root, deviation = np.sqrt(trend**2 + 2 * rate / sigma**2), sigma * maturity**0.5
    return sum(
        np.exp((trend + s * root) * distance)
        * ndtr(-np.sign(distance) * (distance / deviation + s * root * deviation))
        for s in (1, -1)
    )


def after_a_dividend(spots, sign, strike, maturity, rate, sigma, time, amount, is_american):
    """A European; or an American call, which can gain only by exercise just before the dividend."""

    def later(x):
        return black_scholes(
            sign, np.maximum(x - amount, 1e-300), strike, maturity - time, rate, sigma
        )

    kinks = list(
        amount + np.append(0, strike * np.exp(sigma * (maturity - time) ** 0.5 * np.arange(-6, 7)))
    )
    if is_american and later(1e6 * strike) < (1e6 - 1) * strike:
        kinks.append(brentq(lambda x: later(x) - x + strike, strike, 1e6 * strike))

    def rule(t, x, holding):
        return np.maximum(later(x), x - strike) if is_american else later(x)

    return on_dates(spots, np.array([time]), rule, lambda _: kinks, rate, rate, sigma)


def normal_sabr_call(forwards, strike, volatility, nu, rho, maturity):
    """For dF = A dW, with no boundary, from the heat kernel of the hyperbolic plane."""
    t, unit = nu**2 * maturity, volatility / nu
    k = (strike - forwards[:, None]) / unit + rho
    first = np.arccosh(np.maximum((np.sqrt(k * k + 1 - rho**2) - rho * k) / (1 - rho**2), 1))
    roots, weights = panels(np.r_[0, np.geomspace(1e-3, 0.1, 6), np.linspace(0.2, 1, 9)])
    reach = 10 * t**0.5 + t
    steps, weights = reach * roots**2, 2 * reach * roots * weights
    s = first + steps
    u = s[..., None] + steps
    kernel = (
        u
        * np.exp(-u * u / (2 * t))
        * np.sqrt(2 * np.sinh(u - steps / 2) * np.sinh(steps / 2))
        @ weights
    )
    kernel *= 2 * np.exp(-t / 8) / (t * np.sqrt(np.pi * t))
    shape = np.sqrt(np.maximum(1 - ((k - rho * np.cosh(s)) / np.sinh(s)) ** 2, 0))
    return np.maximum(forwards - strike, 0) + unit / np.pi * (kernel * shape) @ weights
