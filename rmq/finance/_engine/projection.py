"""Carrying a callable payoff onto a grid, kinks and jumps included."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rmq._trees.product_step import product_states
from rmq._trees.step import sparse_rows
from rmq._types import Array
from rmq.finance._engine.chain import Nodes
from rmq.finance._engine.operators import Axis

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_MAX_PANELS = 100_000


class Projection:
    """Node values whose integral against any smooth density is that of the payoff.

    They are the values at the nodes, plus each node's share of what interpolation misses.
    """

    def __init__(self, payoff: Callable[[Array], Array], nodes: Nodes) -> None:
        self.at_nodes = payoff(nodes.states)
        self._axes = nodes.axes
        self._shape = tuple(len(axis.nodes) for axis in reversed(nodes.axes))
        self._spread: list[csr_array] = []
        self._gather: list[csr_array] = []
        fine = []
        for factor, axis in enumerate(nodes.axes):
            points, weights = _rule(axis, _on_lines(payoff, nodes.axes, factor), len(nodes.axes))
            columns, basis = axis.interpolation(points)
            starts = np.arange(len(points) + 1) * basis.shape[1]
            weighted = basis * weights[:, None]
            weighted /= np.bincount(columns.ravel(), weighted.ravel())[columns]
            weighted[np.isin(columns, np.arange(len(axis.nodes))[axis.walls])] = 0
            spread, gather = (
                sparse_rows(data.ravel(), columns.ravel(), starts, len(axis.nodes))
                for data in (basis, weighted)
            )
            self._spread.append(spread)
            self._gather.append(gather.T.tocsr())
            fine.append(points)
        if fine:
            self._fine = payoff(product_states(fine)).reshape([len(x) for x in reversed(fine)])

    def payoff(self) -> Array:
        return self._corrected(self.at_nodes, self._fine) if self._axes else self.at_nodes

    def best_of(self, held: Array, carried: Array | None) -> Array:
        """The larger of `held` and the payoff plus `carried`."""
        waiting = held if carried is None else held - carried
        best = np.maximum(self.at_nodes, waiting)
        if self._axes:
            best = self._corrected(best, np.maximum(self._fine, self._interpolate(waiting)))
        return best if carried is None else best + carried

    def _interpolate(self, values: Array) -> Array:
        return _apply(self._spread, values.reshape(self._shape))

    def _corrected(self, at_nodes: Array, fine: Array) -> Array:
        return at_nodes + _apply(self._gather, fine - self._interpolate(at_nodes)).ravel()


def _apply(matrices: list[csr_array], values: Array) -> Array:
    """Apply one matrix along each factor."""
    for matrix in reversed(matrices):
        values = (matrix @ values).T
    return values


def _on_lines(
    payoff: Callable[[Array], Array], axes: tuple[Axis, ...], factor: int
) -> Callable[[Array], Array]:
    """The payoff along one factor, on a few lines of the other."""
    if len(axes) == 1:
        return lambda x: payoff(x)[None]
    other = np.quantile(axes[1 - factor].nodes, [0.3, 0.7])
    order = slice(None, None, 1 - 2 * factor)
    return lambda x: payoff(product_states([x, other])[:, order]).reshape(len(other), -1)


def _rule(axis: Axis, payoff: Callable[[Array], Array], factors: int) -> tuple[Array, Array]:
    """A quadrature rule on parts of the grid's gaps, halved wherever the payoff is not smooth."""
    size = len(axis.nodes)
    parts = max(8, 2048 // size) if factors == 1 else 3
    edges = np.interp(np.arange((size - 1) * parts + 1) / parts, np.arange(size), axis.nodes)
    left, width, settled = edges[:-1], np.diff(edges), []
    for depth in range(24 if factors == 1 else 12):
        values = payoff((left + np.outer(np.arange(5) / 4, width)).ravel()).reshape(
            -1, 5, len(left)
        )
        wobble = np.abs(np.diff(values, 4, axis=1)).max(axis=0)[0]
        # A kink's wobble falls with the width and a jump's does not, so jumps go deepest.
        rough = wobble > 1e-7 * 2.0**depth * np.ptp(values, axis=1).max(axis=0) + 1e-12 * np.abs(
            values
        ).max(axis=(0, 1))
        if not rough.any() or rough.sum() > (_MAX_PANELS if factors == 1 else 16):
            break
        settled.append(np.array([left[~rough], width[~rough]]))
        half = 0.5 * width[rough]
        left, width = np.append(left[rough], left[rough] + half), np.append(half, half)
    left, width = np.hstack([*settled, [left, width]])
    return (left[:, None] + width[:, None] * _GAUSS).ravel(), np.repeat(0.5 * width, 2)
