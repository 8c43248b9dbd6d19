"""One factor's grid for rows that match their moments.

It is the optimal grid, but for two things that such rows need. A step much narrower than a cell
leaves the optimal grid pinned to its sources, where it cannot follow the law. And a source can
keep its mean and variance only if some point lies beyond it.
"""

import math
from collections.abc import Callable

import numpy as np

from rmq._core import Mixture
from rmq._dynamics.schemes import StepLaw
from rmq._trees.contents import Marginal
from rmq._trees.scalar.step import ScalarStep
from rmq._types import Array, Indices

# Deviation over gap, below which a grid is pinned. More follows the law more closely, but in
# moves that the rows may be too narrow to make.
_PINNED = 1.0
_RIM_JUMP = 2.0  # gaps or deviations that a row at the rim may jump; less pushes the rim out faster
_BOUNDARY_SHARE = 0.5  # of its distance to a boundary, which the lowest point may give up in a step
_NEGLIGIBLE = 1e-13  # a source with less of the mass may fall off the grid
_TOLERATED_LOSS = 1e-3  # of a step's own variance; to make up less is not worth a second search
# Rows too narrow for the grid add variance. Past this share of it, the other rows give that up, by
# at most this share of their own. More keeps the marginal right at the cost of the transitions.
_TOLERATED_GAIN, _MAX_NARROWING, _NARROWING_ROUNDS = 1e-4, 0.3, 3
# Rather than still gain this share of the distortion, the rim gives up its rows' means.
_GAIN_AT_RETREAT = 0.5  # less does so where the paper's tree would be worse anyway
_ROUNDING = 1e-12  # of the variance
_WIDEST_RIM = 64.0  # times the room that it first asks for
_RETREAT_POWER = 4  # of the room, in the mean that falls off; a high one resolves short retreats
_SEARCH_ROUNDS = 16  # of bisection on that room


def quantize_matched(
    step: ScalarStep, weights: Array, lines: Indices, quantize: Callable[[ScalarStep], Marginal]
) -> tuple[Marginal, float]:
    """Give `step` its target and matched rows. Return its marginal, and the variance it loses.

    `lines` says on which point of this factor's last grid each source lies.
    """
    mass, means, variances = step.free_moments()
    live = weights * mass
    carried, gaps = _carried_grid(means, live, lines, step.survival)
    share = 1.0
    if gaps is not None:
        share = min(float(live @ variances / (_PINNED**2 * live @ gaps**2)), 1.0)
    if 0 < share < 1:
        # Find the grid of a step that is long enough to unpin it, and go this share of the way.
        longer = StepLaw(means, np.sqrt(variances / share), None)
        found = quantize(ScalarStep(longer, step.boundary, None if step.survival is None else mass))
        free = found.grid[step.survival is not None :]
        if len(free) == len(carried):
            free = carried + share * (free - carried)
        else:
            share = 1.0
    if not 0 < share < 1:
        found = quantize(step)
        free = found.grid[step.survival is not None :]
    step.is_matched, step.target = True, found.grid
    rim = _Rim(step, weights, free, live, means, variances)
    distortion = found.distortion if share == 1 else rim.distortion(free)
    room = rim.balance(distortion)
    new_weights, loss = rim.place(room)
    if len(free) > 1 and (rim.points[0], rim.points[-1]) != (free[0], free[-1]):
        distortion = rim.distortion(rim.points)
    return found._replace(grid=step.target, weights=new_weights, distortion=distortion), loss


def _carried_grid(
    means: Array, live: Array, lines: Indices, survival: Array | None
) -> tuple[Array, Array | None]:
    """Where the step takes the last grid's free points, and the gap there at each source."""
    counted = np.maximum(live, _NEGLIGIBLE * (1 if survival is None else survival > 0))
    totals = np.bincount(lines, counted)
    points = np.bincount(lines, counted * (means - means[0]))[totals > 0] / totals[totals > 0]
    points = np.sort(points) + means[0]
    if len(points) < 2 or not np.all(points[1:] > points[:-1]):
        return points, None
    return points, np.interp(means, 0.5 * (points[1:] + points[:-1]), points[1:] - points[:-1])


