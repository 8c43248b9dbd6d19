"""One face for SciPy's frozen and new-style distributions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rmq._types import Array

_INFINITE_VARIANCE = (
    "distribution needs a finite variance, but {}. Without one every grid has an infinite "
    "distortion; truncate the tails."
)

_TAIL_PROBES = (1e30, 1e50)  # interquartile ranges out, where only the tail's power is left
_POWER_SLACK = 0.9  # so that a power of exactly 3 is caught in spite of rounding


def is_distribution(candidate: object) -> bool:
    return any(hasattr(candidate, name) for name in ("rvs", "icdf"))


def is_multivariate_normal(candidate: object) -> bool:
    return type(candidate).__name__ == "multivariate_normal_frozen"


def draw(distribution: Any, count: int, random: np.random.Generator) -> Array:
    if hasattr(distribution, "rvs"):
        drawn = distribution.rvs(size=count, random_state=random)
    else:
        drawn = distribution.sample(count, rng=random)
    states = np.asarray(drawn, dtype=np.float64).reshape(count, -1)
    return states if states.shape[1] > 1 or is_multivariate_normal(distribution) else states[:, 0]


class ScalarDistribution:
    """A continuous scalar distribution with a finite variance."""

    def __init__(self, distribution: Any) -> None:
        lineage = {
            kind.__name__ for kind in type(getattr(distribution, "dist", distribution)).__mro__
        }
        if lineage & {"rv_discrete", "DiscreteDistribution"}:
            raise ValueError(
                "distribution is discrete, and quantize needs a density. "
                "A discrete law is already a grid: use its own values and probabilities."
            )
        new_style = hasattr(distribution, "icdf")
        if isinstance(distribution, type) or not (new_style or "rv_continuous" in lineage):
            raise TypeError(
                "distribution must be a continuous scalar SciPy distribution, a frozen "
                f"multivariate_normal or an array of samples, not {distribution!r}."
            )
        if getattr(distribution, "numargs", 0):
            raise TypeError("distribution lacks its shape parameters; call it with them first.")
        self._pdf, self.cdf = distribution.pdf, distribution.cdf
        self.quantile = distribution.icdf if new_style else distribution.ppf
        variance = distribution.variance() if new_style else distribution.var()
        if np.ndim(variance):
            raise ValueError("distribution has array parameters; quantize one law at a time.")
        self.lower, self.upper = map(float, distribution.support())
        if not self.lower < self.upper:
            raise ValueError("distribution has invalid parameters, or no spread.")
        if not 0 < variance < math.inf:
            raise ValueError(_INFINITE_VARIANCE.format(f"its variance is {variance}"))
        # SciPy integrates some variances numerically, and then finds every one finite.
        low, high = self.quantile(np.array([0.25, 0.75]))
        nearer, far = self.density(low + (high - low) * np.outer(_TAIL_PROBES, [-1, 1]))
        ratio = _TAIL_PROBES[0] / _TAIL_PROBES[1]
        # The variance is infinite if the density falls like a power from 1 to 3.
        if np.any((far > _POWER_SLACK * ratio**3 * nearer) & (far < ratio * nearer)):
            raise ValueError(_INFINITE_VARIANCE.format("its tail falls too slowly"))
        self.mean, self.deviation = float(distribution.mean()), math.sqrt(variance)

    def density(self, x: Array) -> Array:
        """Some of SciPy's formulas give NaN far out, where the density is zero."""
        values = np.asarray(self._pdf(x), dtype=np.float64)
        return np.where(np.isnan(values), 0.0, values)
