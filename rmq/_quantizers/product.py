"""Two factors, with an optimal grid for each."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import EulerModel
from rmq._dynamics.schemes import StepLaw
from rmq._dynamics.times import time_grid
from rmq._dynamics.vector_step import VectorStep
from rmq._quantizers import recursion, scalar
from rmq._quantizers.audit import Audit, Balance, balance
from rmq._quantizers.settings import check_settings, checked_sizes
from rmq._quantizers.start import first_marginal
from rmq._trees.contents import Marginal, variances
from rmq._trees.product.step import ProductStep
from rmq._trees.scalar.step import ScalarStep
from rmq._trees.step import Step
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Indices, Seed

_MAX_NODES = 40_000  # a transition has the square of this
_RANDOM_START_SIZE = 500  # more points follow the law better, and take longer to fit


@dataclass(frozen=True)
class ProductQuantizer:
    """Quantizes each factor of a two-factor Euler scheme, and joins the grids by their product.

    A tree's grids have shape ``(sizes[0] * sizes[1], 2)``, with the first factor varying fastest.

    Parameters
    ----------
    sizes : pair of int
        The number of points of each factor. Their product is at most 40,000.
    method : {"auto", "newton", "lloyd"}
    rng, tolerance, max_iterations, match_moments
        As for `MarginalQuantizer`. Only a random ``x0`` uses `rng`.
    """

    sizes: Sequence[int]
    _: KW_ONLY
    method: str = "auto"
    rng: Seed = None
    tolerance: float | None = None
    max_iterations: int | None = None
    match_moments: bool = False

    def __post_init__(self) -> None:
        sizes = checked_sizes("sizes", self.sizes)
        if isinstance(sizes, int) or len(sizes) != 2:
            raise ValueError(
                "sizes must be a pair, one for each factor. Use MarginalQuantizer for one factor "
                "or for more than two."
            )
        _checks.integer("The product of sizes", math.prod(sizes), 1, _MAX_NODES)
        object.__setattr__(self, "sizes", sizes)
        _checks.choice("method", self.method, ("auto", "newton", "lloyd"))
        object.__setattr__(self, "match_moments", _checks.flag("match_moments", self.match_moments))
        check_settings(self.method, self.rng, None, self.tolerance, self.max_iterations)

    def build(
        self,
        model: EulerModel,
        x0: object,
        horizon: float | None = None,
        steps: int | None = None,
        *,
        times: ArrayLike | None = None,
        progress: bool = False,
    ) -> QuantizationTree:
        """As `MarginalQuantizer.build`. A distribution as `x0` gets at most 500 points."""
        coefficients, grid = Coefficients(model), time_grid(horizon, steps, times)
        recursion.check_total_size(2 * math.prod(self.sizes) * (len(grid) - 1))
        start, lost = first_marginal(
            x0, min(math.prod(self.sizes), _RANDOM_START_SIZE), self.rng, self.match_moments
        )
        if start.grid.shape[1:] != (2,):
            raise ValueError(
                "x0 must have two factors. For any other number use MarginalQuantizer."
            )
        coefficients.check_start(start.grid)
        solvers = [
            scalar.scalar_solver(self.method, self.tolerance, self.max_iterations) for _ in range(2)
        ]

        def advance(k: int, t: float, dt: float, last: Marginal) -> tuple[Step, Marginal, Balance]:
            x, weights = last[:2]
            first, second, correlation = _factor_steps(coefficients, t, dt, x, self.match_moments)
            merged, merged_weights, starts = _merged(second, weights)
            lines: list[Indices | None] = [None, None]
            if self.match_moments:
                lines = [np.unique(v, return_inverse=True)[1] for v in (x[:, 0], x[starts, 1])]
            wanted = np.array([first.variance(weights), second.variance(weights)])
            found = [
                scalar.quantize_factor(*factor, k, t + dt)[0]
                for factor in zip(
                    (first, merged),
                    (weights, merged_weights),
                    lines,
                    self.sizes,
                    solvers,
                    strict=True,
                )
            ]
            second.target, second.is_matched = merged.target, merged.is_matched
            second.law = second.law._replace(b=merged.law.b.repeat(np.diff([*starts, len(x)])))
            step = ProductStep(first, second, correlation)
            marginal = Marginal(
                step.target,
                np.maximum(step.forward(weights), 0),
                sum(marginal.distortion for marginal in found),
                sum(marginal.iterations for marginal in found),
                max(marginal.residual for marginal in found),
            )
            losses = wanted - variances(marginal)
            means = np.column_stack([first.law.a, second.law.a])
            return step, marginal, balance(x, weights, means, means - x, losses)

        return recursion.grow(start, grid, advance, Audit(1, self.match_moments, lost), progress)


def _factor_steps(
    model: Coefficients, t: float, dt: float, x: Array, match_moments: bool
) -> tuple[ScalarStep, ScalarStep, Array]:
    move = VectorStep(model, t, dt, x, match_moments=match_moments)
    means, deviations = move.mean.T.copy(), np.linalg.norm(move.loadings, axis=1).T.copy()
    directions = move.loadings / np.where(deviations > 0, deviations, 1).T[:, None]
    correlation = np.clip(directions.prod(axis=2).sum(axis=1), -1, 1)
    first, second = (StepLaw(a, b, None) for a, b in zip(means, deviations, strict=True))
    bounded = scalar.bounded_step(first, x[:, 0], model.boundary)
    bounded.folds = move.folds
    return bounded, ScalarStep(second), correlation


def _merged(step: ScalarStep, weights: Array) -> tuple[ScalarStep, Array, Indices]:
    """The same mixture with each run of equal laws as one source, and where the runs start."""
    a, b, _ = step.law
    starts = np.flatnonzero(np.append(True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])))
    return ScalarStep(StepLaw(a[starts], b[starts], None)), np.add.reduceat(weights, starts), starts
