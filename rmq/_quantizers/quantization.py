"""The quantization of one distribution."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmq import _checks
from rmq._quantizers.clustering.fitting import Clustering
from rmq._quantizers.laws import distributions
from rmq._quantizers.laws.density import PanelledDensity
from rmq._quantizers.laws.sobol import power_of_two_above, sobol_normals, sobol_uniforms
from rmq._quantizers.sampled import SAMPLE_COPIES, in_order, sample_count
from rmq._quantizers.scalar import convergence_error, scalar_solver
from rmq._quantizers.settings import check_settings
from rmq._trees.contents import Marginal
from rmq._trees.cubature import cubature
from rmq._types import Array, Seed, StateFunction

# A single grid can afford tighter tolerances and more samples than each step of a tree.
_TOLERANCE, _LLOYD_TOLERANCE = 1e-10, 3e-6
_SAMPLES_PER_POINT, _SAMPLE_RANGE = 1024, (2**16, 2**20)
_ROUNDINGS = 8  # of the mean, in each cell; no residual can be smaller


@dataclass(frozen=True, eq=False)
class Quantization:
    """A distribution as a few weighted points. It can be the ``x0`` of a tree.

    Attributes
    ----------
    grid : ndarray
        The points, of shape ``(N,)`` or ``(N, d)``.
    weights : ndarray
        Their probabilities.
    distortion : float
        The mean squared distance from the variable to its point.
    """

    grid: Array
    weights: Array
    distortion: float

    def __post_init__(self) -> None:
        grid = _checks.finite_array("grid", self.grid)
        weights = _checks.finite_array("weights", self.weights, ndim=1)
        if grid.ndim not in (1, 2) or len(grid) != len(weights) or grid.size == 0:
            raise ValueError("grid must have shape (N,) or (N, d), and weights shape (N,).")
        if np.any(weights < 0) or abs(weights.sum() - 1) > _checks.WEIGHT_TOLERANCE:
            raise ValueError("weights must not be negative, and must sum to 1.")
        if not (isinstance(self.distortion, numbers.Real) and 0 <= float(self.distortion) < np.inf):
            raise ValueError("distortion must be finite and not negative.")
        object.__setattr__(self, "grid", _checks.read_only(grid))
        object.__setattr__(self, "weights", _checks.read_only(weights))
        object.__setattr__(self, "distortion", float(self.distortion))

    def expectation(self, f: StateFunction) -> float | Array:
        """Return E f(X). `f` takes the grid, and returns one value or one row per point."""
        return cubature(f, self.grid, self.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantization, (self.grid, self.weights, self.distortion)

    def __repr__(self) -> str:
        return (
            f"<Quantization: size {len(self.grid)}, dimension {self.grid[0].size}, "
            f"distortion {self.distortion:.6g}>"
        )


def quantize(
    distribution: Any,
    size: int,
    *,
    method: str = "auto",
    rng: Seed = None,
    samples: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Quantization:
    """Find a stationary grid for a distribution, under the Euclidean distance.

    Parameters
    ----------
    distribution : SciPy distribution or array_like
        A continuous scalar distribution with a finite variance, frozen or new-style; a frozen
        ``multivariate_normal``; or samples of shape ``(M,)`` or ``(M, d)``. With the default
        method, samples of one dimension get the optimal grid, by dynamic programming.
    size : int
        The number of points.
    method, rng, tolerance, max_iterations
        As for `MarginalQuantizer`.
    samples : int, optional
        How many Sobol points stand for a multivariate normal, or feed CLVQ.

    Raises
    ------
    ConvergenceError
        If no grid is found.
    """
    size = _checks.integer("size", size, 1, _checks.MAX_SIZE)
    check_settings(method, rng, samples, tolerance, max_iterations)
    has_rows = isinstance(distribution, list | tuple | range) or hasattr(distribution, "__array__")
    is_scalar = not (has_rows or distributions.is_multivariate_normal(distribution))
    with np.errstate(all="ignore"):
        if is_scalar and method != "clvq":
            law = distributions.ScalarDistribution(distribution)
            return _quantize_density(law, size, method, tolerance, max_iterations)
        random = _checks.generator(rng)
        clustering = Clustering(method, random, tolerance or _LLOYD_TOLERANCE, max_iterations)
        if has_rows:
            given = _checks.real_array("distribution", distribution)
            is_scalar = given.ndim == 1
            columns = given[:, None] if is_scalar else given
            points = _checks.finite_array("distribution", columns, ndim=2)
            _checks.integer("The number of samples", len(points), 1, _checks.MAX_ENTRIES)
            _checks.integer("The dimension", points.shape[1], 1, _checks.MAX_DIMENSION)
        else:
            wanted = int(np.clip(_SAMPLES_PER_POINT * size, *_SAMPLE_RANGE))
            points = _sample(
                distribution, power_of_two_above(sample_count(size, samples, wanted)), random
            )
        spread = float(np.ptp(points, axis=0).max()) or 1.0
        weights = np.full(len(points), 1 / len(points))
        marginal, _ = clustering.fit(points, weights, size, spread, "on this distribution")
    return Quantization(*(in_order(marginal) if is_scalar else marginal)[:3])


def _sample(distribution: Any, count: int, random: np.random.Generator) -> Array:
    is_normal = distributions.is_multivariate_normal(distribution)
    dimension = len(distribution.mean) if is_normal else 1
    _checks.integer("The dimension", dimension, 1, _checks.MAX_DIMENSION)
    _checks.entries("The sample", SAMPLE_COPIES * count * dimension, "lower samples or size")
    if is_normal:
        variances, axes = np.linalg.eigh(distribution.cov)
        normals = sobol_normals(1, count, dimension, random)[0]
        points = distribution.mean + normals @ (axes * np.sqrt(np.maximum(variances, 0))).T
    else:
        law = distributions.ScalarDistribution(distribution)
        points = law.quantile(sobol_uniforms(count, 1, random))
    return _checks.finite_array("The sample of distribution", points)


def _quantize_density(
    law: distributions.ScalarDistribution,
    size: int,
    method: str,
    tolerance: float | None,
    max_iterations: int | None,
) -> Quantization:
    rounding = _ROUNDINGS * size * float(np.spacing(abs(law.mean))) / law.deviation
    solver = scalar_solver(method, max(tolerance or _TOLERANCE, rounding), max_iterations)
    solution = solver.solve(PanelledDensity(law).law(), size)
    found = Marginal(*solution[:5])
    if not solution[5]:
        raise convergence_error("for this distribution", found.iterations, found.residual)
    grid, weights = law.mean + law.deviation * found.grid, found.weights / found.weights.sum()
    return Quantization(grid, weights, law.deviation**2 * found.distortion)
