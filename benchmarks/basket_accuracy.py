"""Errors on random contracts of three to five factors."""

from stress import random_baskets
from timing import publish

SEEDS = range(1000, 1100)  # none of which the method was tuned on


def main():
    header = ["cases", "met", "warned", "worst error over tolerance", "longest time in seconds"]
    publish("basket_accuracy", header, [random_baskets.summary(SEEDS)])
