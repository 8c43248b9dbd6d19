"""Rotated product grids, as the step conditions see them.

Values have the shape (first axis, all other axes, column).
"""

from __future__ import annotations

import copy
import math
from functools import partial

import numpy as np
from scipy.special import ndtr

from rmq._induction.grid import Ends, Function, Grid, Placement, ProductGrid, dropped
from rmq._induction.kinks import ABSORBING, OPEN, project, sharp_cells
from rmq._trees.rotated.product import Product
from rmq._types import Array, Indices

_BISECTIONS = 5  # of a cell that holds a jump; each halves the error that is left, at a call each
_LASTING = 0.5  # the share of a cell's change that must outlast them, to be a jump
_FEW_LINES = 0.02  # a jump that crosses a smaller share of the lines is not worth placing
_PROJECTED = 100_000  # nodes, whose kinks are placed together; more take more memory


class RotatedGrid(Grid):
    """Every factor moves along the first axis, so kinks cross the cells at all places.

    Their errors then mostly cancel. Those of jumps are larger, so jumps are placed along that axis.
    """

    def __init__(self, product: Product, scores: Array) -> None:
        """`scores` are the first line's nodes, in deviations from the law's centre."""
        self.product, self._scores, self.before = product, scores, None
        self.shape = len(scores), math.prod(product.shape[1:])

    @property
    def states(self) -> Array:
        return self.product.states()

    def at_nodes(self, function: Function, holding: Array) -> Array:
        """By column, and then as the values are."""
        held = holding.reshape(-1, holding.shape[2])
        values = np.empty(held.shape[::-1])
        for span, states in self.product.blocks():
            for column, row in enumerate(values):
                row[span] = function(states, column, held[span, column])
        return values.reshape(-1, *self.shape)

    def apply(self, function: Function, holding: Array) -> Array:
        values = self.at_nodes(function, holding)
        for column, table in enumerate(values):
            cells = sharp_cells(table)
            if len(cells) > _FEW_LINES * self.shape[1]:
                self._place_jumps(function, column, holding[..., column], table, cells)
        return values.transpose(1, 2, 0)

    def _place_jumps(
        self, function: Function, column: int, holding: Array, values: Array, cells: Indices
    ) -> None:
        """Find each jump in its cell, and give the two nodes what a sum over the nodes misses.

        That is exact for the normal law. For the law times a smooth factor, Euler and Maclaurin's
        next term is added too. Both average about 0 over the jump's place in its cell, so that an
        error in a jump's size adds no bias.
        """
        i, lines = np.divmod(cells, self.shape[1])
        before, left, right, after = (values[i + k, lines] for k in (-1, 0, 1, 2))
        slope, line = 0.5 * (after - right + left - before), self.product.lines[0]
        right = right - slope  # from here on, the values are taken less the smooth slope
        whole, place = right - left, np.zeros(len(cells))
        held, rise = holding[i, lines], holding[i + 1, lines] - holding[i, lines]
        for k in range(1, _BISECTIONS + 1):
            s = place + 0.5**k
            states = self.product.states_at(_between(line, i, s), lines)
            middle = function(states, column, held + s * rise) - s * slope
            is_later = np.abs(right - middle) > np.abs(middle - left)
            place = np.where(is_later, s, place)
            left, right = np.where(is_later, middle, left), np.where(is_later, right, middle)
            is_jump = np.abs(right - left) > _LASTING * np.abs(whole)
            if np.count_nonzero(is_jump) <= _FEW_LINES * self.shape[1]:
                return
        jump, s = is_jump * (right - left), place + 0.5 ** (_BISECTIONS + 1)
        z, volumes = self._scores, np.gradient(self._scores, edge_order=2)
        density = np.exp(-0.5 * z * z)
        weights, score = density * volumes / (density @ volumes), _between(z, i, s)
        below, above = weights.cumsum()[i], weights[::-1].cumsum()[::-1][i + 1]
        missed = np.where(score > 0, ndtr(-score) - above, below - ndtr(score))
        moment = 0.5 * (s * s - s + 1 / 6) * weights[i] ** (1 - s) * weights[i + 1] ** s
        values[i, lines] += jump * (missed * (1 - s) - moment) / weights[i]
        values[i + 1, lines] += jump * (missed * s + moment) / weights[i + 1]


def _between(line: Array, cells: Indices, shares: Array) -> Array:
    """The cubic through the line's nodes, at these shares of its cells."""
    before, left, right, after = (line[cells + k] for k in (-1, 0, 1, 2))
    bend = (2 - shares) * (before - 2 * left + right) + (1 + shares) * (left - 2 * right + after)
    return np.asarray(left + shares * (right - left - (1 - shares) * bend / 6))


class AlignedGrid(ProductGrid):
    """The first factor moves along the first axis alone, and has the values `first` on it.

    Barriers and dividends act along that axis, and kinks are placed along it.
    """

    def __init__(self, rotated: RotatedGrid, first: Array, ends: Ends) -> None:
        super().__init__([first], [ends, (OPEN, OPEN)])
        self._rotated, self.shape, self._fallen = rotated, rotated.shape, 0.0

    @property
    def states(self) -> Array:
        states = self._rotated.states
        states[:, 0] = self.first.repeat(self.shape[1])
        return self.to_states(states)

    def placing(self, placement: Placement) -> Grid:
        """Exercise comes only at whole steps here, so it never needs its kinks averaged."""
        if placement is not Placement.NONE:
            return self
        grid = copy.copy(self)
        grid.placement = placement
        return grid

    def _on_lines(
        self, function: Function, column: int, offset: int, x: Array, lines: Indices, held: Array
    ) -> Array:
        product = self._rotated.product
        first = product.maps[0].coordinate(x + self._fallen) - product.origin[0]
        states = product.states_at(first, offset + lines)
        states[:, 0] = x
        return function(self.to_states(states), column, held)

    def apply(self, function: Function, holding: Array) -> Array:
        if self.placement is Placement.NONE:
            return Grid.apply(self, function, holding)
        values, width = np.empty_like(holding), max(_PROJECTED // self.shape[0], 1)
        for column in range(holding.shape[2]):
            for offset in range(0, self.shape[1], width):
                on_lines = partial(self._on_lines, function, column, offset)
                held = np.ascontiguousarray(holding[:, offset : offset + width, column])
                found = np.add(*project(self.first, self.ends[0], held, on_lines, 1))
                if self.ends[0][0] == ABSORBING:  # an atom, which may differ from what is beside it
                    lines = np.arange(held.shape[1])
                    found[0] = on_lines(np.full(len(lines), self.first[0]), lines, held[0])
                values[:, offset : offset + width, column] = found
        return values

    def after_drop(self, amount: float, floor: float) -> Grid:
        grid = copy.copy(self)
        grid.first, grid._fallen = self.first - amount, amount
        grid.to_states = partial(dropped, 0.0, floor)
        return grid
