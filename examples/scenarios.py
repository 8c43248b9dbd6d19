"""Revalue a book over many scenarios, on threads or on a Dask cluster."""

import argparse
import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

import rmq
from rmq.finance import American, Put, price

BOOK = [American(Put(k), maturity) for k in range(80, 121, 5) for maturity in (0.25, 0.5, 1)]
SPOTS, SIGMAS = np.linspace(80, 120, 5), [0.15, 0.2, 0.25, 0.3]


@dataclass(frozen=True)
class Displaced(rmq.EulerModel):
    sigma: float
    shift: float = 20.0
    rate: float = 0.03

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.sigma * (x + self.shift)


def book_value(scenario):
    spot, sigma = scenario
    return price(Displaced(sigma), BOOK, x0=spot, atol=1e-3).value.sum()


def sweep(executor):
    values = executor.map(book_value, list(itertools.product(SPOTS, SIGMAS)))
    print("spot \\ sigma", *(f"{sigma:9.2f}" for sigma in SIGMAS))
    for spot, row in zip(SPOTS, np.reshape(list(values), (len(SPOTS), -1)), strict=True):
        print(f"{spot:12.0f}", *(f"{value:9.2f}" for value in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="a Dask scheduler's address; its workers need rmq")
    address = parser.parse_args().scheduler
    if address is None:
        with ThreadPoolExecutor() as pool:
            sweep(pool)
    else:
        from dask.distributed import Client

        with Client(address) as client:
            sweep(client.get_executor())


if __name__ == "__main__":
    main()
