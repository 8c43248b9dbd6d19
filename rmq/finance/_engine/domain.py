"""Where one factor can go, read from its coefficients on a lattice of every scale."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rmq import _checks
from rmq._dynamics.model import Absorbing, Boundary
from rmq._types import Array, Mask
from rmq.finance._engine.operators import End

_OUTWARD = np.sinh(np.arange(-320, 321) / 8)
_INWARD = np.exp(-np.arange(1, 216) / 6)
_OFFSETS = np.array([[-1.0], [0.0], [1.0]])
DRIFT_SHARE = 0.01  # with no diffusion, this part of the drift's travel counts as noise


class Factor(Protocol):
    def __call__(self, t: float, x: Array, checked: bool = True) -> tuple[Array, Array]:
        """The drift and the squared diffusion."""


class Wall(NamedTuple):
    position: float
    end: End


class _Survey(NamedTuple):
    least_drift: Array
    most_drift: Array
    variance: Array

    @property
    def defined(self) -> Mask:
        total = np.abs(self.least_drift) + np.abs(self.most_drift) + np.sqrt(self.variance)
        return np.asarray(total < 1e-10 * _checks.LARGEST)

    def blocks(self, side: int) -> Mask:
        """Where the process cannot pass downward (side 0) or upward (side 1)."""
        turned_back = self.most_drift <= 0 if side else self.least_drift >= 0
        return np.asarray(~self.defined | ((self.variance == 0) & turned_back))


class Domain:
    """The lattice `x` between the walls, and the `survey` of the coefficients on it over `times`.

    A wall is the model's boundary, or the place where its diffusion dies out or it stops being
    defined. So a model needs to declare nothing for its grids to stay where it lives.
    """

    def __init__(
        self,
        factor: Factor,
        x0: float,
        horizon: float,
        times: Sequence[float],
        boundary: Boundary | None,
        needs_grid: bool,
    ) -> None:
        self.factor, self.x0, self._times = factor, x0, times
        drift, variance = factor(times[0], np.array([x0]), boundary is None or x0 > boundary.level)
        travel = math.sqrt(horizon * variance[0]) + DRIFT_SHARE * horizon * abs(drift[0])
        travel = travel if math.isfinite(travel) else 0.0
        self.scale = abs(x0) + travel or 1.0
        self.limits = [-math.inf if boundary is None else boundary.level, math.inf]
        side = int(x0 < 0)
        if self.limits[0] < 0 and x0 != 0 and self._survey(np.zeros(1)).blocks(side)[0]:
            self.limits[side] = 0.0
        x, survey = self._tabulate(max(travel, 1e-7 * self.scale))
        self.is_deterministic = len(x) < 2 or not survey.variance.any()
        if isinstance(boundary, Absorbing) and x0 == boundary.level:
            self.is_deterministic = True
        if needs_grid and len(x) < 2:  # a factor that never moves, beside one that does
            self.limits = [x0, x0 + 1e-3 * self.scale]
            x = np.linspace(x0, self.limits[1], 9)
            survey = _Survey(0 * x, 0 * x, 0 * x)
        self.walls = [self._wall(side, x, survey, boundary) for side in (0, 1)]
        self.x, self.survey = x, survey
        self._is_singular = self.walls[0].end in (End.ABSORBING, End.REFLECTING) and (
            len(x) > 1
            and (
                x[0] > self.limits[0]
                or survey.variance[0] > 1e6 * np.interp(x0, x, survey.variance)
            )
        )

    def inside(self, x: Array) -> Array:
        """Step off the walls, where a coefficient may be 0 / 0."""
        lower, upper = self.limits
        if lower > -math.inf:
            x = np.maximum(x, lower + max(4e-16 * abs(lower), 1e-60 * self.scale))
        if upper < math.inf:
            x = np.minimum(x, upper - max(4e-16 * abs(upper), 1e-60 * self.scale))
        return x

    def stencil(self, x: Array, gap: Array) -> Array:
        """Three rows of points with x in the middle row; one-sided next to a wall."""
        lower, upper = self.limits
        if self._is_singular:  # the diffusion is infinite on the wall
            x = np.maximum(x, lower + 0.5 * np.minimum(gap, 0.01 * self.scale))
            gap = np.minimum(gap, 0.5 * (x - lower))
        points = x + _OFFSETS * gap
        if lower < points.min() and points.max() < upper:
            return np.asarray(points)
        if upper > lower:
            gap = np.minimum(gap, 0.25 * (upper - lower))
        if upper < math.inf:
            gap = np.where(x + 0.999 * gap > upper, -gap, gap)
        other = x - 0.999 * gap
        fits = (other >= lower) & (other <= upper)
        points = np.array([np.where(fits, x - gap, x + 2 * gap), x, x + gap])
        return self.inside(points) if upper > lower else points

    def _survey(self, x: Array) -> _Survey:
        try:
            drifts, variances = zip(*(self.factor(t, x, False) for t in self._times), strict=True)
        except Exception as error:
            error.add_note("price calls the model far from x0. Where it is undefined, return NaN.")
            raise
        if len(self._times) == 1:
            return _Survey(drifts[0], drifts[0], variances[0])
        # A state that is defined at only some times is kept, and gets its error when it is used.
        mean = np.nansum(variances, 0) / np.sum(~np.isnan(variances), 0)
        return _Survey(np.fmin.reduce(drifts), np.fmax.reduce(drifts), mean)

    def _tabulate(self, travel: float) -> tuple[Array, _Survey]:
        """Survey a lattice of every scale, and close the limits in on whatever blocks it."""
        for _ in range(8):
            lower, upper = self.limits
            parts = [self.x0 + travel * _OUTWARD]
            parts += [
                np.append(w + (self.x0 - w) * _INWARD, w) for w in self.limits if math.isfinite(w)
            ]
            x = np.unique(np.concatenate(parts))
            x = x[(x >= lower) & (x <= upper)]
            survey = self._survey(self.inside(x) if upper > lower else x)
            start = int(np.searchsorted(x, self.x0))
            for side, outward in enumerate([slice(start, None, -1), slice(start, None)]):
                blocked, path = survey.blocks(side)[outward], x[outward]
                # Within rounding of a known wall, a coefficient may underflow or overflow.
                blocked &= np.abs(path - self.limits[side]) > 1e-13 * self.scale
                if blocked.any():
                    first = int(blocked.argmax())
                    self.limits[side] = self._locate(path[max(first - 1, 0)], path[first], side)
            if self.limits == [lower, upper]:
                break
        defined = survey.defined
        return (
            (x, survey) if defined.all() else (x[defined], _Survey(*(v[defined] for v in survey)))
        )

    def _locate(self, free: float, blocked: float, side: int) -> float:
        for _ in range(11):
            points = np.linspace(free, blocked, 33)
            stops = self._survey(points).blocks(side)
            first = max(int(stops.argmax()), 1) if stops.any() else 32
            free, blocked = float(points[first - 1]), float(points[first])
        return 0.0 if abs(blocked) < 1e-15 * self.scale else blocked

    def _wall(self, side: int, x: Array, survey: _Survey, boundary: Boundary | None) -> Wall:
        limit = self.limits[side]
        if not math.isfinite(limit) or len(x) < 2:
            return Wall(limit, End.OPEN)
        typical = np.interp(self.x0 + (1 - 2 * side) * 1e-3 * self.scale, x, survey.variance)
        vanishes = survey.variance[-side] <= 1e-6 * typical
        inflow = -survey.most_drift[-1] if side else survey.least_drift[0]
        slack = 1e-9 * abs(np.interp(self.x0, x, survey.most_drift))
        if side == 0 and boundary is not None and limit == boundary.level:
            if isinstance(boundary, Absorbing):
                return Wall(
                    limit, End.NATURAL if vanishes and abs(inflow) <= slack else End.ABSORBING
                )
            return Wall(limit, End.NATURAL if vanishes and inflow >= -slack else End.REFLECTING)
        return Wall(limit, End.NATURAL if vanishes and inflow >= -slack else End.OPEN)
