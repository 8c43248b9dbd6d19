"""Barriers and boundaries under a linear drift, by formulas that hold however strong it is."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from scipy.special import expit, exprel, log_ndtr

from references.integrals import density, panels

REACH = 9  # deviations


def _crowded_at_both_ends(step):
    """The trapezoid rule on (0, 1) in the logit: points, their distances from 1, and weights."""
    z = np.arange(-26, 26, step)
    return expit(z), expit(-z), step * expit(z) * expit(-z)


class Linear(NamedTuple):
    """dY = (drift + slope Y) dt + sigma dW, from 0."""

    drift: float
    slope: float
    sigma: float

    def mean(self, t, start=0.0):
        return start + self.travel(t, start)

    def travel(self, t, start):
        return (self.drift + self.slope * start) * t * exprel(self.slope * t)

    def deviation(self, t):
        return self.sigma * np.sqrt(t * exprel(2 * self.slope * t))

    def expectation(self, payoff, kink, t, start=0.0):
        """Of `payoff(Y)` at each of the times `t`, with no boundary."""
        t = np.asarray(t)[..., None]
        mean, deviation = self.mean(t, start), self.deviation(t)
        split = np.clip((kink - mean) / deviation, -REACH, REACH)
        shares, weights = panels([0, 1], 0.26)
        total = 0
        for end in (-REACH, REACH):
            z = split + (end - split) * shares
            total += np.abs(end - split) * density(z) * payoff(mean + deviation * z) @ weights
        return total

    def passage(self, level, maturity, kink=None):
        """The law of the first touch before `maturity`, as times left and their probabilities.

        Its density solves the Volterra equation of Buonocore, Nobile and Ricciardi. The times crowd
        around the one that a path with no noise needs to go on from `level` to `kink`.
        """

        def flux(t, start):
            deviation = self.deviation(t)
            z = (level - start - self.travel(t, start)) / deviation
            speed = self.drift + self.slope * level + self.sigma**2 * z / deviation
            return np.sign(level) * speed * density(z) / deviation

        scan = maturity * expit(np.arange(-40, 40, 0.01))
        near = np.flatnonzero(np.abs(level - self.mean(scan)) < REACH * self.deviation(scan))
        first, last = scan[near[0] - 1], scan[min(near[-1] + 1, len(scan) - 1)]
        t = np.geomspace(first, last, 300)
        shares, rests, weights = _crowded_at_both_ends(0.2)
        spans = (t[1:] - first)[:, None]
        kernel = spans * weights * flux(spans * rests, level)
        earlier = np.log(first + spans * shares)
        found = direct = flux(t, 0.0)
        for _ in range(200):
            spline = make_interp_spline(np.log(t), found, 7)
            found, before = direct - np.append(0, (kernel * spline(earlier)).sum(axis=1)), found
            if np.abs(found - before)[1:] @ np.diff(t) < 1e-11:
                break
        else:
            raise ArithmeticError("The density of the first touch did not converge.")

        def overshoot(t):
            return self.mean(maturity - t, level) - kink

        edges = np.array([first, last])
        if kink is not None and overshoot(first) * overshoot(last) < 0:
            edges = np.array([first, brentq(overshoot, first, last), last])
        shares, rests, weights = _crowded_at_both_ends(0.04)
        begins, ends = edges[:-1, None], edges[1:, None]
        chances = (ends - begins) * weights * spline(np.log(begins + (ends - begins) * shares))
        return (maturity - ends + (ends - begins) * rests).ravel(), chances.ravel()

    def between(self, payoff, kink, maturity, low, high):
        """The mean payoff of the paths that touch neither level, with no slope."""
        y, weights = self._points(kink, maturity, low, high)
        deviation, shifts = self.deviation(maturity), (high - low) * np.arange(-3, 4)[:, None]
        images = shifts * (shifts + y), (shifts - low) * (shifts + y - low)
        direct, mirrored = (np.exp(-2 * image / deviation**2).sum(axis=0) for image in images)
        free = density((y - self.mean(maturity)) / deviation) / deviation
        return (direct - mirrored) * free * payoff(y) @ weights

    def reflected(self, payoff, kink, maturity, low):
        """The mean payoff with a reflecting level, and no slope."""
        y, weights = self._points(kink, maturity, low, np.inf)
        mean, deviation = self.mean(maturity), self.deviation(maturity)
        tilt = 2 * self.drift / self.sigma**2
        free = density((y - mean) / deviation) / deviation
        z, growth = (2 * low - y - mean) / deviation, tilt * (y - low)
        mirrored = np.exp(growth - z * z / 2) * density(0) / deviation
        return (free + mirrored - tilt * np.exp(growth + log_ndtr(z))) * payoff(y) @ weights

    def _points(self, kink, maturity, low, high):
        """Gauss's points around the end of the path, crowded in the layer beside each level."""
        deviation, centre = self.deviation(maturity), np.clip(self.mean(maturity), low, high)
        ends = np.clip(centre + REACH * deviation * np.array([-1, 1]), low, high)
        layer = self.sigma**2 / abs(self.drift) * 2.0 ** np.arange(-2, 7)
        edges = np.r_[ends, kink, low + layer, high - layer]
        return panels(np.unique(edges.clip(*ends)), deviation)


def perpetual_put(spot, strike, rate, sigma, dividend):
    """Merton's formula."""
    trend = (rate - dividend) / sigma**2 - 0.5
    power = trend + np.sqrt(trend**2 + 2 * rate / sigma**2)
    edge = strike * power / (1 + power)
    return strike / (1 + power) * (edge / spot) ** power if spot > edge else strike - spot