class _Rim:
    """The two outermost free points, as a function of the room that they give the sources.

    At 1 every source has room for its variance, and at 0 just for its mean. At -1 the ends lie on
    the outermost means. Toward -2 as much mean falls off one end as off the other, so that the sum
    stays right, until the grid has shrunk to a point.
    """

    def __init__(
        self,
        step: ScalarStep,
        weights: Array,
        points: Array,
        live: Array,
        means: Array,
        variances: Array,
    ) -> None:
        self._step, self._weights, self._optimal, self.points = step, weights, points, points.copy()
        self._absorbs = step.survival is not None
        counts = live > _NEGLIGIBLE * live.sum()
        self._live, self._means, self._variances = live[counts], means[counts], variances[counts]
        self._centre = float(live @ means / live.sum()) if len(points) else 0.0
        self._variance = float(live @ ((means - self._centre) ** 2 + variances))
        self._placed: dict[float, tuple[Array, Array, float]] = {}

    def distortion(self, points: Array) -> float:
        if not len(points):
            return 0.0
        return max(Mixture(*self._step.mixture(self._weights)).derivatives(points)[1], 0)

    def balance(self, distortion: float) -> float:
        """The room, 1 if that will do, at which the step neither loses nor gains variance."""
        if len(self.points) < 2:
            return 1.0
        rounding = _ROUNDING * self._variance
        tolerated_loss = _TOLERATED_LOSS * (self._live @ self._variances)
        tolerated_gain = _GAIN_AT_RETREAT * distortion + rounding
        self._narrow(min(tolerated_gain, _TOLERATED_GAIN * self._variance + rounding))
        loss = self.place(1.0)[1]
        if -tolerated_gain <= loss <= tolerated_loss + rounding:
            return 1.0
        low, high = (-2.0, 1.0) if loss < 0 else (1.0, 2.0)
        while loss > 0 and high < _WIDEST_RIM and self.place(high)[1] > 0:
            low, high = high, 2 * high
        if self.place(low)[1] > 0 > self.place(high)[1]:
            for _ in range(_SEARCH_ROUNDS):
                middle = 0.5 * (low + high)
                loss = self.place(middle)[1]
                low, high = (middle, high) if loss > 0 else (low, middle)
                if abs(loss) <= tolerated_loss:
                    break
        errors = {room: abs(placed[2]) for room, placed in self._placed.items()}
        return min(errors, key=lambda room: errors[room] + rounding * abs(room - 1))

    def _narrow(self, tolerated_gain: float) -> None:
        """Shrink the laws about their means. Those that feel a boundary are left as they are."""
        step, law, share = self._step, self._step.law, 0.0
        for _ in range(_NARROWING_ROUNDS):
            gain = -self.place(1.0)[1]
            if not gain > tolerated_gain or share == _MAX_NARROWING:
                return
            if not share:
                mass, means, variances = step.free_moments()
                is_free = (mass == 1) & (means == law.mean)
                spare = float(self._weights @ (is_free * variances))
            share = min(share + gain / spare, _MAX_NARROWING) if spare else _MAX_NARROWING
            factors = np.where(is_free, math.sqrt(1 - share), 1)
            c = None if law.c is None else factors * law.c
            step.law = StepLaw(law.a if c is None else law.mean - c, factors * law.b, c)
            self._placed.clear()

    def place(self, room: float) -> tuple[Array, float]:
        """Move the step's target. Return its weights, and the variance that it then loses."""
        if room not in self._placed:
            self._placed[room] = self._try(room)
        self._step.target, weights, loss = self._placed[room]
        self.points = self._step.target[self._absorbs :]
        return weights, loss

    def _try(self, room: float) -> tuple[Array, Array, float]:
        step, points = self._step, self._optimal.copy()
        if len(points) > 1:
            ends = self._ends(room) if room >= 0 else self._short_ends(-room)
            if room < 0:  # the other points move in with an end that passes its optimal place
                inner = max(ends[0], points[0]), min(ends[1], points[-1])
                points = np.interp(points, points[[0, -1]], inner)
            points[0], points[-1] = ends
            if room < 0 and not (np.all(points[1:] > points[:-1]) and points[0] > step.level):
                return step.target, self._weights, math.inf  # never chosen over the first room
        step.target = np.append(step.level, points) if self._absorbs else points
        weights = step.forward(self._weights)
        found = weights[self._absorbs :] @ (points - self._centre) ** 2
        return step.target, weights, float(self._variance - found)

    def _ends(self, room: float) -> tuple[float, float]:
        # A row with mean m, on a point r beyond it and one a jump J back, has the variance r J.
        x, means, level = self._optimal, self._means, self._step.level
        gaps = np.array([[x[1] - x[0]], [x[-1] - x[-2]]])
        below, above = (
            room * self._variances / (_RIM_JUMP * np.maximum(gaps, np.sqrt(self._variances)))
        )
        lowest = (means - np.minimum(below, _BOUNDARY_SHARE * (means - level))).min()
        lowest = max(lowest, math.nextafter(level, math.inf))
        return min(x[0], lowest), max(x[-1], (means + above).max())

    def _short_ends(self, retreat: float) -> tuple[float, float]:
        order = np.argsort(self._means)
        means, live = self._means[order], self._live[order]
        if retreat <= 1:
            lowest, highest = (1 - retreat) * np.array(self._ends(0)) + retreat * means[[0, -1]]
            return lowest, highest
        # How much mean falls off each end, if that end is at each source in turn.
        below = np.append(0, np.cumsum(np.cumsum(live)[:-1] * np.diff(means)))
        above = np.append(0, np.cumsum(np.cumsum(live[::-1])[:-1] * np.diff(means)[::-1]))
        fallen = (retreat - 1) ** _RETREAT_POWER * np.interp(self._centre, means, below)
        return float(np.interp(fallen, below, means)), float(np.interp(fallen, above, means[::-1]))
