"""Run the benchmarks, or those that are named, and write their results into the docs."""

import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads

PARTS = [
    "trees",
    "tree_uses",
    "tree_kinds",
    "vectors",
    "baskets",
    "swings",
    "filters",
    "chains",
    "one_factor",
    "two_factors",
    "calibration",
    "accuracy",
    "pictures",
]


def machine(timing):
    from rmq import _core

    described = Path("/proc/cpuinfo").read_text().split("model name")[1]
    processor = described.splitlines()[0].strip("\t: ")
    packages = [
        f"{name} {version(name)}" for name in ("NumPy", "SciPy", "QuantLib", "scikit-learn")
    ]
    software = ", ".join([f"Python {platform.python_version()}", *packages])
    row = [f"{processor}, {os.cpu_count()} cores", _core.kernel_path(), software]
    timing.publish("machine", ["processor", "kernel", "software"], [row])


def headline(timing):
    tree = timing.published("build")[-1]
    rows = [["the paper's tree", tree[2], "dense NumPy", tree[3]]]
    for table, suffix in [("one_factor", ""), ("two_factors", ", Heston")]:
        for book, tolerance, _, time, peer, _, _, gain in timing.published(table):
            if "Monte Carlo" not in peer and "no luck" not in peer:
                rows.append(
                    [
                        f"{book}{suffix}, to {tolerance}",
                        time,
                        f"QuantLib {peer.split(',')[0]}",
                        gain,
                    ]
                )
    timing.publish("headline", ["task", "rmq", "peer", "times faster"], rows)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no benchmark {unknown.pop()!r}; choose among {PARTS}.")
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(part).main()
    for summary in (machine, headline):
        summary(importlib.import_module("timing"))
