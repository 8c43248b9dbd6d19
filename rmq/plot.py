"""Pictures of trees and grids. Each function draws on `ax`, or new axes, and returns them.

They need Matplotlib, which the ``plot`` extra installs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rmq import _checks
from rmq._quantizers.clustering import deviations
from rmq._quantizers.quantization import Quantization
from rmq._trees.tree import QuantizationTree
from rmq._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cells", "grids", "marginal"]


def grids(tree: QuantizationTree, *, factor: int = 0, ax: Axes | None = None) -> Axes:
    """Draw every grid against time, with each point coloured by its weight."""
    if not isinstance(tree, QuantizationTree):
        raise TypeError(f"tree must be a QuantizationTree, not {tree!r}.")
    states = np.concatenate([_factor(grid, factor) for grid in tree.grids])
    times = np.repeat(tree.times, [len(grid) for grid in tree.grids])
    weights = np.concatenate(tree.weights)
    ax = _axes(ax)
    dots = ax.scatter(times, states, c=weights, s=6, lw=0, vmin=0, vmax=np.quantile(weights, 0.97))
    ax.figure.colorbar(dots, ax=ax, label="weight", extend="max")
    ax.set(xlabel="time", ylabel="state")
    return ax


def marginal(
    source: QuantizationTree | Quantization,
    step: int = -1,
    *,
    factor: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one grid's weights against its points."""
    grid, weights = _grid_and_weights(source, step)
    points, position = np.unique(_factor(grid, factor), return_inverse=True)
    ax = _axes(ax)
    ax.plot(points, np.bincount(position, weights), ".", markersize=3)
    ax.set(xlabel="state", ylabel="weight")
    return ax


def cells(
    source: QuantizationTree | Quantization, step: int = -1, *, ax: Axes | None = None
) -> Axes:
    """Draw the Voronoi cells of a two-dimensional grid, coloured by weight.

    A tree's cells are drawn in the metric that built them, where the factors spread alike.
    """
    grid, weights = _grid_and_weights(source, step)
    if grid.shape[1:] != (2,):
        raise ValueError("source must be two-dimensional to have cells; use marginal or grids.")
    ax = _axes(ax)
    from matplotlib.collections import PolyCollection
    from scipy.spatial import Voronoi

    metric = deviations(grid, weights) if isinstance(source, QuantizationTree) else 1.0
    scaled = (grid - grid[0]) / metric
    # Four far corners close every cell.
    corners = 10 * (np.abs(scaled).max() or 1) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    diagram = Voronoi(np.vstack([scaled, corners]))
    vertices = grid[0] + metric * diagram.vertices
    polygons = [vertices[diagram.regions[region]] for region in diagram.point_region[:-4]]
    patches = PolyCollection(polygons, array=weights, edgecolors="white", linewidths=0.4)
    ax.plot(*grid.T, ".", color="black", markersize=2)
    ax.add_collection(patches, autolim=False)
    ax.figure.colorbar(patches, ax=ax, label="weight")
    ax.set(xlabel="first factor", ylabel="second factor")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rmq.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _factor(grid: Array, factor: int) -> Array:
    return grid.reshape(len(grid), -1)[:, _checks.integer("factor", factor, 0, grid[0].size - 1)]


def _grid_and_weights(source: QuantizationTree | Quantization, step: int) -> tuple[Array, Array]:
    if isinstance(source, Quantization):
        return source.grid, source.weights
    if not isinstance(source, QuantizationTree):
        raise TypeError(f"source must be a QuantizationTree or a Quantization, not {source!r}.")
    k = _checks.integer("step", step, -len(source.times), len(source.times) - 1)
    return source.grids[k], source.weights[k]
