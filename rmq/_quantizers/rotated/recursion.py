"""A tree of probabilities on rotated product grids.

Each step is Euler's, in the coordinates of `Axes`. It moves along one axis at a time, by rows that
have that axis's mean and variance. Any covariance that is left between the axes is given first, by
jumps along the diagonals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rmq import _checks
from rmq._dynamics.fields import Dynamics
from rmq._dynamics.model import Absorbing, Reflecting
from rmq._dynamics.schemes import StepLaw
from rmq._induction.kinks import ABSORBING
from rmq._quantizers import scalar
from rmq._quantizers.audit import Audit, Balance, balance
from rmq._quantizers.newton.solver import Solver
from rmq._quantizers.recursion import counted
from rmq._quantizers.rotated.diagonals import diagonal_move
from rmq._quantizers.rotated.orientation import Orientation, power_maps
from rmq._quantizers.rotated.pilot import PATHS, Pilot
from rmq._trees.contents import Contents, Marginal, rotated_contents
from rmq._trees.rotated.axes import Axes, Moments
from rmq._trees.rotated.lines import LineShape
from rmq._trees.rotated.moves import AxisMove
from rmq._trees.rotated.step import MAX_SPREAD, RotatedStep
from rmq._trees.scalar.step import ScalarStep
from rmq._types import Array

_SHAPE = LineShape(1.7, -0.3)  # probabilities cannot make up for wide cells, as signed weights can
_FEW = 5  # nodes; so few can keep a variance only if they are Gauss and Hermite's
_SAME = 1e-7  # of a step's deviation; laws that differ by less share their row
_ROUNDING = 1e-13  # of a coordinate
_SINGULAR = 1e-3  # of the law's covariance; where the noise has less, the axes are set by the law
_NOISE_TIMES = 16  # at which the noise is read, to choose the axes
_MAX_NUMBERS = 120_000_000  # that a tree holds, or that a solver's result on it does
_MAX_COVARIANCES = 40_000_000  # of a grid's nodes, which a step holds about three times over


def check_sizes(sizes: Sequence[int], steps: int) -> None:
    nodes, count = math.prod(sizes), len(sizes)
    if max(nodes * count**2 / _MAX_COVARIANCES, max(sizes) ** 2 / MAX_SPREAD) > 1:
        raise ValueError(
            f"The product of sizes is {nodes:,}. With {count} factors the limit is "
            f"{_MAX_COVARIANCES // count**2:,}, and {math.isqrt(MAX_SPREAD):,} for each size; "
            "use smaller ones."
        )
    _check_numbers(nodes * (count + 2) * steps)


def _check_numbers(count: int) -> None:
    _checks.entries("The tree", count, "use fewer steps or smaller sizes", _MAX_NUMBERS)


def _normal_line(size: int) -> Array:
    return _SHAPE.line(size) if size > _FEW else np.polynomial.hermite_e.hermegauss(size)[0]


class RotatedRecursion:
    def __init__(
        self,
        dynamics: Dynamics,
        start: Marginal,
        times: Array,
        sizes: Sequence[int],
        solver: Solver,
    ) -> None:
        self._model, self._start, self._times, self._solver = dynamics.model, start, times, solver
        middle = float(times[:2].mean())
        maps = power_maps(dynamics.model, start.grid.min(axis=0), middle)
        drawn = start.weights.cumsum().searchsorted(
            (np.arange(PATHS) + 0.5) / PATHS * start.weights.sum()
        )
        pilot = Pilot(dynamics, maps, start.grid[drawn], times[[0, -1]].tolist())
        own, sheared, maps, walls = pilot.own_axes()
        unrotated = Axes.unrotated(maps)
        # Whitening the noise leaves the least covariance between the axes.
        middles = 0.5 * (times[1:] + times[:-1])[:: math.ceil(len(times) / _NOISE_TIMES)]
        found = (self._moments(unrotated, t, start.grid.copy(), 0) for t in middles.tolist())
        noise = np.ptp(times) * np.mean([m.covariance @ start.weights for m in found], axis=0)
        law = pilot.covariance(maps)
        if np.linalg.eigvals(np.linalg.solve(law, noise)).real.min() < _SINGULAR:
            noise += _SINGULAR * law
        orientation = Orientation(maps, noise, own, sheared)
        self._axes, self._factors = orientation.axes(0), orientation.factors
        self._walls = [None if k is None else walls[k] for k in self._factors]
        left = (size for k, size in enumerate(sizes) if k not in own)
        self._sizes = [next(left) if k is None else sizes[k] for k in self._factors]

    def grow(self, audit: Audit, progress: bool) -> Contents:
        start, times, count = self._start, self._times, len(self._sizes)
        marginals, steps, balances = [start], list[RotatedStep](), list[Balance]()
        w, states = self._axes.coordinates(start.grid), start.grid.copy()
        shape = (len(start.grid), *[1] * count)
        for k in counted(len(times) - 1, progress):
            last = steps[-1] if steps else None
            step, moments = self._step(k, shape, last, w, states, marginals[-1].weights)
            weights = step.forward(marginals[-1].weights).clip(0)
            later = np.array(np.meshgrid(*step.lines, indexing="ij", copy=False)).reshape(count, -1)
            balances.append(self._balance(w, marginals[-1].weights, moments, later, weights))
            marginals.append(
                Marginal(np.empty((0, count)), weights, self._distortion(step, weights), 0, 0.0)
            )
            steps.append(step)
            w, states, shape = later, self._axes.states(later), (1, *step.sizes)
        mapped = marginals[-1]._replace(grid=w.T @ self._axes.matrix.T)
        audit.warn(times, list(zip(*balances, strict=True)), mapped)
        return rotated_contents(times, marginals, steps)

    def _moments(self, axes: Axes, t: float, states: Array, absorbed: int | Array) -> Moments:
        """The first factor stands still at the states that are `absorbed`."""
        if self._model.boundary:
            np.maximum(states[:, 0], self._model.boundary.level, out=states[:, 0])
        states = axes.off_walls(states)
        drift, loadings = self._model.drift(t, states), self._model.diffusion(t, states)
        moving = 1 - np.broadcast_to(absorbed, len(states))
        drift[:, 0] *= moving
        loadings[:, 0] *= moving[:, None]
        return axes.moments(states, drift, loadings)

    def _step(
        self,
        k: int,
        shape: tuple[int, ...],
        last: RotatedStep | None,
        w: Array,
        states: Array,
        weights: Array,
    ) -> tuple[RotatedStep, Moments]:
        """Step `k`, from the coordinates `w`; and the means and covariances of its moves."""
        t, later = self._times[k - 1 : k + 1].tolist()
        wall, count = self._walls[0], len(w)
        absorbed = w[0] <= self._level(0) if wall and wall.kind == ABSORBING else 0
        moments = self._moments(self._axes, 0.5 * (t + later), states, absorbed)
        for field in moments:
            field *= later - t
        means, variances = w + moments.drift, np.diagonal(moments.covariance).T.copy()
        diagonal = diagonal_move(last.lines, moments.covariance, means, variances) if last else None
        moves, current = [], list(shape)
        for axis in range(count):
            laws = [v[axis].reshape(shape) for v in (w, means, np.sqrt(variances.clip(0)))]
            moves.append(self._move(k, axis, laws, weights.reshape(shape), current))
            current[axis + 1] = len(moves[-1].step.target)
        level = wall.level if wall and self._model.boundary else None
        step = RotatedStep(self._axes, shape, diagonal, moves, level)
        if k == 2:  # each later step holds about as much
            _check_numbers(sum(map(np.size, step.fields().values())) * len(self._times))
        return step, moments

    def _level(self, axis: int) -> float:
        wall, factor = self._walls[axis], self._factors[axis]
        assert wall
        return float(self._axes.maps[factor or 0].coordinate(np.array(wall.level)))

    def _move(
        self, k: int, axis: int, laws: list[Array], weights: Array, current: list[int]
    ) -> AxisMove:
        """`laws` are the sources' coordinates, means and deviations."""
        line = self._line(k, axis, laws, weights)
        tolerance = _SAME * laws[2].max() + _ROUNDING * np.abs(laws[1]).max()
        for other, size in enumerate(current):
            if other != axis + 1 and all(
                np.ptp(law, axis=other).max() <= tolerance for law in laws
            ):
                laws = [law.take([0], other) for law in laws]
            elif (
                old := laws[0].shape[other]
            ) != size:  # that axis has moved, to fewer nodes or more
                laws = [
                    law.take(np.linspace(0, old - 1, size).round().astype(np.intp), other)
                    for law in laws
                ]
        if laws[0].size * len(line) > MAX_SPREAD:
            raise ValueError(
                "Each point of this model needs its own rows, so the product of sizes times the "
                f"largest size must be at most {MAX_SPREAD:,}. Use smaller sizes."
            )
        step = self._bounded(axis, *(law.ravel() for law in laws))
        step.target, step.is_matched = line, True
        return AxisMove(axis + 1, laws[0].shape, step)

    def _bounded(self, axis: int, sources: Array, means: Array, deviations: Array) -> ScalarStep:
        law, wall = StepLaw(means, deviations, None), self._walls[axis]
        if wall is None:
            return ScalarStep(law)
        if wall.kind == ABSORBING:
            return scalar.bounded_step(law, sources, Absorbing(self._level(axis)))
        return ScalarStep(law, Reflecting(self._level(axis)), folds=not wall.is_degenerate)

    def _line(self, k: int, axis: int, laws: list[Array], weights: Array) -> Array:
        """A rotated axis's law is near normal. One with a wall gets the optimal grid of its own."""
        sources, means, deviations = laws
        others = tuple(other for other in range(weights.ndim) if other not in (0, axis + 1))
        size, shares = self._sizes[axis], weights + _ROUNDING * weights.max()
        if self._walls[axis] is None:
            others = tuple(range(weights.ndim))
        shares = shares / shares.sum(axis=others, keepdims=True)
        centres = (shares * means).sum(axis=others, keepdims=True)
        spreads = np.sqrt(
            (shares * (np.square(means - centres) + np.square(deviations))).sum(axis=others)
        ).ravel()
        if self._walls[axis] is None:
            is_point = size == 1 or spreads[0] <= _ROUNDING * abs(centres.item())
            return np.asarray(centres.ravel() + spreads * (0 if is_point else _normal_line(size)))
        merged = self._bounded(axis, sources.min(axis=others).ravel(), centres.ravel(), spreads)
        mass, places = weights.sum(axis=others).ravel(), np.arange(merged.sources)
        time = float(self._times[k])
        return scalar.quantize_factor(merged, mass, places, size, self._solver, k, time)[0].grid

    def _balance(
        self, w: Array, weights: Array, moves: Moments, later: Array, new: Array
    ) -> Balance:
        """By mapped factor. A wall changes its axis's variance, which is no loss."""
        matrix = self._axes.matrix * [wall is None for wall in self._walls]
        wanted = np.cov(w + moves.drift, aweights=weights, bias=True) + moves.covariance @ weights
        lost = matrix @ (wanted - np.cov(later, aweights=new, bias=True)) @ matrix.T
        y, drifts = (self._axes.matrix @ w).T, (self._axes.matrix @ moves.drift).T
        return balance(y, weights, y + drifts, drifts, np.diag(lost))

    def _distortion(self, step: RotatedStep, weights: Array) -> float:
        """That of even cells of each node's widths, mapped to the states as at the centre."""
        table, squares, centre = weights.reshape(step.sizes), [], []
        for axis, line in enumerate(step.lines):
            mass = np.moveaxis(table, axis, 0).reshape(len(line), -1).sum(axis=1)
            squares.append(mass @ np.square(np.gradient(line)) / 12 if len(line) > 1 else 0)
            centre.append([mass @ line])
        (state,) = self._axes.off_walls(self._axes.states(np.array(centre)))
        slopes = np.array(
            [power.slopes(x)[0] for power, x in zip(self._axes.maps, state, strict=True)]
        )
        return float(np.square(self._axes.matrix / slopes[:, None]).sum(axis=0) @ squares)
