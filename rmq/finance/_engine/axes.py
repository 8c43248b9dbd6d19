"""Laying the nodes of one factor's grid."""

import math
from typing import NamedTuple

import numpy as np

from rmq._types import Array
from rmq.finance._engine.coordinate import Coordinate
from rmq.finance._engine.domain import Wall
from rmq.finance._engine.operators import Axis, End

_SMOOTHING = np.array([math.comb(12, k) for k in range(13)]) / 2**12
_LAYER = np.geomspace(0.02, 8, 14)
_MAX_GAPS = 20_000


class Spacing(NamedTuple):
    """How to space a grid, in the unit-noise coordinate. It is even, but finer next to a wall."""

    gap: float
    layer: float  # the width of that finer part: the deviation of one step
    core: tuple[float, float] | None  # a centre and a radius, outside which it grows coarser
    is_smooth: bool  # values are smooth along it, so it may be small and uneven


def lay_axis(
    coordinate: Coordinate, low: float, high: float, spacing: Spacing, barriers: tuple[float, float]
) -> Axis:
    """A grid that covers [low, high] in the coordinate, and ends on any wall that it comes near."""
    domain = coordinate.domain
    walls = list(domain.walls)
    for side, barrier in enumerate(barriers):
        if math.isfinite(barrier) and (1 - 2 * side) * (barrier - walls[side].position) >= 0:
            walls[side] = Wall(barrier, End.KILLING)
    edges = coordinate.position(np.array([wall.position for wall in walls]))
    floor, ceiling = edges.tolist()
    low = max(min(low, ceiling - 2 * spacing.gap), floor)
    high = min(max(high, floor + 2 * spacing.gap), ceiling)
    margin = min(2 * spacing.layer, 0.5 * (high - low))
    # What lies past a point this near a wall has, in effect, reached it.
    height = coordinate.state(np.array([low]))[0] - walls[0].position
    is_near = height < 1e-8 * (domain.x0 - walls[0].position)
    touches = [is_near or low <= floor + margin, high >= ceiling - margin]
    low, high = floor if touches[0] else low, ceiling if touches[1] else high
    y = low + (high - low) / 256 * np.arange(257)
    if any(touches):
        layers = np.clip([low + spacing.layer * _LAYER, high - spacing.layer * _LAYER], low, high)
        y = np.union1d(y, layers[touches])
    x = coordinate.state(y)
    parts = _even_parts(x, _index(coordinate, x, y, spacing, walls, edges), spacing.is_smooth)
    ends = [wall.end if touch else End.OPEN for wall, touch in zip(walls, touches, strict=True)]
    first, last = (x[-side] if ends[side] == End.OPEN else walls[side].position for side in (0, 1))
    nodes = first + (last - first) * parts
    nodes[-1] = last
    return Axis(nodes, *ends)


def _index(
    coordinate: Coordinate, x: Array, y: Array, spacing: Spacing, walls: list[Wall], edges: Array
) -> Array:
    """A function of the state that rises by 1 from each node to the next."""
    domain, index = coordinate.domain, y / spacing.gap
    if spacing.core is not None:
        centre, radius = spacing.core
        index = radius / spacing.gap * np.arcsinh((y - centre) / radius)
    # Polynomials in x need neighbouring gaps to be alike, however fast sigma grows.
    evenness = 1 if spacing.is_smooth else 2
    index += evenness * np.arcsinh((x - domain.x0) / (abs(domain.x0) + domain.scale))
    inner = coordinate.state(edges + np.array([spacing.layer, -spacing.layer]))
    for wall, rim, sign in zip(walls, inner.tolist(), (1, -1), strict=True):
        if wall.end != End.OPEN:
            index += (
                sign * (1 + evenness) * np.log(np.abs(x - wall.position) + abs(rim - wall.position))
            )
    return index


def _even_parts(x: Array, index: Array, is_smooth: bool) -> Array:
    """Nodes from 0 to 1. Gaps are smoothed, for exercise is only accurate on a smooth grid."""
    count = min(max(math.ceil(index[-1] - index[0]), 9 if is_smooth else 15), _MAX_GAPS)
    levels = index[0] + (index[-1] - index[0]) / count * np.arange(count + 1)
    logs = np.log(np.maximum(np.diff(np.interp(levels, index, x)), 1e-300))
    padded = np.concatenate([logs[5::-1], logs, logs[:-7:-1]])
    nodes = np.zeros(count + 1)
    np.cumsum(np.exp(np.convolve(padded, _SMOOTHING, "valid")), out=nodes[1:])
    return np.asarray(nodes / nodes[-1])
