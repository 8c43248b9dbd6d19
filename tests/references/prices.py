"""Prices that share no code with rmq: closed forms, a Fourier integral and finite differences."""

import numpy as np
from scipy import integrate, stats
from scipy.linalg.lapack import dgtsv

from rmq.finance import American, Barrier, Bermudan, Call


def black_scholes(sign, spot, strike, maturity, rate, sigma, dividend=0.0):
    """A call for sign 1, and a put for -1."""
    forward, deviation = spot * np.exp((rate - dividend) * maturity), sigma * np.sqrt(maturity)
    d = np.log(forward / strike) / deviation + deviation / 2
    parts = forward * stats.norm.cdf(sign * d) - strike * stats.norm.cdf(sign * (d - deviation))
    return sign * np.exp(-rate * maturity) * parts


def cev(sign, spot, strike, maturity, rate, sigma, beta):
    """Schroder's formula, for beta < 1 and a rate that is not zero."""
    gap = 1 - beta
    variance = sigma**2 * np.expm1(-2 * rate * gap * maturity) / (-2 * rate * gap)
    bond = strike * np.exp(-rate * maturity)
    a, c = (level ** (2 * gap) / (gap**2 * variance) for level in (bond, spot))
    call = spot * stats.ncx2.sf(a, 1 / gap + 2, c) - bond * stats.ncx2.cdf(c, 1 / gap, a)
    return call if sign > 0 else call - spot + bond


def black_scholes_knock_out(contract, spot, rate, sigma):
    """Integrate the payoff against the density that the method of images gives."""
    maturity, drift = contract.maturity, rate - sigma**2 / 2
    deviation, centre = sigma * np.sqrt(maturity), drift * maturity
    low = np.log(contract.lower / spot) if contract.lower else min(centre, 0) - 14 * deviation
    high = np.log(contract.upper / spot) if contract.upper else max(centre, 0) + 14 * deviation
    shifts = 2 * (high - low) * np.arange(-40, 41)

    def integrand(y):
        tilt = drift * y / sigma**2 - centre**2 / (2 * deviation**2)
        direct, mirrored = (
            np.exp(tilt + stats.norm.logpdf(z + shifts, scale=deviation)) for z in (y, y - 2 * low)
        )
        return (direct - mirrored).sum() * float(contract.payoff(spot * np.exp(y)))

    points = np.clip([np.log(contract.payoff.strike / spot), centre], low, high)
    value = integrate.quad(integrand, low, high, points=points, epsabs=1e-10 * spot, limit=200)[0]
    return np.exp(-rate * maturity) * value


def heston(sign, spot, variance, strike, maturity, model):
    """Lewis's Fourier integral."""
    kappa, xi, bond = model.kappa, model.xi, strike * np.exp(-model.rate * maturity)

    def integrand(u):
        b = kappa - model.rho * xi * (0.5 + 1j * u)
        d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * maturity)
        level = (b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g))
        exponent = kappa * model.mean * level + variance * (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * np.log(spot / bond) + exponent / xi**2).real / (u * u + 0.25)

    edges = np.append(0, np.geomspace(0.1, 3e4, 3000))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    total = np.sum(half * weights * integrand(edges[:-1, None] + half * (1 + nodes)))
    return (spot if sign > 0 else bond) - np.sqrt(spot * bond) / np.pi * total


def finite_differences(contract, spot, rate, sigma, beta, size=1500):
    """An American, Bermudan or knock-out under CEV, extrapolated from two grids."""
    coarse, fine = (_crank_nicolson(contract, spot, rate, sigma, beta, n) for n in (size, 2 * size))
    return fine + (fine - coarse) / 3


def _crank_nicolson(contract, spot, rate, sigma, beta, size):
    is_walled = isinstance(contract, Barrier) and contract.dates is None
    maturity = contract.dates[-1] if isinstance(contract, Bermudan) else contract.maturity
    growth = 0 if is_walled else rate  # the grid moves with the forward unless a wall pins it
    deviation = (
        sigma
        * spot ** (beta - 1)
        * np.sqrt(maturity)
        * np.exp(abs(rate) * maturity * (1 - beta) / 2)
    )
    reach = 6.5 * deviation + deviation**2 / 2 * (beta == 1) + abs(rate - growth) * maturity * 2

    def level(y):
        return spot * (
            np.exp(y) if beta == 1 else np.maximum(1 + (1 - beta) * y, 0) ** (1 / (1 - beta))
        )

    def position(x):
        return np.log(x / spot) if beta == 1 else ((x / spot) ** (1 - beta) - 1) / (1 - beta)

    low, high = -reach if beta == 1 else max(-reach, -1 / (1 - beta)), reach
    if is_walled:
        low = position(contract.lower) if contract.lower else low
        high = position(contract.upper) if contract.upper else high
    y = np.linspace(low, high, size + 1)
    x, width = level(y), np.gradient(level(y))
    left, right = np.diff(x)[:-1], np.diff(x)[1:]
    sign = 1 if isinstance(contract.payoff, Call) else -1

    def payoff(t):
        """Rounded off over one cell, so that the error does not depend on where the strike lies."""
        gain = sign * (x * np.exp(growth * t) - contract.payoff.strike)
        cell = width * np.exp(growth * t)
        rounded = np.where(
            np.abs(gain) < cell / 2, (gain + cell / 2) ** 2 / (2 * cell), np.maximum(gain, 0)
        )
        return rounded if t == maturity else np.maximum(gain, 0)

    def act(values, t):
        if isinstance(contract, Bermudan):
            return np.maximum(values, payoff(t))
        states = x * np.exp(growth * t), width * np.exp(growth * t)
        for barrier, side in ((contract.lower, 1), (contract.upper, -1)):
            if barrier:
                values = values * np.clip(0.5 + side * (states[0] - barrier) / states[1], 0, 1)
        return values

    dates = list(getattr(contract, "dates", None) or [maturity])
    values, pressure = payoff(maturity), np.zeros(size + 1)
    if is_walled:
        values[[0, -1]] *= [not contract.lower, not contract.upper]
    for begin, end in reversed(list(zip([0, *dates[:-1]], dates, strict=True))):
        if not is_walled and not isinstance(contract, American):
            values = act(values, end)
        count = size // 3 if len(dates) == 1 else size // 15
        times = end - (end - begin) * np.linspace(0, 1, count + 1) ** 2
        for k, (t, dt) in enumerate(zip(times[1:], -np.diff(times), strict=True)):
            spread = (sigma * x[1:-1] ** beta * np.exp(growth * (beta - 1) * (t + dt / 2))) ** 2
            drift = (rate - growth) * x[1:-1]
            below = np.pad(dt * (spread - drift * right) / (left * (left + right)), 1)
            above = np.pad(dt * (spread + drift * left) / (right * (left + right)), 1)
            theta = 1 if k < 4 else 0.5
            change = below * (np.roll(values, 1) - values) + above * (np.roll(values, -1) - values)
            known = np.exp(-rate * dt) * (values + (1 - theta) * change) + dt * pressure
            values = dgtsv(
                -theta * below[1:], 1 + theta * (below + above), -theta * above[:-1], known
            )[3]
            if isinstance(contract, American):  # the splitting of Ikonen and Toivanen
                free = values - dt * pressure
                values = np.maximum(free, payoff(t))
                pressure = (values - free) / dt
    near = slice(max(np.searchsorted(y, 0) - 2, 0), np.searchsorted(y, 0) + 2)
    return np.polynomial.Polynomial.fit(x[near], values[near], len(x[near]) - 1)(spot)
