"""Grids for a weighted sample, by Lloyd's method or by CLVQ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmq._errors import ConvergenceError
from rmq._quantizers.clustering.nearest import SampleCloud, compete
from rmq._quantizers.clustering.ordered_sample import optimal_points
from rmq._trees.contents import Marginal
from rmq._types import Array, Indices

_PATIENCE = 10  # iterations over which Lloyd's progress is judged; fewer can stop on a plateau
_MAX_ITERATIONS = 10_000  # by default; far more than Lloyd needs unless it cycles
_MAX_MOMENTUM = 0.9  # more crosses flat valleys sooner, and overshoots more often
_ROUNDING = 1e-14  # of a coordinate; a smaller spread is none
_ERROR_ROUNDING = 1e-12  # of a cell's squared error
_SPLIT_OFFSET = 0.3  # of a cell's deviation; more parts the halves sooner, but invades others
_POINTS_PER_SPLIT = 3  # in each round of growth; more gives evener errors, in more rounds
_SETTLING = 2  # Lloyd steps after each round, so that the next sees which cells are worst
_MAX_ROUNDS = 100  # of growth; a third more each round reaches any size in 40
_MAX_REFILLS = 20  # of empty cells, which ties among the samples can empty again
_ROUGH_SAMPLES = 32  # for each point, while a grid grows; fewer are quicker and place it worse
_THINNING = 4  # the least gain in speed that is worth a second cloud
_CLVQ_PASSES = 8  # over the samples by default; the error falls slowly with more
_CLVQ_FIRST_GAIN, _CLVQ_DECAY = 0.1, 0.02  # large gains travel further, and leave more noise
_CLVQ_BATCH, _CLVQ_BATCH_WORK = 2**16, 2**27  # updates and coordinates between checks for Ctrl-C


class _Cells(NamedTuple):
    points: Array
    mass: Array
    error: Array
    centroids: Array

    @classmethod
    def of(cls, cloud: SampleCloud, points: Array, owners: Indices | None = None) -> _Cells:
        totals = cloud.assign(points, owners)
        mass = totals[:, :1]
        centroids = np.divide(totals[:, 2:], mass, out=points.copy(), where=mass > 0)
        return cls(points, mass[:, 0], totals[:, 1], centroids)

    @property
    def misses(self) -> Array:
        """The squared distance from each point to its centroid."""
        squares: Array = np.square(self.centroids - self.points).sum(axis=1)
        return squares

    @property
    def scatter(self) -> Array:
        """Each cell's error about its centroid, or zero where that is only rounding."""
        excess = self.error - self.mass * self.misses
        return np.where(
            excess
            > _ERROR_ROUNDING * self.error
            + _ROUNDING**2 * self.mass * np.square(self.points).sum(axis=1),
            excess,
            0.0,
        )


