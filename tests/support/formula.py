"""A model in one line."""

from dataclasses import dataclass

import numpy as np

import rmq


@dataclass
class Formula(rmq.EulerModel):
    """A model from two functions of (t, x)."""

    b: object
    sigma: object
    boundary: object = None

    def drift(self, t, x):
        return self.b(t, x)

    def diffusion(self, t, x):
        return self.sigma(t, x)


def among_assets(inner, places, factors=3):
    """`inner` in these places, and in the others lognormal assets that are correlated with it."""
    others, own = [k for k in range(factors) if k not in places], len(places)

    def part(x):
        return x[:, places] if own > 1 else x[:, places[0]]

    def drift(t, x):
        drifts = 0.02 * x
        drifts[:, places] = (inner.drift(t, part(x)) + 0 * part(x)).reshape(len(x), own)
        return drifts

    def diffusion(t, x):
        loadings = np.zeros((len(x), factors, factors))
        loadings[:, places, :own] = np.reshape(inner.diffusion(t, part(x)), (-1, own, own))
        for noise, k in enumerate(others, own):
            loadings[:, k, 0], loadings[:, k, noise] = 0.1 * x[:, k], 0.23 * x[:, k]
        return loadings

    return Formula(drift, diffusion, None if places[0] else inner.boundary)
