"""Errors on random contracts of one and two factors."""

from stress import random_contracts
from timing import publish

SEEDS = range(500_000, 510_000)  # none of which the method was tuned on


def main():
    header = ["family", "cases", "missed with no warning", "worst error over tolerance"]
    header += ["warned at 1e-5 or looser", "a Greek past 3 estimates"]
    publish("accuracy", header, random_contracts.table(SEEDS)[0])
