"""Three factors and more: matched quantization trees, refined until a tolerance is met."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.fields import SAME_TIME, Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._dynamics.vector_step import VectorStep
from rmq._induction.error_control import ROWS, VALUE, ErrorController, Tolerance
from rmq._induction.extrapolation import Estimate
from rmq._quantizers.matched_vectors import matched_advance
from rmq._quantizers.matching.lattice import lattice_grid
from rmq._trees.contents import Marginal
from rmq._trees.induction import TreeSteps
from rmq._trees.step import Step
from rmq._types import Array
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.logarithms import InLogarithms
from rmq.finance._engine.on_trees import TreeInduction
from rmq.finance._engine.planning import usual_size
from rmq.finance._engine.valuation import Effort, Options, Valuation
from rmq.finance._terms import Anytime

_FIRST_SIZE, _GROWTH = 256, 2.5  # of the trees; near sizes would differ by chance more than by size
_LEAST_SIZE = 100  # however many steps there are; a smaller tree's variance runs away
# Steps times (size + _STEP_COST)^2. A tree then takes at most about half a minute and 1 GB.
_MAX_WORK, _STEP_COST = 2.6e8, 500
_MAX_DATES = 1_000
_ORDER = 3.0  # the error falls about as size^(-_ORDER / dimension)
_EXTRAPOLATED = 0.6  # of what that order foretells; more removes more bias, and adds more chance
_EARLIER_MOVE = 0.7  # of the move before the last, which the estimate also covers
_MAX_STEPS, _LEAST_STEPS = 128, 3  # the second where moments do not show the steps' error
_STEP_SHARE = 0.25  # of rtol, by which halving the steps may move a mean or a deviation
_LEAST_MOVE = 1e-4  # less would be lost in the trees' own error
_SAMPLES = 512  # of the last state, on which payoffs are sized
_ELASTICITY = 2.0  # of a price in a deviation; about that of an option a deviation out of the money
_STEPS_GROWTH = 1.3  # with each tree, where moments do not show the steps' error
_SPREAD = 0.3  # of the first step's deviation, between the starts that give the Greeks
_SPARE_WEIGHT = 1e-9  # of those starts, which are not to move the grids


class _BySize:
    """Estimates from three trees, whose levels are their sizes."""

    levels_needed = 3

    def __init__(self, dimension: int) -> None:
        self._to_come = 1 / (_GROWTH ** (_ORDER / dimension) - 1)

    def extrapolated(self, coarse: Array, fine: Array) -> Array:
        return np.asarray(fine + _EXTRAPOLATED * self._to_come * (fine - coarse))

    def estimate(self, levels: Sequence[float], results: Sequence[Array]) -> Estimate:
        earlier, move = np.abs(np.diff(results, axis=0))
        errors = max(self._to_come, 1) * np.maximum(move, _EARLIER_MOVE * earlier)
        return Estimate(self.extrapolated(*results[-2:]), errors)


class TreeValuation(Valuation):
    """For three factors or more."""

    def __init__(
        self, dynamics: Dynamics, legs: Legs, tolerance: Tolerance, options: Options
    ) -> None:
        for terms in (bundle.terms for bundle in legs.bundles if bundle.maturity):
            if isinstance(terms, Anytime) or terms.is_always_watched:
                raise ValueError(
                    "With three factors or more, contracts must be on dates. Use a Bermudan for an "
                    "American, and give a Barrier its dates."
                )
        self._legs, self._trees, trees = legs, list[tuple[int, int]](), _Trees(dynamics, legs)
        self._estimator = _BySize(trees.dimension)
        allowed_move = max(_STEP_SHARE * min(tolerance.rtol, 1), _LEAST_MOVE)
        enough, step_error = trees.enough_steps(allowed_move)
        control = ErrorController(self._estimator, tolerance, legs.totals, trees.scales(), ROWS)
        growth = 1 if trees.is_exact else _STEPS_GROWTH
        steps = enough if trees.is_exact else max(math.ceil(enough / growth**2), _LEAST_STEPS)
        size = math.sqrt(_MAX_WORK / trees.count(math.ceil(steps * growth**2))) - _STEP_COST
        size = max(min(_FIRST_SIZE, 0.99 * size / _GROWTH**2), _LEAST_SIZE)
        while not control.has_estimates or (
            control.is_wanted.any() and trees.count(steps) * (size + _STEP_COST) ** 2 <= _MAX_WORK
        ):
            self._trees.append((round(size), steps))
            results = trees.results(*self._trees[-1])
            doubts = _ELASTICITY * step_error * min(enough / steps, 1) ** 2 * np.abs(results)
            control.is_wanted[:] = True
            control.add(size, results, doubts, lambda _, values: np.zeros((ROWS, len(values))))
            size, steps = size * _GROWTH, math.ceil(steps * growth)
        self.results, self.errors = (
            legs.totals.of(control.results),
            legs.totals.error(control.errors),
        )
        self.scales, self.allowed = control.scales, control.allowed
        if options.report:
            options.report(legs.size)

    def repeat(self, dynamics: Dynamics, timeline: Timeline | None, effort: Effort) -> Array:
        trees, total = _Trees(dynamics, self._legs), self._legs.totals.of
        if effort is Effort.ROUGH:
            return total(trees.results(*self._trees[1])[VALUE])
        pair = [trees.results(*tree)[VALUE] for tree in self._trees[-2:]]
        return total(self._estimator.extrapolated(*pair))


class _Trees:
    """Trees of any size for one book. `steps` is the least number over the horizon."""

    def __init__(self, dynamics: Dynamics, legs: Legs) -> None:
        self._legs, self._dynamics, self._x0 = legs, dynamics, dynamics.x0
        self.horizon, self.dimension, self.is_exact = legs.horizon, dynamics.x0.size, False
        self._drops = dynamics.paid_by(self.horizon)
        dates = {t for bundle in legs.bundles for t in bundle.terms.all_dates}
        breaks = Timeline.guessed(dynamics, self.horizon).breaks
        self._dates = np.array(sorted({0.0, *dates, *self._drops, *breaks}))
        self._dates = self._dates[np.diff(self._dates, prepend=-1) > 1e-10 * self.horizon]
        if (count := len(self._dates) - 1) > _MAX_DATES:
            raise ValueError(
                f"The number of dates, with three factors or more, is {count:,}, "
                f"past the limit of {_MAX_DATES:,}. Use fewer; dividends count, and so do the "
                f"{len(breaks):,} times at which the model or the rate jumps or bends."
            )
        self._model = InLogarithms(dynamics.model, self._x0, self.horizon, bool(self._drops))

    def _parts(self, steps: int) -> list[int]:
        return [
            math.ceil(steps * gap / self.horizon - 1e-9) or 1
            for gap in np.diff(self._dates).tolist()
        ]

    def count(self, steps: int) -> int:
        return sum(self._parts(steps))

    def _times(self, parts: list[int]) -> Array:
        return np.asarray(np.interp(np.arange(sum(parts) + 1), np.cumsum([0, *parts]), self._dates))

    def _grow(
        self, start: Array, size: int, times: Array
    ) -> Iterator[tuple[Step | None, Marginal]]:
        """Each step and the marginal that it leads to, in coordinates and after any dividend."""
        weights = np.append(
            1 - _SPARE_WEIGHT * (len(start) - 1), np.full(len(start) - 1, _SPARE_WEIGHT)
        )
        advance = matched_advance(
            Coefficients(self._model), "weak2", lattice_grid, [size] * len(times), False
        )
        marginal, step = Marginal(self._model.coordinates(start), weights, 0.0, 0, 0.0), None
        for k, (earlier, t) in enumerate(pairwise([0.0, *times.tolist()])):
            if k:
                step, marginal, _ = advance(k, earlier, t - earlier, marginal)
            if t in self._drops:
                grid = marginal.grid.copy()
                grid[:, 0] = np.maximum(grid[:, 0] - self._drops[t], 0)
                marginal = marginal._replace(grid=grid)
            yield step, marginal

    def enough_steps(self, allowed: float) -> tuple[int, float]:
        """Halve the steps until the moments settle; and say how far they still move."""
        steps, last = 1, self._moments(self._parts(1))
        while True:
            found = self._moments([2 * part for part in self._parts(steps)])
            move = float(np.nan_to_num(np.abs(found - last) / found[1], posinf=0).max())
            if move <= allowed or self.count(steps) >= _MAX_STEPS:
                self.is_exact = self._is_gaussian()
                return steps, move
            steps = 2 * self.count(steps)
            last = found if len(self._dates) == 2 else self._moments(self._parts(steps))

    def scales(self) -> Array:
        scales, states = np.ones(self._legs.count), self._model.states(self._reached)
        for terms, members, functions, linear, *_ in self._legs.bundles:
            if linear is None:
                values = (terms.usual_values(f, terms.dates[-1], states) for f in functions)
                scales[members] = [usual_size(found) or 1 for found in values]
            elif not linear.are_digital:
                scales[members] = abs(self._x0[0]) or 1
        return scales

    def _is_gaussian(self) -> bool:
        """Whether the noise and the rate ignore the state, so that moments show all of a step."""
        t, model = 0.5 * self.horizon, self._model
        noise = model.diffusion(t, self._reached)
        rates = self._dynamics.discounting.rates(t, model.states(self._reached))
        return bool(
            np.allclose(noise, noise[0], 1e-9, 0) and not np.ptp(rates) and not model.boundary
        )

    def _moments(self, parts: list[int]) -> Array:
        """Rows of the last means and deviations, and then of the covariances, in like units.

        Two points on each axis carry them, as in an unscented filter, free of a tree's chance.
        """
        mean, root = self._model.coordinates(self._x0), np.zeros((self.dimension,) * 2)
        for t, end in pairwise(self._times(parts).tolist()):
            points = self._inside(mean + math.sqrt(self.dimension) * np.vstack([root.T, -root.T]))
            step = VectorStep(Coefficients(self._model), t, end - t, points, "weak2")
            mean, covariance = step.mean.mean(axis=0), np.cov(step.mean.T, bias=True)
            covariance += np.einsum("nqi,nqj->ij", step.loadings, step.loadings) / len(points)
            variances, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(variances.clip(0)) @ axes.T
        normals = np.random.default_rng(0).standard_normal((_SAMPLES, self.dimension))
        self._reached = self._inside(mean + normals @ root.T)
        deviations = np.sqrt(np.diag(covariance))
        return np.vstack([mean, deviations, 0.5 * covariance / deviations[:, None]])

    def _inside(self, states: Array) -> Array:
        if self._model.boundary is not None:
            states[:, 0] = np.maximum(states[:, 0], self._model.boundary.level)
        return states

    def _starts(self, dt: float) -> tuple[Array, float, float]:
        """x0; x0 less and plus a bump of the first factor; two states a moment on for each noise.

        Returns them, the bump and the moment. Theta needs the coefficients of time 0.
        """
        x0, model = self._x0, self._dynamics.model
        usual = model.drift(0.5 * dt, x0[None])[0], model.diffusion(0.5 * dt, x0[None])[0]
        first = self._dynamics.sample(SAME_TIME * self.horizon, x0[None])
        drift, loadings = (np.nan_to_num(field[0], posinf=0, neginf=0) for field in first)
        bump = _SPREAD * math.sqrt(dt) * float(np.linalg.norm(usual[1][0]))
        bump = bump or _LEAST_MOVE**0.5 * (abs(x0[0]) or 1)
        bump = min(bump, _SPREAD * x0[0]) if self._model.is_logged[0] else bump
        # However wild the start, the moves must stay within the first grid.
        moment = _SPREAD**2 * dt / loadings.shape[1]
        moment *= (
            float(np.fmin(1, _mean_square(dt, *usual) / _mean_square(dt, drift, loadings))) or 1
        )
        noises = math.sqrt(moment * loadings.shape[1]) * loadings.T
        bumps = np.outer([0, -bump, bump], np.eye(len(x0))[0])
        starts = x0 + np.vstack([bumps, moment * drift + noises, moment * drift - noises])
        starts = np.where(self._model.is_logged, np.maximum(starts, _SPREAD * x0), starts)
        return self._inside(starts), bump, moment

    def results(self, size: int, steps: int) -> Array:
        """Rows of each claim's value, delta, gamma and theta."""
        times, x0, dynamics = self._times(self._parts(steps)), self._x0, self._dynamics
        start, bump, moment = self._starts(float(times[1]))
        (_, *moves), marginals = zip(*self._grow(start, size, times), strict=True)
        points = [self._model.states(marginal.grid) for marginal in marginals]
        tree = TreeSteps(times, points, moves, 0, dynamics.discounting)
        values = TreeInduction(self._legs, tree).values()
        value, below, above = values[:3]
        theta = (
            dynamics.discounting.rates(SAME_TIME * self.horizon, x0[None]) * value
            - (values[3:].mean(axis=0) - value) / moment
        )
        return np.array(
            [value, (above - below) / (2 * bump), (above - 2 * value + below) / bump**2, theta]
        )


def _mean_square(dt: float, drift: Array, loadings: Array) -> np.float64:
    """Of a step's move."""
    return np.float64(np.square(dt * drift).sum() + dt * np.square(loadings).sum())
