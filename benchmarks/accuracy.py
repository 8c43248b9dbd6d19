"""Errors on random contracts."""

from stress import random_contracts, random_hestons
from timing import publish


def main():
    rows = [
        [name, *random_contracts.summary([family.score(seed) for seed in range(count)])]
        for name, family, count in [
            ("one factor", random_contracts, 500),
            ("Heston", random_hestons, 100),
        ]
    ]
    header = ["problems", "cases", "met with no warning", "warned", "worst error over tolerance"]
    publish("accuracy", header, rows)
