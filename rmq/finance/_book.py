"""From a public function's arguments to a valuation."""

from collections.abc import Sequence

import numpy as np

from rmq import _checks
from rmq._induction.error_control import Tolerance
from rmq.finance._contracts import Contract
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.refinement import mesh_valuation
from rmq.finance._engine.rotated.refinement import TreeValuation
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import ExpiredValuation, Map, Options, Valuation

_RTOL, _RTOL_ON_TREES = 1e-4, 1e-2


def checked_map(workers: Map | None) -> Map:
    if workers is not None and not callable(workers):
        raise TypeError(f"workers must be a map-like callable such as pool.map, not {workers!r}.")
    return workers or map


def checked_tolerance(atol: float | None, rtol: float | None, setting: Setting) -> Tolerance:
    if rtol is None:
        rtol = _RTOL_ON_TREES if setting.needs_trees else _RTOL
    absolute = None if atol is None else _checks.number("atol", atol, 0)
    return Tolerance(absolute, _checks.number("rtol", rtol, 0))


def legs_of(book: Sequence[Contract], setting: Setting) -> Legs:
    return Legs(book, float(setting.x0.flat[0]))


def valuation_of(
    setting: Setting, legs: Legs, tolerance: Tolerance, options: Options | None = None
) -> Valuation:
    dynamics, options = setting.dynamics(), options or Options()
    with np.errstate(all="ignore"):  # a bad coefficient or result gets a message of its own
        if not legs.horizon:
            return ExpiredValuation(dynamics, legs)
        value = TreeValuation if setting.needs_trees else mesh_valuation
        return value(dynamics, legs, tolerance, options)
