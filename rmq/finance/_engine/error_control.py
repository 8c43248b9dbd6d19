"""Which claims need a finer level, and which results to believe."""

from __future__ import annotations

import numpy as np

from rmq._induction.extrapolation import estimate
from rmq._types import Array
from rmq.finance._engine.claims import Legs, Style
from rmq.finance._engine.planning import Planner
from rmq.finance._engine.valuation import ATOL_PER_SCALE, Tolerance

_ROUNDING = 2e-14  # of a value, times the squared level
_ROUNDED_SCALE = 1e-4  # of the scale; a smaller value rounds as this does
_DERIVATIVES = np.array([[0], [1], [2], [2]])  # the order of the value, delta, gamma and theta
# Gamma is refined too, for up to this many more levels with one factor and with two. It is good
# when its error is under this share of it, plus this many tolerances: relative ones of gamma, and
# absolute ones of the move in price that it makes over a deviation.
_GREEK_LEVELS, _GAMMA_SHARE, _GAMMA_TOLERANCES = (5, 2), 0.01, 30.0
# A level is not believed if its error grows this many times, and by this share of the scale.
_BLOW_UP, _HARMLESS = 10.0, 1e-3
# Early exercise leaves errors of lower order too, which extrapolation removes only in part. Its
# estimates are widened by this. More misses less often, and refines further.
_FOR_EXERCISE = 1.6
_SKIPPED_BELOW = 1e-5, 2e-6  # the tolerances under which one more of the first levels is skipped


class ErrorControl:
    """`best` has rows of each claim's value, delta, gamma and theta, and `errors` likewise.

    `depths` say which level each came from. `is_wanted` marks the claims that need another level,
    and `is_rough` those whose gamma does. `scales` and `allowed` go by contract.
    """

    def __init__(
        self, legs: Legs, planner: Planner, tolerance: Tolerance, factors: int, has_greeks: bool
    ) -> None:
        self._legs, self._planner, self._factors = legs, planner, factors
        self.scales = self.allowed = legs.largest(planner.scales)
        self._atol = ATOL_PER_SCALE * self.scales if tolerance.atol is None else tolerance.atol
        self._rtol, count = tolerance.rtol, len(legs.owners)
        self.is_wanted = planner.scales > 0
        self.is_rough, self.has_blown_up = self.is_wanted & has_greeks, False
        self.best, self.errors = np.zeros((4, count)), np.zeros((4, count))
        np.copyto(self.errors, np.inf, where=self.is_wanted)
        self.depths = np.zeros(count, dtype=np.intp)
        self._levels_met = np.zeros(count, dtype=np.intp)
        self._is_near_boundary = np.zeros(count, dtype=bool)
        self._widening = np.ones(count)
        for bundle in legs.bundles:
            if bundle.terms.style is Style.AMERICAN:
                self._widening[bundle.members] = _FOR_EXERCISE

    def first_depth(self, spot: float) -> int:
        """Coarse levels say nothing at a tight tolerance, which is relative to a price's spread."""
        spreads = self._planner.scales * np.minimum(self._planner.deviations / (abs(spot) or 1), 1)
        atol = self._atol if isinstance(self._atol, float) else self._atol[self._legs.owners]
        tightest = float(np.fmin.reduce(atol / spreads)) + self._rtol
        return sum(tightest < limit for limit in _SKIPPED_BELOW)

    def judge(self, depth: int, level: int, history: Array, has_greeks: bool) -> None:
        """`history` has the last levels' rows, as a `Readout` reads them."""
        legs, doubts = self._legs, history[-1, 4:]
        best, errors = estimate(depth, history[:, :4])
        lasting = self._lasting_errors(level, np.abs(best[0]))
        errors[0] *= self._widening
        errors += lasting
        errors[::2] += doubts
        self._accept(depth, best, errors)
        self.allowed = self._atol + self._rtol * np.abs(legs.total(self.best[0]))
        is_met = (legs.total_error(self.errors[0]) <= self.allowed)[legs.owners]
        self._levels_met += is_met
        if has_greeks:
            self._judge_gamma(doubts[1])
        is_hopeless = errors[0] < 2 * lasting[0]
        self.is_wanted &= ~(is_met | is_hopeless) | self.is_rough

    def _lasting_errors(self, level: int, values: Array) -> Array:
        """Rounding, and leaks out of the model's domain. Finer levels do nothing about them."""
        planner = self._planner
        rounding = _ROUNDING * level**2 * (values + _ROUNDED_SCALE * planner.scales)
        errors: Array = rounding / planner.deviations**_DERIVATIVES
        errors[0] += planner.leaks * (planner.scales + values)
        return errors

    def _accept(self, depth: int, best: Array, errors: Array) -> None:
        """Take a level's results, unless it has blown up. Then keep the last, and doubt it more."""
        scales = self._planner.scales
        is_taken = self.is_wanted & (errors[0] < _BLOW_UP * self.errors[0] + _HARMLESS * scales)
        is_known = is_taken & np.isfinite(errors)  # a forward sweep may have left the Greeks out
        np.copyto(self.best, best, where=is_known)
        np.copyto(self.errors, errors, where=is_known)
        if np.count_nonzero(is_lost := self.is_wanted ^ is_taken):
            self.errors[0, is_lost] += np.fmin(errors[0], scales)[is_lost]
            self.has_blown_up = True
        self.depths[is_taken] = depth

    def _judge_gamma(self, doubts: Array) -> None:
        atol = np.minimum(self.allowed, np.maximum(self._atol, ATOL_PER_SCALE * self.scales))
        gammas = np.abs(self.best[2])
        slack = atol[self._legs.owners] / self._planner.deviations**2 + self._rtol * gammas
        if self._factors == 1:  # gamma jumps at an exercise boundary, and is most wanted there
            self._is_near_boundary |= doubts > 0
        np.multiply(slack, _GAMMA_TOLERANCES, out=slack, where=~self._is_near_boundary)
        self.is_rough = self.errors[2] > _GAMMA_SHARE * gammas + slack
        self.is_rough &= self._levels_met <= _GREEK_LEVELS[self._factors - 1]
