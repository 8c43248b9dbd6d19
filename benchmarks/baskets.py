"""Three factors and more: `price` against regression, Sobol points and QuantLib."""

import time
import tracemalloc
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

import basket_peers as peers
import rmq
from rmq.finance import European, price
from support import baskets
from timing import best_time, duration, publish, ratio

LEAST_ERROR = 3e-4
SEEDS = 4
LONGEST = 3.0  # seconds; a ladder ends after a run that takes longer
PATHS = [2**k for k in range(7, 22)]
NODES = [10, 14, 20, 28, 40, 56, 80]


class Case(NamedTuple):
    name: str
    model: Any
    assets: int
    contract: Any
    truth: float
    peers: dict  # by name: a function of a size and a seed, its sizes, and whether it samples
    rate: float | None = None


def as_rule(contract):
    return np.array([contract.maturity]), lambda t, x, holding: contract.payoff(x)


def cases():
    max_call, call = (
        ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100)),
        baskets.MAX_CALL,
    )
    for count, truth, engine, sizes in (
        (3, 18.690, "differences", NODES),
        (5, 26.155, "regression", PATHS[3:]),
    ):
        model = baskets.independent(count)
        found = {
            "Longstaff-Schwartz": (partial(peers.regression, model, call, True), PATHS[3:], True),
            "QuantLib": (
                partial(peers.quantlib, model, max_call, call.dates, engine),
                sizes,
                count > 3,
            ),
        }
        yield Case("Bermudan max-call", model, count, call, truth, found)
    european, bermudan = baskets.GEOMETRIC_PUTS
    for count, first, second in ((3, 2.959499, 2.99737), (5, 2.808840, 2.84463)):
        model = baskets.assets(count)
        found = {
            "Longstaff-Schwartz": (
                partial(peers.regression, model, bermudan, False),
                PATHS[3:],
                True,
            )
        }
        yield Case("Bermudan geometric put", model, count, bermudan, second, found)
        found = {"Sobol": (partial(peers.sobol, model, *as_rule(european)), PATHS, True)}
        yield Case("European geometric put", model, count, european, first, found)
    model, least = baskets.assets(3), European(baskets.put_on_least, 2)
    put = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 100))
    found = {
        "Sobol": (partial(peers.sobol, model, *as_rule(least)), PATHS, True),
        "QuantLib": (partial(peers.quantlib, model, put, [2], "sobol"), PATHS, False),
    }
    yield Case("European put on the least", model, 3, least, found["Sobol"][0](2**23, 9), found)
    note = partial(peers.sobol, baskets.STOCKS, np.array(baskets.NOTE.dates), baskets.worst_of)
    yield Case(
        "worst-of note", baskets.STOCKS, 3, baskets.NOTE, 88.440, {"Sobol": (note, PATHS, True)}
    )
    found = {"Sobol": (partial(peers.sobol_cev, baskets.put_on_least), PATHS, True)}
    yield Case(
        "put on the least, CEV", baskets.CEV_TRIO, 3, baskets.LEAST_PUT, 20.2975, found, 0.03
    )


def cheapest(peer, sizes, samples, truth, wanted):
    """The size, its error and its time."""
    for size in sizes:
        began = time.perf_counter()
        values = np.array([peer(size, seed) for seed in range(SEEDS if samples else 1)])
        error, seconds = (
            np.sqrt(np.mean((values / truth - 1) ** 2)),
            (time.perf_counter() - began) / len(values),
        )
        if error <= wanted or seconds > LONGEST:
            break
    return size, error, min(seconds, best_time(partial(peer, size, 0), 0.3, 1)[0])


def scaling():
    def work(size):
        quantizer = rmq.ProductQuantizer([size] * 5, match_moments=True)
        tree = quantizer.build(baskets.independent(5), [100] * 5, 3, 9)
        return rmq.finance.price_on_tree(tree, baskets.MAX_CALL, rate=0.05)

    for size in (6, 10, 16):
        seconds, value = best_time(partial(work, size), least=1)
        tracemalloc.start()
        work(size)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield [
            f"{size**5:,}",
            f"{value / 26.155 - 1:+.3%}",
            duration(seconds),
            f"{peak / 1e6:,.0f} MB",
        ]


def main():
    rows = []
    for case in cases():
        ours, found = best_time(
            partial(
                price, case.model, case.contract, x0=[100] * case.assets, rate=case.rate, rtol=1e-3
            )
        )
        error = abs(found.value / case.truth - 1)
        for name, terms in case.peers.items():
            size, peer_error, theirs = cheapest(
                *terms, case.truth, wanted := max(error, LEAST_ERROR)
            )
            mine = [case.name, case.assets, f"{error:.3%}", duration(ours)]
            times = "over " * bool(peer_error > wanted) + ratio(theirs / ours)
            rows.append([*mine, name, f"{size:,}", f"{peer_error:.3%}", duration(theirs), times])
    header = ["contract", "assets", "error", "time", "peer", "its size", "its error", "its time"]
    publish("baskets", [*header, "times faster"], rows)
    publish(
        "basket_scaling",
        ["points", "max-call's error", "build and price", "peak memory"],
        scaling(),
    )
