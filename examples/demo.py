"""Price the put of Pagès and Sagna's paper, and say how long it took."""

import time

import numpy as np

import rmq


class Stock(rmq.EulerModel):
    def drift(self, t, x):
        return 0.15 * x

    def diffusion(self, t, x):
        return 0.2 * x


began = time.perf_counter()
tree = rmq.MarginalQuantizer(size=400).build(Stock(), x0=100.0, horizon=1.0, steps=120)
put = np.exp(-0.15) * tree.expectation(lambda x: np.maximum(100 - x, 0))
print(tree)
print(f"The paper's put is {put:.6f}, priced in {1e3 * (time.perf_counter() - began):.0f} ms.")
