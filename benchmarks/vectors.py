"""Several dimensions: Lloyd against scikit-learn, the nearest-point search, and a tree."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

import dense
import rmq
from rmq._quantizers.clustering.nearest import SampleCloud, compete
from timing import best_time, duration, publish, ratio


def against_kmeans():
    rows = []
    for dimension, size in [(2, 10), (2, 200), (3, 100), (5, 200)]:
        samples = np.random.default_rng(0).normal(size=(100_000, dimension))
        peers = [KMeans(size, random_state=0, algorithm=name) for name in ("lloyd", "elkan")]
        runs = [best_time(partial(peer.fit, samples), least=1) for peer in peers]
        slow, peer = min(runs, key=lambda run: run[0])
        fast, ours = best_time(partial(rmq.quantize, samples, size, rng=0))
        distortions = f"{ours.distortion:.5f}", f"{peer.inertia_ / len(samples):.5f}"
        times = duration(fast), duration(slow), ratio(slow / fast)
        rows.append([dimension, size, *distortions, *times])
    header = ["dimension", "size", "rmq distortion", "KMeans distortion", "rmq", "KMeans"]
    publish("kmeans", [*header, "times faster"], rows)


def search_row(dimension):
    samples = np.random.default_rng(0).normal(size=(64_000, dimension))
    points = rmq.quantize(samples, 500, rng=0, tolerance=1e-2).grid
    cloud = SampleCloud(samples, np.ones(len(samples)))
    searches = [
        lambda: KDTree(points).query(samples),
        lambda: compete(points.T.copy(), samples, np.zeros(len(samples))),
        lambda: cloud.assign(points),
    ]
    return [dimension, *(duration(best_time(search, 0.5)[0]) for search in searches)]


def max_call():
    pair = rmq.models.MultiBlackScholes(rate=0.05, sigmas=[0.2, 0.2], correlation=0, dividends=0.1)
    fast, tree = best_time(lambda: rmq.MarginalQuantizer(500, rng=0).build(pair, [100, 100], 3, 9))
    value = np.zeros(500)
    for k in reversed(range(9)):
        value = np.maximum(value, tree.grids[k + 1].max(axis=1) - 100)
        value = np.exp(-0.05 / 3) * tree.conditional_expectation(value, k)
    stock = rmq.models.BlackScholes(rate=0.15, sigma=0.2)
    slow = best_time(lambda: dense.last_marginal(stock, 100.0, 1.0, 120, 400), least=1)[0]
    row = [f"{value[0]:.3f}", f"{value[0] / 13.902 - 1:.2%}", duration(fast), f"{fast / slow:.2f}"]
    publish("max_call", ["price", "error", "build", "share of the dense scalar build"], [row])


def main():
    against_kmeans()
    header = [
        "dimension",
        "SciPy's k-d tree",
        "vectorised scan",
        "rmq: a scan, pruned below dimension 8",
    ]
    publish("search", header, [search_row(dimension) for dimension in (2, 3, 5, 10)])
    max_call()
