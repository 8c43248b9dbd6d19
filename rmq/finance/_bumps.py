"""Finite differences of a valuation in its setting's parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rmq._dynamics.time.timeline import Timeline
from rmq._types import Array
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Effort, Options, Valuation, mapped
from rmq.finance._parameters import Parameters

_BUMP_AT_ZERO = 1e-4  # absolute; also the most for a parameter whose own size is too small to go by
# Of a payoff's scale: what rounding may move a price by, what is too near that, and what is enough.
_NOISE, _LEAST_MOVE, _WANTED_MOVE = 1e-11, 1e-9, 1e-7
_SAME_BREAK = 1e-7  # of the horizon
_AT_ONCE = 16  # values, between two moves of a progress bar


class Differences(NamedTuple):
    """One way to take a derivative."""

    bump: float  # of the parameter; a larger one has more curvature in it, a smaller more rounding
    # Weights by the multiple of the bump. A formula is tried if the model refuses the one before.
    formulas: list[dict[int, float]]
    effort: Effort


CENTRAL = Differences(
    1e-3, [{1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5}, {-1: -2.0, -2: 0.5}], Effort.FULL
)
ONE_SIDED = Differences(1e-4, [{1: 1.0}, {-1: -1.0}], Effort.ROUGH)


def lasting_timeline(named: Parameters, legs: Legs) -> Timeline | None:
    """One that holds for any values of the parameters, unless they move its breaks.

    Values that happen to be equal can hide a break, so it is found with each one nudged.
    """
    horizon = legs.horizon
    if not horizon or named.setting_at(named.start).needs_trees:
        return None
    sizes = np.where(named.start, CENTRAL.bump * np.abs(named.start), _BUMP_AT_ZERO)
    sizes *= np.where(named.start + 2 * sizes < named.declared_bounds()[1], 1, -1)
    nudges = sizes * np.random.default_rng(0).uniform(1, 2, (2, len(sizes)))
    try:
        with np.errstate(all="ignore"):
            one, other = (
                Timeline.guessed(named.setting_at(named.start + n).dynamics(), horizon)
                for n in nudges
            )
    except ValueError:
        return None
    if len(one.breaks) != len(other.breaks):
        return None
    return one if np.allclose(one.breaks, other.breaks, 0, _SAME_BREAK * horizon) else None


def jacobian(
    valuation: Valuation, named: Parameters, at: Array, options: Options, method: Differences
) -> Array:
    """The derivative of each price, a row, in each value of the parameters."""
    repeat = partial(_repeated, valuation, options.timeline, method.effort)
    base = repeat(named.setting_at(at))
    slopes = np.empty((len(base), len(at)))

    def difference(bumps: dict[int, float]) -> None:
        settings: list[Setting] = []
        rules = {}
        for k, bump in bumps.items():
            # A bump that would change a parameter's sign goes away from zero instead.
            crosses = method is CENTRAL and 0 < abs(at[k]) < 2 * abs(bump)
            formulas = method.formulas[1:] if crosses else method.formulas
            bumped, weights = _bumped(named, at, bump * np.eye(1, len(at), k)[0], formulas)
            rules[k] = slice(len(settings), len(settings) + len(bumped)), np.array(weights) / bump
            settings += bumped
        changes = np.array(mapped(options.mapper, repeat, settings)) - base
        for k, (rows, weights) in rules.items():
            slopes[:, k] = weights @ changes[rows]

    size = _AT_ONCE if options.report else len(at)
    for first in range(0, len(at), size):
        places = range(first, min(first + size, len(at)))
        bumps = {k: float(method.bump * at[k]) or _BUMP_AT_ZERO for k in places}
        difference(bumps)
        # A parameter near zero need not be on a small scale. If its bump moved nothing, it is not.
        larger = {}
        for k, bump in bumps.items():
            move = np.max(
                np.abs(bump * slopes[:, k]) / (valuation.scales + ~(valuation.scales > 0)),
                initial=0,
            )
            if move < _LEAST_MOVE and abs(bump) < _BUMP_AT_ZERO:
                growth = _BUMP_AT_ZERO / abs(bump)
                larger[k] = bump * (min(growth, _WANTED_MOVE / move) if move > _NOISE else growth)
        if larger:
            difference(larger)
        if options.report:
            options.report(len(places))
    return slopes


def _repeated(
    valuation: Valuation, timeline: Timeline | None, effort: Effort, setting: Setting
) -> Array:
    with np.errstate(all="ignore"):
        return valuation.repeat(setting.dynamics(), timeline, effort)


def _bumped(
    named: Parameters, at: Array, step: Array, formulas: list[dict[int, float]]
) -> tuple[list[Setting], list[float]]:
    for formula in formulas:
        try:
            settings = [named.setting_at(at + k * step) for k in formula]
            for setting in settings:
                setting.dynamics()  # which checks the start
        except ValueError as error:
            refusal = error
        else:
            return settings, list(formula.values())
    raise ValueError(f"The model refuses a small change in parameters: {refusal}") from refusal
