"""One step of a model on a rotated product grid, with signed weights of fourth order.

The coefficients are read in the middle of the step. The exponential of their generator is then
summed as a Chebyshev series, whose length grows only as the root of the generator's stiffness.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from rmq._dynamics.fields import Dynamics
from rmq._induction.grid import Ends
from rmq._induction.kinks import ABSORBING, OPEN, REFLECTING
from rmq._trees.rotated.axes import Axes
from rmq._trees.rotated.lines import differences, taylor_weights
from rmq._trees.rotated.product import Product
from rmq._trees.transitions import ProductGenerator
from rmq._types import Array

_CUT_OFF = 1e-6  # the size of the series' last term
_MOST_CELLS = 24.0  # that the drift may cross in one series; more would cancel its digits
_MOST_SERIES = 300  # in a step; a model that needs more is refused
# What the mixed differences may add to the largest rate. They vanish on the shortest waves.
_MIXED = 1.15


class Line(NamedTuple):
    """An axis's nodes, the kinds of its ends, and the nodes that no difference may reach past."""

    nodes: Array
    ends: Ends = (OPEN, OPEN)
    edges: Sequence[int] = ()
    is_degenerate: bool = False  # the noise dies out at the lower end


class Exponential:
    """Along each axis the grid is centre + scale * nodes, where those two change with the time."""

    def __init__(
        self,
        dynamics: Dynamics,
        axes: Axes,
        lines: list[Line],
        stiffest: float,
    ) -> None:
        """Time runs slower at a node whose rates are over `stiffest` times the centre's.

        Only the far corners of a grid have such rates.
        """
        self._dynamics, self._axes, self._lines, self._stiffest = dynamics, axes, lines, stiffest
        self.products = 0  # of the generator with a column, so far
        self.sizes = [len(line.nodes) for line in lines]
        self._slopes, self._curves = (
            list(part) for part in zip(*(differences(x.nodes, x.edges) for x in lines), strict=True)
        )
        for line, slopes, curves in zip(lines, self._slopes, self._curves, strict=True):
            if line.ends[0] == REFLECTING and not line.is_degenerate:
                slopes[0], curves[0, 2:4] = 0, np.array([-2, 2]) / np.ptp(line.nodes[:2]) ** 2
            elif line.ends[0] == REFLECTING:
                slopes[0, 2:] = taylor_weights(line.nodes[:3], line.nodes[0])[1]
        self._generator = ProductGenerator(self._slopes, self._curves)
        self._table = np.empty((self.rows(len(lines)), math.prod(self.sizes)))

    @staticmethod
    def rows(axes: int) -> int:
        """How many coefficients a node has."""
        return axes * (axes + 3) // 2 + 1

    def prepare(self, times: Array, centres: Array, scales: Array) -> None:
        """For the step between two times, at which the grid has these centres and scales."""
        dt, growth = times[1] - times[0], np.log(scales[1] / scales[0])
        # With these means of the scale, the step is exact for constant coefficients.
        mean = scales[0] * _mean_exponential(growth)
        root = scales[0] * np.sqrt(_mean_exponential(2 * growth))
        lines = [
            c + s * x.nodes for c, s, x in zip(centres.mean(axis=0), mean, self._lines, strict=True)
        ]
        for span, states in Product.on(self._axes, lines).blocks():
            drift, covariance, rates = self._coefficients(float(times.mean()), span, states)
            rows = iter(self._table[:, span])
            for a in range(len(lines)):
                next(rows)[:] = (dt * drift[a] - (centres[1, a] - centres[0, a])) / mean[a]
                for b in range(a, len(lines)):
                    share = dt / (root[a] * root[b]) * (0.5 if a == b else 1)
                    np.multiply(covariance[a, b], share, out=next(rows))
            np.multiply(rates, dt, out=next(rows))
        self._table[~np.isfinite(self._table)] = 0
        self._bound(growth)

    def _coefficients(self, t: float, span: slice, states: Array) -> tuple[Array, Array, Array]:
        dynamics = self._dynamics
        states = self._axes.off_walls(dynamics.above_boundary(states))
        drift, loadings = dynamics.sample(t, states)
        if self._lines[0].ends[0] == ABSORBING:
            absorbed = slice(max(math.prod(self.sizes[1:]) - span.start, 0))
            drift[absorbed, 0] = loadings[absorbed, 0] = 0
        rates = dynamics.discounting.unchecked_rates(t, states)
        return *self._axes.moments(states, drift, loadings), rates

    def _bound(self, growth: Array) -> None:
        """Add the grid's own widening to the drifts, and scale the table for the series."""
        table, count = self._table.reshape(-1, *self.sizes), len(self.sizes)
        spreading, crossing, rows = np.zeros(self.sizes), np.abs(table[-1]), iter(table)

        def along(axis: int, values: Array) -> Array:
            return values.reshape(-1, *[1] * (count - 1 - axis))

        for a, line in enumerate(self._lines):
            drift, variance = next(rows), next(rows)
            drift -= along(a, growth[a] * line.nodes)
            for end, keep in ((0, np.maximum), (-1, np.minimum)):  # no value comes from outside
                rim = np.moveaxis(drift, a, 0)[end]
                keep(rim, 0, out=rim)
            crossing += np.abs(drift) * along(a, np.abs(self._slopes[a]).sum(axis=1))
            spreading += variance * along(a, np.abs(self._curves[a]).sum(axis=1))
            for _ in range(a + 1, count):
                next(rows)
        rates = _MIXED * spreading + crossing
        most = self._stiffest * rates[tuple(size // 2 for size in self.sizes)]
        if rates.max() > most > 0:
            slowing = np.minimum(most / rates, 1)
            table *= slowing
            rates, crossing = rates * slowing, crossing * slowing
        largest, crossed = max(float(rates.max()), _CUT_OFF), float(crossing.max())
        self._repeats = math.ceil(crossed / _MOST_CELLS) or 1
        if self._repeats > _MOST_SERIES:
            raise ValueError(
                "The drift is too strong for the noise to be priced with three factors or more. "
                "Take out a factor that reverts or moves much faster than the others."
            )
        table *= 2 / largest
        self._terms = _chebyshev_terms(largest / self._repeats, crossed / largest)

    def carry(self, by_column: Array, moving: slice) -> None:
        """Take values back over the step, in place. Only some of the first axis's nodes move."""
        self.products += self._repeats * len(self._terms)
        for column in by_column:
            for _ in range(self._repeats):
                self._generator.series(self._table, self._terms, column, moving.start, moving.stop)


def _mean_exponential(growth: Array) -> Array:
    """Of exp(growth s), for s from 0 to 1."""
    return np.asarray(np.where(growth == 0, 1, np.expm1(growth) / np.where(growth == 0, 1, growth)))


def _chebyshev_terms(largest: float, drift_share: float) -> Array:
    """Those of exp(L) in T_k(1 + 2 L / largest).

    A drift takes eigenvalues off the real line, where T_k grows as a power, so more terms count.
    """
    edge = 1 + 2j * drift_share
    growth = math.log(abs(edge + np.sqrt(edge * edge - 1)))
    orders = np.arange(int(growth * largest + 5 * math.sqrt(largest)) + 20)
    terms = ive(orders, 0.5 * largest) * np.where(orders, 2, 1)
    terms = terms[: np.flatnonzero(np.log(terms) + growth * orders > math.log(_CUT_OFF))[-1] + 2]
    return np.asarray(terms / terms.sum())
