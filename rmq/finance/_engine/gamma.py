"""Whether a claim whose value is good enough needs more levels for its gamma."""

import numpy as np

from rmq._induction.error_control import ATOL_PER_SCALE, ErrorController
from rmq._types import Array, Indices, Mask
from rmq.finance._engine.greeks import GAMMA

_MORE_LEVELS = {1: 5, 2: 2}  # at most, by the number of factors
# Gamma is good when its error is under this share of it, plus this many tolerances: relative ones
# of gamma, and absolute ones of the move in price that it makes over a deviation.
_SHARE, _TOLERANCES = 0.01, 30.0


class GammaControl:
    """By claim, `owners` are the contracts, and `deviations` the first factor's at maturity."""

    def __init__(
        self, control: ErrorController, owners: Indices, deviations: Array, factors: int
    ) -> None:
        self._control, self._owners, self._factors = control, owners, factors
        self._variances, self.is_rough = deviations**2, control.is_wanted.copy()
        self._levels_met = np.zeros(len(owners), dtype=np.intp)
        self._tolerances = np.full(len(owners), _TOLERANCES)

    def judge(self, doubts: Array) -> Mask:
        """After a level with these doubts, mark the claims whose gamma is still rough."""
        control, gammas = self._control, np.abs(self._control.results[GAMMA])
        self._levels_met += control.is_met
        if self._factors == 1:  # gamma jumps at an exercise boundary, and is most wanted there
            self._tolerances[doubts[GAMMA] > 0] = 1
        atol = np.minimum(
            control.allowed, np.maximum(control.atol, ATOL_PER_SCALE * control.scales)
        )
        slack = self._tolerances * (atol[self._owners] / self._variances + control.rtol * gammas)
        self.is_rough = control.errors[GAMMA] > _SHARE * gammas + slack
        self.is_rough &= self._levels_met <= _MORE_LEVELS[self._factors]
        return np.asarray(self.is_rough)