@dataclass(frozen=True)
class Clustering:
    """`tolerance` is the relative gain in distortion per iteration at which Lloyd stops."""

    method: str
    random: np.random.Generator
    tolerance: float
    max_iterations: int | None

    def __post_init__(self) -> None:
        if self.method == "newton":
            raise ValueError("method='newton' is for one dimension; use 'lloyd' or 'clvq'.")

    def fit(
        self, samples: Array, weights: Array, size: int, metric: Array | float, where: str
    ) -> tuple[Marginal, Indices]:
        """Return the grid and each sample's point. Distances are in units of `metric`.

        The points are the centroids of their samples, so the mean is kept exactly.
        """
        origin = samples[np.argmax(weights)]
        scaled = (samples - origin) / metric
        cloud = SampleCloud(scaled, weights)
        if self.method == "auto" and scaled.shape[1] == 1 and not np.ptp(weights):
            points = optimal_points(scaled[:, 0], size)[:, None]
        else:
            points = self._grow(cloud, scaled, weights, size)
        if self.method == "clvq":
            points, iterations = self._clvq(scaled, weights, points)
        else:
            points, iterations = self._lloyd(cloud, points, size, where)
        owners = np.empty(len(samples), dtype=np.int64)
        cells = _Cells.of(cloud, points, owners)
        for _ in range(_MAX_REFILLS):
            if cells.mass.all():
                break
            cells = _Cells.of(cloud, self._split(cells, size), owners)
        grid = origin + metric * cells.centroids
        distortion = weights @ np.square(samples - grid.take(owners, axis=0)).sum(axis=1)
        spread = cells.scatter > 0
        # A uniform cell's squared width is 12 times its variance.
        ratios = (cells.mass * cells.misses)[spread] / (12 * cells.scatter[spread])
        residual = np.sqrt(ratios.max(initial=0))
        return Marginal(grid, cells.mass.copy(), float(distortion), iterations, residual), owners

    def _split(self, cells: _Cells, size: int) -> Array:
        """The centroids, less the empty cells, with the worst cells halved to approach `size`."""
        used = cells.mass > 0
        points, scatter = cells.centroids[used], cells.scatter[used]
        worst = np.argsort(-scatter, kind="stable")[: size - len(points)]
        worst = worst[scatter[worst] > 0]
        offsets = self.random.standard_normal((len(worst), points.shape[1]))
        offsets *= (
            _SPLIT_OFFSET
            * np.sqrt(scatter[worst] / cells.mass[used][worst] / points.shape[1])[:, None]
        )
        points[worst] += offsets
        return np.vstack([points, points[worst] - 2 * offsets])

    def _grow(self, cloud: SampleCloud, samples: Array, weights: Array, size: int) -> Array:
        """Split the worst cells in rounds. That evens their errors, as in an optimal grid."""
        if (
            len(samples) >= _THINNING * _ROUGH_SAMPLES * size
        ):  # a part of the sample is enough to get near
            part = self.random.choice(len(samples), _ROUGH_SAMPLES * size, replace=False)
            part[0] = np.argmax(weights)
            rough = self._grow_from(SampleCloud(samples[part], weights[part]), samples[:1], size)
            return rough if len(rough) == size else self._grow_from(cloud, rough, size)
        return self._grow_from(cloud, samples[:1], size)

    def _grow_from(self, cloud: SampleCloud, points: Array, size: int) -> Array:
        for _ in range(_MAX_ROUNDS):
            cells = _Cells.of(cloud, points)
            if cells.mass.all() and (len(points) == size or not cells.scatter.any()):
                return cells.centroids
            points = self._split(
                cells, min(size, len(points) + 1 + len(points) // _POINTS_PER_SPLIT)
            )
            for _ in range(_SETTLING):
                points = _Cells.of(cloud, points).centroids
        return points

    def _lloyd(self, cloud: SampleCloud, points: Array, size: int, where: str) -> tuple[Array, int]:
        """Lloyd's iteration with momentum, which is dropped whenever it overshoots."""
        cells, run = _Cells.of(cloud, points), 0
        previous, history = cells.centroids, [cells.error.sum()]
        for iteration in range(1, (self.max_iterations or _MAX_ITERATIONS) + 1):
            if not cells.mass.all():
                cells, run = _Cells.of(cloud, self._split(cells, size)), 0
                previous = cells.centroids
            push = min(run / (run + 3), _MAX_MOMENTUM) * (cells.centroids - previous)
            trial = _Cells.of(cloud, cells.centroids + push)
            previous, run = cells.centroids, run + 1
            if run == 1 or trial.error.sum() < history[-1]:
                cells = trial
            else:
                run = 0
            history.append(cells.error.sum())
            gain = history[max(iteration - _PATIENCE, 0)] - history[-1]
            if gain <= min(iteration, _PATIENCE) * self.tolerance * history[-1]:
                return cells.centroids, iteration
        raise ConvergenceError(
            f"Lloyd's method was still improving {where} after {iteration} iterations. "
            "Raise max_iterations or tolerance."
        )

    def _clvq(self, samples: Array, weights: Array, points: Array) -> tuple[Array, int]:
        """Competitive learning, with a gain that falls geometrically."""
        updates = self.max_iterations or _CLVQ_PASSES * len(samples)
        columns, cumulative = np.array(points.T, order="C"), np.cumsum(weights)
        batch = min(_CLVQ_BATCH, _CLVQ_BATCH_WORK // points.size + 1)
        for begin in range(0, updates, batch):
            count = min(batch, updates - begin)
            levels = (np.arange(count) + self.random.random()) * (cumulative[-1] / count)
            drawn = self.random.permutation(np.searchsorted(cumulative[:-1], levels))
            gains = _CLVQ_FIRST_GAIN * _CLVQ_DECAY ** (np.arange(begin, begin + count) / updates)
            compete(columns, samples.take(drawn, axis=0), gains)
        return np.array(columns.T, order="C"), updates


def deviations(samples: Array, weights: Array) -> Array:
    """The metric under which every factor counts alike."""
    origin = samples[np.argmax(weights)]
    offsets = samples - origin
    deviation = np.sqrt(weights @ np.square(offsets - weights @ offsets))
    size = np.abs(origin)
    metric: Array = np.where(deviation > _ROUNDING * size, deviation, 1 + size)
    return metric
