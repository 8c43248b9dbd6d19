"""The optimal grid of a one-dimensional sample, by dynamic programming."""

import numpy as np

from rmq._quantizers.clustering.nearest import best_cuts
from rmq._types import Array, Indices

# Places to cut, beyond which they are thinned. Lloyd's method then moves each cut the last few
# samples. More is slower, and gains under 1e-6 of the distortion.
_LEAST_CUTS, _CUTS_PER_POINT = 2**15, 32
_MAX_ROUNDS = 200  # of the search for a penalty, which takes about ten


def optimal_points(sample: Array, size: int) -> Array:
    """The centroids of the best `size` cells, or every value if there are no more than that."""
    values, counts = np.unique(sample, return_counts=True)
    if len(values) <= size:
        return values
    centre, unit = np.median(sample), np.ptp(values)
    places = _places(values, counts, max(_LEAST_CUTS, _CUTS_PER_POINT * size))
    mass, total = (
        np.append(0.0, np.cumsum(v))[places] for v in (counts, counts * (values - centre) / unit)
    )

    def gain(cuts: Indices) -> float:
        return float(np.sum(np.diff(total[cuts]) ** 2 / np.diff(mass[cuts])))

    # The least error is convex in the number of cells. So the penalty at which a coarse and a fine
    # optimum tie gives an optimum between them, unless all those between tie too.
    coarse, fine = np.array([0, len(places) - 1]), np.arange(len(places))
    for _ in range(_MAX_ROUNDS):
        if not len(coarse) <= size < len(fine) - 1:
            break
        cuts = best_cuts(mass, total, (gain(fine) - gain(coarse)) / (len(fine) - len(coarse)))
        if not len(coarse) < len(cuts) < len(fine):
            break
        coarse, fine = (cuts, fine) if len(cuts) <= size + 1 else (coarse, cuts)
    cuts = _spliced(coarse, fine, size)
    return np.asarray(centre + unit * np.diff(total[cuts]) / np.diff(mass[cuts]))


def _places(values: Array, counts: Indices, most: int) -> Indices:
    """Where cells may begin: as dense as optimal points are, the density to the power 1/3."""
    if len(values) <= most:
        return np.arange(len(values) + 1)
    lengths = np.cbrt(np.diff(values)) ** 2 * np.cbrt(counts[1:])
    ranked = np.sort(lengths)
    # A wide gap takes one place however wide it is, and leaves the rest to the others.
    spacing = (np.cumsum(ranked)[-most:] / np.arange(1, most + 1)).min()
    marks = np.floor(np.cumsum(np.minimum(lengths / spacing, 1)))
    return np.concatenate([[0], 1 + np.flatnonzero(np.diff(marks, prepend=0)), [len(values)]])


def _spliced(coarse: Indices, fine: Indices, size: int) -> Indices:
    """Cuts for `size` cells, as good as both: swap over where a fine cell lies in a coarse one."""
    extra = size + 1 - len(coarse)
    if extra == 0 or len(fine) <= size + 1:
        return fine if extra else coarse
    k = int(np.argmax(fine[extra + 1 : extra + len(coarse)] <= coarse[1:]))
    return np.append(fine[: k + extra + 1], coarse[k + 1 :])
