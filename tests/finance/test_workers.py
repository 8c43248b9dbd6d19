import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import rmq
from rmq.finance import (
    American,
    Barrier,
    European,
    Put,
    calibrate,
    implied_volatility,
    price,
    sensitivities,
)
from rmq.models import Heston, LocalVolatility

BOOK = [American(Put(100), 0.5), European(Put(90), 1), Barrier(Put(105), 1, upper=120)]


@dataclass(frozen=True)
class Displaced(rmq.EulerModel):
    sigma: float
    shift: float
    rate: float = 0.03

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.sigma * (x + self.shift)


def numbers(workers):
    arguments = {"x0": 100, "parameters": ["sigma", "shift"], "atol": 1e-3, "workers": workers}
    risk = sensitivities(Displaced(0.2, 20), BOOK, **arguments)
    fit = calibrate(Displaced(0.2, 20), BOOK, [6.277, 4.242, 9.798], **arguments)
    heston = Heston(rate=0, kappa=2, mean=0.04, xi=0.3, rho=-0.5)
    skew = sensitivities(
        heston, BOOK[1], x0=(100, 0.04), parameters=["rho"], atol=0.1, workers=workers
    )
    prices = price(Displaced(0.2, 20), BOOK, x0=100, cash_dividends=[(0.1, 1)], workers=workers)
    return [
        *risk["sigma"],
        *risk["shift"],
        fit.model.sigma,
        fit.model.shift,
        *fit.residuals,
        skew["rho"],
        *prices.value,
        *implied_volatility(BOOK[:1] * 2, [6, 9], x0=100, rate=0.03, workers=workers),
    ]


@pytest.fixture(scope="module")
def serial():
    found = numbers(None)
    assert np.isfinite(found).all()
    return found


def test_a_thread_pool_gives_the_same_numbers(serial):
    with ThreadPoolExecutor(3) as pool:
        assert numbers(pool.map) == serial


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="a fork can inherit ASan's lock, and hang")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_pool_gives_the_same_numbers(serial):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert numbers(pool.map) == serial


def test_a_dask_cluster_gives_the_same_numbers(serial, dask_client):
    assert numbers(dask_client.map) == serial


def test_models_contracts_and_results_pickle():
    model = LocalVolatility.from_grid([1], [90, 110], [[0.3, 0.2]], rate=0.01)
    result = price(model, BOOK, x0=100, atol=1e-2)
    copies = pickle.loads(pickle.dumps((model, BOOK, result)))
    assert copies[:2] == (model, BOOK)
    assert np.array_equal(price(*copies[:2], x0=100, atol=1e-2).value, copies[2].value)
