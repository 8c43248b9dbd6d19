"""Prices under seeded models that are hard to mesh, against independent values.

Run this file with a count and a first seed, and optionally the families or kinds to keep.
`make stress` scores 600 of each family.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import rmq
from rmq.finance import price
from stress import local_changes, strong_drifts
from stress.random_contracts import Score, summary

FAMILIES = {"local_changes": local_changes.KINDS, "strong_drifts": strong_drifts.KINDS}
RTOLS = [1e-3, 1e-4, 1e-4, 1e-4, 1e-5]
TRUTH_SHARE = 0.05  # of the tolerance, for the error of a true value
WORST_QUIET_MISS = 2  # tolerances


def kind_of(family, seed):
    return list(FAMILIES[family])[seed % len(FAMILIES[family])]


def draw(family, seed):
    """A book, and its atol and rtol."""
    rng = np.random.default_rng(seed)
    book = FAMILIES[family][kind_of(family, seed)](rng)
    rtol = max(rng.choice(RTOLS), book.least_rtol)
    return book, 0.01 * rtol * book.scale, rtol


def score(family, seed):
    """The book's worst miss, and a description. No warning excuses NaN or an exception."""
    book, atol, rtol = draw(family, seed)
    truth = np.array(book.truth(TRUTH_SHARE * atol, TRUTH_SHARE * rtol))
    note, began = book.note, time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            terms = {"x0": book.x0, "rate": book.rate, "atol": atol, "rtol": rtol}
            found = price(book.model, book.contracts, **terms).value
            assert all(w.category is rmq.AccuracyWarning for w in caught), [*map(str, caught)]
        except Exception as error:
            found, note = np.full_like(truth, np.nan), f"{note}, {error!r}"
    seconds = time.perf_counter() - began
    misses = np.abs(found - truth) / (atol + rtol * abs(truth))
    worst, warned = np.argmax(misses), bool(caught) and bool(np.isfinite(found).all())
    note = f"{found[worst]:.7g} for {truth[worst]:.7g} at rtol {rtol:g}; {note}"
    return Score(kind_of(family, seed), rtol, misses[worst], warned, 0, 0, seconds), note


def report(family, seeds, processes):
    """Prints a table and the quiet misses, and returns whether all of those are small."""
    with ProcessPoolExecutor(processes) as pool:
        scores, notes = zip(*pool.map(partial(score, family), seeds), strict=True)
    groups = {kind: [s for s in scores if s.family == kind] for kind in FAMILIES[family]}
    row = "{:24}{:>7}{:>7}{:>10}{:>7}{:>8}".format
    print(row(family, "cases", "missed", "worst", "warned", "slowest"))
    for kind, part in (groups | {"all": scores}).items():
        if part:
            cases, missed, worst, warned, _ = summary(part)
            print(
                row(
                    kind,
                    cases,
                    missed,
                    f"{worst:.3g}",
                    warned,
                    f"{max(s.seconds for s in part):.2f}",
                )
            )
    for seed, s, note in zip(seeds, scores, notes, strict=True):
        if not (s.warned or s.miss <= 1):
            print(f"seed {seed}, {s.family}, missed by {s.miss:.3g}: {note}")
    return all(s.warned or s.miss <= WORST_QUIET_MISS for s in scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=600)
    parser.add_argument("first", nargs="?", type=int, default=0)
    names = [name for family, kinds in FAMILIES.items() for name in (family, *kinds)]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    seeds, passed = range(given.first, given.first + given.count), []
    for family in FAMILIES:
        if kept := [seed for seed in seeds if {family, kind_of(family, seed)} & {*given.only}]:
            passed.append(report(family, kept, given.processes))
    assert passed
    assert all(passed)
