"""Fits of models whose constructors refuse some values."""

from dataclasses import dataclass

import numpy as np
import pytest

import rmq
from rmq.finance import European, Put, calibrate, price

BOOK = [European(Put(strike), t) for strike in (80, 90, 100, 110, 120) for t in (0.5, 2)]


@dataclass
class Skewed(rmq.EulerModel):
    level: float
    skew: float
    accepts: object = None
    rate = 0.02

    def __post_init__(self):
        if self.accepts and not self.accepts(self.level, self.skew):
            raise ValueError("skew is out of range.")

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.level * x * np.exp(self.skew * np.tanh(1 - x / 100))


def fitted(start, truth, accepts):
    quotes = price(Skewed(*truth), BOOK, x0=100).value
    model = calibrate(Skewed(*start, accepts), BOOK, quotes, x0=100, parameters=["level", "skew"])
    return model.model.level, model.model.skew


@pytest.mark.parametrize(
    ("start", "truth", "accepts"),
    [
        ((0.05, 0.79), (0.4, 0.7), lambda level, skew: skew < 0.8),
        ((0.1, 0.5), (0.5, 0.45), lambda level, skew: 0.4 < skew < 0.55),
        ((0.6, 0.1), (0.15, 0.05), lambda level, skew: skew > 0),
        ((0.1, 0.85), (0.5, 0.45), lambda level, skew: level + skew < 1),
    ],
)
def test_the_search_slides_along_the_edge_to_a_fit_inside(start, truth, accepts):
    assert fitted(start, truth, accepts) == pytest.approx(truth, abs=2e-3)


def test_a_fit_beyond_the_edge_warns_and_is_that_of_a_bound():
    with pytest.warns(rmq.AccuracyWarning, match="skew is out of range.*bounds"):
        found = fitted((0.1, 0.2), (0.3, 0.9), lambda level, skew: skew <= 0.5)
    quotes, bounds = price(Skewed(0.3, 0.9), BOOK, x0=100).value, {"skew": (None, 0.5)}
    best = calibrate(
        Skewed(0.1, 0.2), BOOK, quotes, x0=100, parameters=["level", "skew"], bounds=bounds
    ).model
    assert found == pytest.approx((best.level, best.skew), abs=2e-3)
