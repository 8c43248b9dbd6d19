"""Errors on random contracts of three to five factors."""

from stress import random_baskets
from timing import publish

SEEDS = range(2000, 3000)  # none of which the method was tuned on


def main():
    header = [
        "contract",
        "cases",
        "warned",
        "covered",
        "worst quiet error over tolerance",
        "median seconds",
    ]
    publish("basket_accuracy", header, random_baskets.table(SEEDS))
