"""Errors on random contracts, and of each order of cubature on a tree."""

import numpy as np

import rmq
from rmq.finance import Bermudan, European, Put, price_on_tree
from stress import random_contracts, random_hestons
from timing import publish


def orders():
    model, rows = rmq.models.BlackScholes(rate=0.05, sigma=0.3), []
    book = [European(Put(100), 1), Bermudan(Put(100), np.arange(1, 13) / 12)]
    for steps, size in [(12, 50), (24, 50), (48, 100)]:
        tree = rmq.MarginalQuantizer(size, scheme="weak2").build(model, 100, 1, steps)
        errors = [
            price_on_tree(tree, book, rate=0.05, order=k) - [9.354197, 9.818688] for k in (0, 2)
        ]
        rows.append([steps, size, *(f"{error:.1e}" for error in np.ravel(errors, order="F"))])
    kinds = [f"{kind}, order {k}" for kind in ("European", "monthly Bermudan") for k in (0, 2)]
    publish("orders", ["steps", "size", *kinds], rows)


def main():
    orders()
    rows = [
        [name, *random_contracts.summary([family.score(seed) for seed in range(count)])]
        for name, family, count in [
            ("one factor", random_contracts, 500),
            ("Heston", random_hestons, 100),
        ]
    ]
    header = ["problems", "cases", "met with no warning", "warned", "worst error over tolerance"]
    publish("accuracy", header, rows)
