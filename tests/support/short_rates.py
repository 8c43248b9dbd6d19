"""Structures under Gaussian short rates, fitted to a flat curve."""

import itertools
import math

import numpy as np

from rmq.finance import Structured
from support.formula import Formula

VALUES = {"hull_white_swaption": 2.198105, "callable_bond": 99.193234, "g2_swaption": 1.53323}


def weight(t, speed):
    return -math.expm1(-speed * t) / speed


class Gaussian:
    """The short rate is the sum of the factors, plus what makes today's curve flat."""

    def __init__(self, flat, speeds, sigmas, rho=0, expm1=np.expm1):
        self.flat, self.speeds, self.expm1 = flat, speeds, expm1
        covariance = np.outer(sigmas, sigmas) * (rho + (1 - rho) * np.eye(len(sigmas)))
        pairs = zip(itertools.product(speeds, speeds), covariance.ravel().tolist(), strict=True)
        self.pairs = [(a, b, product) for (a, b), product in pairs]
        root, pulls = np.linalg.cholesky(covariance).squeeze(), -np.squeeze(speeds)
        self.model = Formula(lambda t, x: pulls * x, lambda t, x: root)
        self.options = {"x0": 0 * pulls, "rate": self.rate}

    def rate(self, t, x):
        shift = self.flat
        for a, b, c in self.pairs:
            shift += c / (2 * a * b) * self.expm1(-a * t) * self.expm1(-b * t)
        return shift + (x if x.ndim == 1 else x[:, 0] + x[:, 1])

    def _variance(self, t):
        """That of the factors' integral."""
        return sum(
            c * (t - weight(t, a) - weight(t, b) + weight(t, a + b)) / (a * b)
            for a, b, c in self.pairs
        )

    def bond(self, t, maturity):
        """Its price is exp(constant - weights . x)."""
        convexity = self._variance(maturity - t) - self._variance(maturity) + self._variance(t)
        weights = [weight(maturity - t, speed) for speed in self.speeds]
        return convexity / 2 - self.flat * (maturity - t), weights

    def swaption(self, fixed):
        """To pay `fixed` yearly on 100 until year 6, from any of the years 1 to 5."""
        swaps = {}
        for t in range(1, 6):
            constants, weights = zip(*(self.bond(t, end) for end in range(t + 1, 7)), strict=True)
            payments = 100 * np.append([fixed] * (5 - t), 1 + fixed)
            swaps[t] = payments * np.exp(constants), -np.array(weights)

        def rule(t, x, holding):
            payments, exponents = swaps[t]
            bonds = np.exp(exponents * x if x.ndim == 1 else exponents @ x.T)
            return np.maximum(100 - payments @ bonds, holding)

        return self.model, Structured(range(1, 6), rule), self.options


def hull_white_swaption(expm1=np.expm1):
    return Gaussian(0.05, [0.1], [0.01], expm1=expm1).swaption(0.05)


def g2_swaption():
    return Gaussian(0.04, [0.5, 0.05], [0.01, 0.008], -0.7).swaption(0.04)


def callable_bond():
    def rule(t, x, holding):
        return 5 + (100 if t == 10 else np.minimum(holding, 100) if t >= 3 else holding)

    rates = Gaussian(0.04, [0.06], [0.015])
    return rates.model, Structured(range(1, 11), rule), rates.options
