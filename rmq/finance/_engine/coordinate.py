"""The coordinate in which one factor has unit noise."""

import math

import numpy as np

from rmq._types import Array
from rmq.finance._engine.domain import DRIFT_SHARE, Domain


class Coordinate:
    """A table of Lamperti's y = integral of dx / metric, where the metric is sigma with a floor.

    The floor gives a grid some width where there is no noise, and `artificial` is its share.
    `stiffness` is a fair number of steps for the horizon.
    """

    def __init__(self, domain: Domain, horizon: float) -> None:
        self.domain = domain
        x, (least, most, variance) = domain.x, domain.survey
        drift = 0.5 * (least + most)
        pull = -np.diff(drift) / np.diff(x)
        memory = horizon / np.maximum(horizon * np.append(pull, pull[-1]) / 8, 1)
        floor = DRIFT_SHARE * np.sqrt(memory) * np.maximum(-least, most)
        floor += (1e-7 * np.abs(x) + 1e-13 * domain.scale) / math.sqrt(horizon)
        self._x, self._metric = x, np.sqrt(variance + floor**2)
        self._artificial = floor / self._metric * np.sqrt(memory / horizon)
        steps = 2 * np.diff(x) / (self._metric[1:] + self._metric[:-1])
        start = np.searchsorted(x, domain.x0)  # summing outward keeps the precision near it
        below, above = -np.cumsum(steps[:start][::-1])[::-1], np.cumsum(steps[start:])
        self._y = np.concatenate([below, [0], above])
        near = self.state(math.sqrt(horizon) * np.array([-0.5, 0.5]))
        bend = math.log(np.divide(*self.metric(near))) ** 2
        slope = np.diff(np.interp(near, x, drift)) / np.diff(near)
        self.stiffness = float(4 * bend + 2 * horizon * abs(slope[0]))

    def state(self, y: Array) -> Array:
        return np.interp(y, self._y, self._x)

    def position(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self._x, self._y))

    def metric(self, x: Array) -> Array:
        return np.interp(x, self._x, self._metric)

    def artificial(self, x: Array) -> Array:
        return np.interp(x, self._x, self._artificial)
