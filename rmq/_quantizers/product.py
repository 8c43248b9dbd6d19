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
from rmq._dynamics.vector_step import EulerMove
from rmq._dynamics.times import time_grid
from rmq._quantizers import recursion, scalar
from rmq._quantizers.settings import check_settings, checked_sizes
from rmq._quantizers.start import first_marginal
from rmq._trees.contents import Marginal
from rmq._trees.product_step import ProductStep
from rmq._trees.scalar_step import ScalarStep
from rmq._trees.step import Step
from rmq._trees.tree import QuantizationTree
from rmq._types import Array, Seed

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
    rng, tolerance, max_iterations
        As for `MarginalQuantizer`. Only a random ``x0`` uses `rng`.
    """

    sizes: Sequence[int]
    _: KW_ONLY
    method: str = "auto"
    rng: Seed = None
    tolerance: float | None = None
    max_iterations: int | None = None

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
        start = first_marginal(x0, min(math.prod(self.sizes), _RANDOM_START_SIZE), self.rng)
        if start.grid.shape[1:] != (2,):
            raise ValueError(
                "x0 must have two factors. For any other number use MarginalQuantizer."
            )
        coefficients.check_start(start.grid)
        solvers = [
            scalar.scalar_solver(self.method, self.tolerance, self.max_iterations) for _ in range(2)
        ]

        def advance(k: int, t: float, dt: float, last: Marginal) -> tuple[Step, Marginal]:
            first, second, correlation = _factor_steps(coefficients, t, dt, last.grid)
            found = [
                scalar.quantize_step(*factor, size, solver, k, t + dt)
                for factor, size, solver in zip(
                    [(first, last.weights), _merged(second, last.weights)],
                    self.sizes,
                    solvers,
                    strict=True,
                )
            ]
            second.target = found[1].grid
            step = ProductStep(first, second, correlation)
            return step, Marginal(
                step.target,
                np.maximum(step.forward(last.weights), 0),
                sum(marginal.distortion for marginal in found),
                sum(marginal.iterations for marginal in found),
                max(marginal.residual for marginal in found),
            )

        return recursion.grow(start, grid, advance, progress)


def _factor_steps(
    model: Coefficients, t: float, dt: float, x: Array
) -> tuple[ScalarStep, ScalarStep, Array]:
    move = EulerMove(model, t, dt, x)
    means, deviations = move.mean.T.copy(), np.linalg.norm(move.loadings, axis=1).T.copy()
    directions = move.loadings / np.where(deviations > 0, deviations, 1).T[:, None]
    correlation = np.clip(directions.prod(axis=2).sum(axis=1), -1, 1)
    first, second = (StepLaw(a, b, None) for a, b in zip(means, deviations, strict=True))
    return scalar.bounded_step(first, x[:, 0], model.boundary), ScalarStep(second), correlation


def _merged(step: ScalarStep, weights: Array) -> tuple[ScalarStep, Array]:
    """The same mixture with each run of equal laws, such as a line of the grid, as one source."""
    a, b, _ = step.law
    starts = np.flatnonzero(np.append(True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])))
    return ScalarStep(StepLaw(a[starts], b[starts], None)), np.add.reduceat(weights, starts)
