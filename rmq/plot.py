"""Pictures of trees and grids. Each function draws on `ax`, or new axes, and returns them.

They need Matplotlib, which the ``plot`` extra installs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rmq import _checks
from rmq._quantizers.clustering.fitting import deviations
from rmq._quantizers.quantization import Quantization
from rmq._trees.tree import QuantizationTree
from rmq._types import Array
from rmq.solve._control import Control
from rmq.solve._stopping import Stopping

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cells", "exercise_boundary", "grids", "marginal", "policy"]

_COLOURED = 0.97  # the share of points within the colour scale; a few heavy ones would flatten it
_UNDRAWN = 5e-4  # the mass of each tail that a density leaves out; less squeezes the body
_CURVE_POINTS = 300
_FEW_DATES = 100  # which are then marked one by one


def grids(tree: QuantizationTree, *, factor: int = 0, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw one factor's points against time, coloured by weight. `style` goes to ``scatter``.

    Points that coincide in that factor are drawn once, with their total weight. Scattered points
    are drawn lightest first.
    """
    if not isinstance(tree, QuantizationTree):
        raise TypeError(f"tree must be a QuantizationTree, not {tree!r}.")
    columns = []
    for t, grid, weights in zip(tree.times, tree.grids, tree.weights, strict=True):
        points, position = np.unique(_factor(grid, factor), return_inverse=True)
        columns.append([np.full(len(points), t), points, np.bincount(position, weights)])
    times, states, weights = np.hstack(columns)
    order = np.argsort(weights, kind="stable") if tree.grids[0].ndim > 1 else slice(None)
    ax = _axes(ax)
    scale = {} if "norm" in style else {"vmax": np.quantile(weights, _COLOURED)}
    _scatter(ax, times[order], states[order], weights[order], "weight", scale | style)
    ax.set(xlabel="time", ylabel=_name(tree.grids[0], factor))
    return ax


