"""A model in one line."""

from dataclasses import dataclass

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
