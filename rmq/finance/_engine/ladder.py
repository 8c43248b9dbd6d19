"""One group of claims, priced on finer and finer chains."""

import math
from collections.abc import Sequence

import numpy as np

from rmq._checks import call_on_states
from rmq._types import Array, Indices
from rmq.finance._engine import extrapolation as richardson
from rmq.finance._engine.backward import Induction, payoff_values
from rmq.finance._engine.chain import Nodes
from rmq.finance._engine.claims import UNBOUNDED, Claim
from rmq.finance._engine.dynamics import Dynamics
from rmq.finance._engine.layout import Layout
from rmq.finance._engine.schedule import demands
from rmq.finance._engine.territory import Territory

_REACH = 5.6  # deviations
_LEAK_LIMIT = {1: 2e-6, 2: 2e-5}  # by the number of factors; past it the grids are widened
_NOISE = 2e-9  # of the quadrature, relative to a claim's scale


class Ladder:
    """`results` holds each claim's value, delta and gamma, and `errors` the error of the value.

    A claim that is accurate enough is left behind, so `depths` says how far each has come.
    """

    def __init__(self, dynamics: Dynamics, claims: Sequence[Claim]) -> None:
        self.claims, self._factors = claims, dynamics.x0.size
        timing = claims[0].timing
        horizon = max(claim.timing.exercise[-1] for claim in claims)
        territory = Territory(dynamics, horizon, timing.walls)
        asked = demands(claims, territory.breaks, territory.stiffness, self._factors)
        states = territory.typical_states()
        first = states.reshape(len(states), -1)[:, 0]
        self._spread = 0.5 * float(first.max() - first.min())
        self.scales = self._scales(
            states, max(abs(territory.x0[0]), self._spread * (first.min() <= 0))
        )
        self._layout = Layout(territory, asked, _REACH, territory.tilts(self._sizes))
        self._expansion = richardson.SMOOTH
        if timing.is_american:
            is_vanilla = all(claim.piece is not None and claim.piece.slope for claim in claims)
            self._expansion = (
                richardson.EARLY_EXERCISE if is_vanilla else richardson.EXERCISE_AT_A_JUMP
            )
        elif territory.has_hard_wall or timing.walls != UNBOUNDED:
            self._expansion = richardson.HARD_WALL
        most = 4096 if dynamics.ignores_time else 1536  # steps
        if self._factors == 2:
            most = 160 if asked.needs_second_factor else 512
        affordable = (most // (len(asked.times) - 1)).bit_length() if horizon else 0
        self._history = np.zeros((max(affordable, self._expansion.needed + 2), 3, len(claims)))
        self._widenings, self._deepest = 0, len(self._history)
        self._leaks = np.full(len(self._history), math.inf)  # as last seen at each rung
        self.depths = np.zeros(len(claims), dtype=np.intp)
        self.results, self.errors = np.zeros((3, len(claims))), np.full(len(claims), math.inf)

    def _scales(self, states: Array, size: float) -> Array:
        """The size of each payoff at typical states; for a put or a call, that of the state."""
        scales = [
            np.abs(payoff_values(claim.payoff, states)).max()
            if claim.piece is None
            else size * abs(claim.piece.slope)
            for claim in self.claims
        ]
        return np.array([scale or 1.0 for scale in scales])

    def _sizes(self, states: Array) -> Array:
        """A row of positive sizes for each way in which the payoffs grow."""
        if self.claims[0].piece is None:
            payoffs = [
                call_on_states("payoff", c.payoff, states) + np.zeros(len(states))
                for c in self.claims
            ]
            return np.abs(np.nan_to_num(payoffs, posinf=0, neginf=0)) + self.scales[:, None]
        return np.asarray(np.abs(states.reshape(len(states), -1)[:, :1].T) + self.scales.max())

    def refine(self, dynamics: Dynamics, wanted: Indices) -> bool:
        """Take the `wanted` claims a level further. False if none can go on."""
        depth = int(self.depths[wanted].min())
        if depth >= self._deepest:
            return False
        members = wanted[self.depths[wanted] == depth]
        induction = self._induction(members)
        goal = max(depth + 1, self._expansion.least_levels)
        for rung in range(depth, goal):
            self._history[rung][:, members], leak = self._climb(dynamics, induction, rung)
            # A coarse step's own tail can leave any grid, and then widening does not help.
            is_futile = 0.7 * self._leaks[rung] < leak < 0.02
            self._leaks[rung] = leak
            if leak > _LEAK_LIMIT[self._factors] and self._widenings < 4 and not is_futile:
                self._widenings += 1
                self._layout.reach *= 1.35
                self.depths[:], self.errors[:] = 0, math.inf
                return True
        history = self._history[:goal, :, members]
        results = self._settle(dynamics, history, members)
        errors = richardson.remaining_error(history, self._expansion, self._spread)
        size = self.scales[members] + np.abs(results[0])
        errors += size * (_NOISE + 0.2 * leak / self._factors**2)
        errors[~np.isfinite(errors)] = math.inf
        if np.any(errors > np.maximum(1e3 * self.errors[members], self.scales[members])):
            self._deepest = depth  # it has turned unstable; keep what we have
            return True
        if goal > self._expansion.needed + 1 and not leak < 100 * _LEAK_LIMIT[self._factors]:
            self._deepest = goal  # finer steps cannot mend grids that are too short
        self.depths[members], self.results[:, members], self.errors[members] = goal, results, errors
        return True

    def repeat(self, dynamics: Dynamics) -> Array:
        """The values under other dynamics, on the very same grids and steps if those suit."""
        if not self._layout.territory.suits(dynamics):
            return self._afresh(dynamics)
        values = np.empty(len(self.claims))
        history = np.zeros_like(self._history)
        used = len(self._expansion.powers) + 1
        for rung in range(int(self.depths.max())):
            members = np.flatnonzero((rung < self.depths) & (rung >= self.depths - used))
            if len(members):
                history[rung][:, members], leak = self._climb(
                    dynamics, self._induction(members), rung
                )
                if not leak < 100 * _LEAK_LIMIT[self._factors] + 3 * self._leaks[rung]:
                    return self._afresh(dynamics)
        for depth in set(self.depths.tolist()):
            members = np.flatnonzero(self.depths == depth)
            values[members] = self._settle(dynamics, history[:depth, :, members], members)[0]
        return values

    def _afresh(self, dynamics: Dynamics) -> Array:
        ladder, everything = Ladder(dynamics, self.claims), np.arange(len(self.claims))
        while ladder.depths.min() < self.depths.max() and ladder.refine(dynamics, everything):
            pass
        return np.asarray(ladder.results[0])

    def _induction(self, members: Indices) -> Induction:
        return Induction([self.claims[k] for k in members.tolist()], self._layout.demands.times)

    def _climb(self, dynamics: Dynamics, induction: Induction, rung: int) -> tuple[Array, float]:
        start = self._layout.start(dynamics.x0, 2**rung)
        values, leak = induction.run(
            self._layout.chain(dynamics, 2**rung, start), start, start.line[1]
        )
        results = _with_greeks(start, values)
        return results if self._layout.territory.pilots else _without_spikes(
            start, values, results
        ), leak

    def _settle(self, dynamics: Dynamics, history: Array, members: Indices) -> Array:
        """Extrapolate, and then let an American be exercised at once."""
        results = richardson.extrapolate(history, self._expansion.powers)
        if not self.claims[0].timing.is_american:
            return results
        start = self._layout.territory.start(dynamics.x0, 0)
        payoffs = [payoff_values(self.claims[k].payoff, start.states) for k in members.tolist()]
        values = np.column_stack(payoffs)
        at_once = _without_spikes(start, values, _with_greeks(start, values))
        # Deep in the exercise region, waiting tends to the payoff from below.
        waiting = results[0] - 1e-3 * np.maximum(results[0] - history[-1, 0], 0)
        return np.where(at_once[0] >= waiting, at_once, results)


def _with_greeks(start: Nodes, values: Array) -> Array:
    """The value, slope and curvature at the start, of the quartic through its neighbours."""
    offsets = start.line - start.line[1]
    unit = offsets[0]
    terms = np.linalg.inv(np.vander(offsets / unit, increasing=True))[1:3] @ (values - values[1])
    return np.array([values[1], terms[0] / unit, 2 * terms[1] / unit**2])


def _without_spikes(start: Nodes, values: Array, results: Array) -> Array:
    """With no noise to smooth a kink at the start, take the mean of the slopes beside it."""
    order = np.argsort(start.line)
    slopes = np.diff(values[order], axis=0) / np.diff(start.line[order])[:, None]
    is_rough = np.abs(np.diff(slopes, 2, axis=0)).max(axis=0) > 1e-3 * np.abs(slopes).max(axis=0)
    return np.where(is_rough, [values[1], 0.5 * (slopes[0] + slopes[-1]), 0 * values[1]], results)
