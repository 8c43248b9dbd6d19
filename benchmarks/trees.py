"""Building the paper's tree: speed against dense NumPy, scaling, memory and threads."""

import gc
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import dense
import rmq
from rmq import _core
from timing import best_time, duration, peak_megabytes, publish, ratio, relative_time


class Stock(rmq.EulerModel):
    def drift(self, t, x):
        return 0.15 * x

    def diffusion(self, t, x):
        return 0.2 * x


def build(size=400, steps=120):
    return rmq.MarginalQuantizer(size).build(Stock(), 100.0, 1.0, steps)


def put(grid, weights):
    return f"{np.exp(-0.15) * np.maximum(100 - grid, 0) @ weights:.7f}"


def against_dense():
    slow, last = best_time(lambda: dense.last_marginal(Stock(), 100.0, 1.0, 120, 400))
    rows = [["dense NumPy", put(*last), duration(slow), 1]]
    for path in reversed(_core.kernel_paths()):
        _core.use_kernel_path(path)
        fast, tree = best_time(build)
        value = put(tree.grids[-1], tree.weights[-1])
        rows.append([f"rmq, {path}", value, duration(fast), ratio(slow / fast)])
    publish("build", ["implementation", "put", "time", "times faster"], rows)


def held_megabytes():
    tracemalloc.start()
    tree = build()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del tree
    return held / 1e6


def thread_gain():
    def repeat(_):
        for _ in range(10):
            build()

    with ThreadPoolExecutor(2) as pool:  # in turns, so that both see the same machine
        rounds = [
            [best_time(lambda m=m: list(m(repeat, range(2))), 0, 1)[0] for m in (map, pool.map)]
            for _ in range(50)
        ]
    return np.divide(*np.min(rounds, axis=0))


def import_time():
    code = (
        "import time, numpy, scipy.special; began = time.perf_counter(); import rmq; "
        "print(time.perf_counter() - began)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))


def scaling():
    large = (
        "import rmq; rmq.MarginalQuantizer(4000)"
        ".build(rmq.models.BlackScholes(rate=0.15, sigma=0.2), 100, 1, 120)"
    )
    rows = [
        ["memory that the tree holds", f"{held_megabytes():.1f} MB"],
        [
            "time for 1,200 steps, over 120",
            f"{relative_time(lambda: build(steps=1200), build):.1f}",
        ],
        ["time for size 4,000, over 400", f"{relative_time(lambda: build(size=4000), build):.1f}"],
        ["peak memory of a process at size 4,000", f"{peak_megabytes(large):.0f} MB"],
        ["two trees on two threads, times faster than on one", f"{thread_gain():.2f}"],
        ["`import rmq`, after NumPy and `scipy.special`", duration(import_time())],
    ]
    publish("scaling", ["measure", "result"], rows)


def main():
    against_dense()
    scaling()
