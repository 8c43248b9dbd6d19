"""The paper's own setting, whose loop over time is compiled."""

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.schemes import StepLaw
from rmq._quantizers import recursion
from rmq._quantizers.audit import Audit
from rmq._quantizers.newton.solver import Solver, euler_loop
from rmq._quantizers.scalar import raise_failure
from rmq._trees.contents import Contents, Marginal, OnDemand
from rmq._trees.scalar.step import ScalarStep
from rmq._trees.step import Step
from rmq._trees.tree import QuantizationTree
from rmq._types import Array


def plain_euler_tree(
    model: Coefficients,
    solver: Solver,
    start: Marginal,
    times: Array,
    sizes: list[int],
    audit: Audit,
    progress: bool,
) -> QuantizationTree:
    """The scalar recursion with no boundary, with its arrays in one table."""
    counts = np.array([len(start.grid), *sizes], dtype=np.int64)
    table, records = np.empty((4, counts.sum())), np.zeros((len(times), 7))
    table[:2, : counts[0]], records[0, :4] = start[:2], (counts[0], *start[2:])
    steps = recursion.counted(len(sizes), progress)
    with np.errstate(all="ignore"):
        k = euler_loop(solver, model, steps, times, counts, table, records, _checks.LARGEST)
    if k:
        raise_failure(
            table[0, : int(records[:, 0].sum())], k, times[k], int(records[k, 2]), records[k, 3]
        )
    points, weights, a, b = _checks.read_only(table)
    ends = [0, *np.cumsum(records[:, 0], dtype=np.int64).tolist()]

    def marginal(k: int) -> Marginal:
        span = slice(*ends[k : k + 2])
        (_, distortion, iterations, residual) = records[k, :4].tolist()
        return Marginal(points[span], weights[span], distortion, int(iterations), residual)

    def step(k: int) -> Step:
        span = slice(*ends[k : k + 2])
        move = ScalarStep(StepLaw(a[span], b[span], None))
        move.target = marginal(k + 1).grid
        return move

    variance, carried, slopes = records[1:, 4:].T
    balances = variance, carried, records[1:, 1], np.where(variance > 0, slopes - 1, 0)
    audit.warn(times, balances, marginal(len(sizes)))
    held = Contents(times, OnDemand(len(times), marginal), OnDemand(len(sizes), step))
    return QuantizationTree._holding(held)