def marginal(
    source: QuantizationTree | Quantization,
    step: int = -1,
    *,
    factor: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one factor's density. `style` goes to ``plot``.

    Mass on a single point, as at an absorbing boundary, is a dotted line that says how much.
    """
    from rmq._trees.smooth_law import smooth_law

    grid, weights = _grid_and_weights(source, step)
    if isinstance(source, QuantizationTree):
        law = source.marginal(step, factor=factor)
    else:
        law = smooth_law(grid, weights, factor, None)
    lowest = float(law.ppf(0))
    atom = float(law.cdf(lowest))
    # Even steps in the state follow a long tail, and even steps in probability a sharp peak.
    quantiles = law.ppf(atom + (1 - atom) * np.linspace(_UNDRAWN, 1 - _UNDRAWN, _CURVE_POINTS))
    states = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], _CURVE_POINTS))
    density = law.pdf(states)
    ax = _axes(ax)
    (curve,) = ax.plot(states, density, **style)
    if atom > _UNDRAWN:
        colour = curve.get_color()
        ax.axvline(lowest, color=colour, linestyle=":")
        height = 0.95 - 0.06 * len(ax.texts)
        ax.text(lowest, height, f" mass {atom:.3g}", c=colour, transform=ax.get_xaxis_transform())
    ax.set(xlabel=_name(grid, factor), ylabel="density")
    return ax


def cells(
    source: QuantizationTree | Quantization, step: int = -1, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the Voronoi cells of a two-dimensional grid, coloured by weight.

    A tree's cells are drawn in the metric that built them, where the factors spread alike.
    `style` goes to the ``PolyCollection``.
    """
    grid, weights = _grid_and_weights(source, step)
    if grid.shape[1:] != (2,):
        raise ValueError("source must be two-dimensional to have cells; use marginal or grids.")
    ax = _axes(ax)
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PolyCollection
    from scipy.spatial import Voronoi

    metric = deviations(grid, weights) if isinstance(source, QuantizationTree) else 1.0
    scaled = (grid - grid[0]) / metric
    # Four far corners close every cell.
    corners = 10 * (np.abs(scaled).max() or 1) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    diagram = Voronoi(np.vstack([scaled, corners]))
    vertices = grid[0] + metric * diagram.vertices
    polygons = [vertices[diagram.regions[region]] for region in diagram.point_region[:-4]]
    style = {"edgecolor": "white", "linewidth": 0.4, **normalize_kwargs(style, PolyCollection)}
    patches = PolyCollection(polygons, array=weights, **style)
    ax.plot(*grid.T, ".", color="black", markersize=2)
    ax.add_collection(patches, autolim=False)
    ax.figure.colorbar(patches, ax=ax, label="weight")
    ax.set(xlabel="first factor", ylabel="second factor")
    return ax


def policy(
    result: Stopping | Control,
    *,
    level: float | None = None,
    factor: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a result of `rmq.solve.stopping` or `rmq.solve.control` through time.

    A stopping region is its points, with its edges if there is one factor. A control's points are
    coloured by their action at the level nearest `level`, by default the start. With several
    factors, the points that share this one show their mean action. `style` goes to ``scatter``.
    """
    if not isinstance(result, Stopping | Control):
        raise TypeError(f"result must come from rmq.solve's stopping or control, not {result!r}.")
    if isinstance(result, Control):
        wanted = result.start if level is None else _checks.number("level", level)
        row = np.abs(result.levels - wanted).argmin()
        actions = [table[row] for table in result.policy]
        if result.times[-1] < result.dates[-1]:
            raise ValueError("result holds no policy; solve it again without value_only=True.")
    else:
        actions = [mask.astype(np.float64) for mask in result.stops]
    columns = []
    for k in result.times.searchsorted(result.dates):
        points, position = np.unique(_factor(result.grids[k], factor), return_inverse=True)
        means = np.bincount(position, actions[k]) / np.bincount(position)
        columns.append([np.full(len(points), result.times[k]), points, means])
    times, states, shown = np.hstack(columns)
    ax = _axes(ax)
    ax.plot(times, states, ".", color="0.85", markersize=2, zorder=0)
    if isinstance(result, Control):
        _scatter(ax, times, states, shown, f"action at level {result.levels[row]:g}", style)
    elif result.edges is None:
        stopped = np.flatnonzero(shown)
        _scatter(ax, times[stopped], states[stopped], shown[stopped], "share that stops", style)
    else:
        stopped, style = np.flatnonzero(shown), style if "c" in style else {"color": "C0", **style}
        _scatter(ax, times[stopped], states[stopped], shown[stopped], "", style)
        dates = np.repeat(result.times, [len(edges) for edges in result.edges])
        ax.plot(dates, np.concatenate(result.edges), "_", color="black")
    ax.set(xlabel="time", ylabel=_name(result.grids[0], factor))
    return ax


def exercise_boundary(
    boundary: tuple[Array, Array], *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw a result of `rmq.finance.exercise_boundary`. `style` goes to ``plot``."""
    if not (isinstance(boundary, tuple) and len(boundary) == 2):
        raise TypeError(f"boundary must come from rmq.finance.exercise_boundary, not {boundary!r}.")
    (times, edges), ax = boundary, _axes(ax)
    # One line, broken between the edges, so that it has one colour and one label.
    states = np.vstack([edges, np.full(edges.shape[1], np.nan)]).ravel("F")
    style = {"marker": "." if len(times) < _FEW_DATES else "", **style}
    ax.plot(np.tile(np.append(times, np.nan), edges.shape[1]), states, **style)
    ax.set(xlabel="time", ylabel="state")
    return ax


def _scatter(
    ax: Axes, x: Array, y: Array, values: Array, meaning: str, style: dict[str, Any]
) -> None:
    """Dots coloured by `values`, with a key, unless `style` gives them a colour."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection

    style = {"s": 6, "linewidth": 0, **normalize_kwargs(style, Collection)}
    if {"c", "color", "facecolor"} & style.keys():
        ax.scatter(x, y, **{k: v for k, v in style.items() if k != "vmax"})
    else:
        dots = ax.scatter(x, y, c=values, **style)
        is_capped = "vmax" in style and values.max() > style["vmax"]
        ax.figure.colorbar(dots, ax=ax, label=meaning, extend="max" if is_capped else "neither")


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


def _name(grid: Array, factor: int) -> str:
    return "state" if grid.ndim == 1 else f"factor {factor}"


def _grid_and_weights(source: QuantizationTree | Quantization, step: int) -> tuple[Array, Array]:
    if isinstance(source, Quantization):
        return source.grid, source.weights
    if not isinstance(source, QuantizationTree):
        raise TypeError(f"source must be a QuantizationTree or a Quantization, not {source!r}.")
    k = _checks.integer("step", step, -len(source.times), len(source.times) - 1)
    return source.grids[k], source.weights[k]
