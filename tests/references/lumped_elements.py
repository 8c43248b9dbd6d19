"""Prices under any one-factor diffusion, by extrapolated finite elements with lumped masses.

The pricing equation is divided by the variance, and its coefficients are read in the middle of each
cell and step. They may therefore jump at any node and at any of the given times.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from rmq.finance import American, Barrier, Bermudan

MOST_SPLITS = 256


class Equation(NamedTuple):
    coefficients: Any  # the drift, the diffusion and the discount rate, from (t, x)
    nodes: Any  # of the coarsest mesh, with the start and each jump or kink; its ends reflect
    times: Any  # of each jump or kink in time
    period: float = np.inf  # of the fastest wave in time


def value(equation, contract, start, atol, rtol):
    """Halves the cells and steps until the error is inside the tolerance. Barriers knock out."""
    levels, splits = [_solve(equation, contract, start, splits) for splits in (1, 2, 4)], 4
    while splits < MOST_SPLITS:
        splits *= 2
        levels.append(_solve(equation, contract, start, splits))
        extrapolated = np.array(levels[-3:]) + np.diff(levels[-4:]) / 3
        earlier, latest = np.abs(np.diff(extrapolated))
        if max(earlier / 8, latest) <= atol + rtol * abs(extrapolated[-1]):
            return extrapolated[-1]
    raise ArithmeticError(f"The reference did not converge: {extrapolated}.")


def _solve(equation, contract, start, splits):
    """Crank-Nicolson. After each of the times, steps start short and the first two are implicit."""
    lower, upper = (getattr(contract, side, None) for side in ("lower", "upper"))
    coarse = np.append(equation.nodes, [contract.payoff.strike, lower or start, upper or start])
    coarse = np.unique(coarse.clip(lower, upper) if isinstance(contract, Barrier) else coarse)
    x = np.interp(np.arange((len(coarse) - 1) * splits + 1) / splits, range(len(coarse)), coarse)
    widths, middles, payoff = np.diff(x), (x[1:] + x[:-1]) / 2, contract.payoff(x)
    sides = [contract.payoff(ends) for ends in (x[:-1] + 1e-9 * widths, x[1:] - 1e-9 * widths)]
    u = _to_nodes(*(widths * side for side in sides)) / _to_nodes(widths, widths)
    knocked = [end for end, level in ((0, lower), (-1, upper)) if level is not None]
    u[knocked] = getattr(contract, "rebate", 0)
    dates = list(contract.dates) if isinstance(contract, Bermudan) else [contract.maturity]
    times = np.unique(np.clip([0, *equation.times, *dates], 0, dates[-1]))
    exercised = np.zeros(len(x), bool)
    for end, begin in pairwise(times[::-1]):
        if end in dates[:-1]:
            u = _exercise(u, payoff, widths)
        length = end - begin
        count = splits * int(2 + 8 * (length / dates[-1]) ** 0.5 + 8 * length / equation.period)
        for k, (late, early) in enumerate(
            pairwise(end - length * np.linspace(0, 1, count + 1) ** 2)
        ):
            down, up, rate = _generator(equation, (late + early) / 2, middles, widths)
            down[knocked] = up[knocked] = rate[knocked] = 0
            implicit = (late - early) * (1 if k < 2 else 0.5)
            rises = np.diff(u)
            change = _to_nodes(up[:-1] * rises, -down[1:] * rises) - rate * u
            known = u + (late - early - implicit) * change
            bands = -implicit * down[1:], 1 + implicit * (down + up + rate), -implicit * up[:-1]
            if isinstance(contract, American):
                u, exercised = _solve_above(bands, known, payoff, exercised)
            else:
                u = dgtsv(*bands, known)[3]
    return np.interp(start, x, u)


def _to_nodes(to_left, to_right):
    """Each node's sum of what the cells beside it give to their left and right ends."""
    total = np.zeros(len(to_left) + 1)
    total[:-1] = to_left
    total[1:] += to_right
    return total


def _generator(equation, t, middles, widths):
    """The rates of jumps down and up from each node, and of discount."""
    drift, diffusion, rate = equation.coefficients(t, middles)
    masses, tilts = widths / diffusion**2, drift / diffusion**2
    mass, discounts = _to_nodes(masses, masses), rate * masses
    down, up = _to_nodes(0 * widths, 1 / widths - tilts), _to_nodes(1 / widths + tilts, 0)
    return down / mass, up / mass, _to_nodes(discounts, discounts) / mass


def _exercise(holding, payoff, widths):
    """The larger of the two, less the area that a chord adds over a kink inside a cell."""
    gain = payoff - holding
    left, right = gain[:-1], gain[1:]
    share = np.divide(left, left - right, out=np.zeros_like(left), where=left * right < 0)
    area = widths * np.abs(left - right) * share * (1 - share) / 2
    excess = 2 * _to_nodes(area * (1 - share), area * share) / _to_nodes(widths, widths)
    return np.maximum(holding, payoff) - excess


def _solve_above(bands, known, payoff, exercised):
    """Howard's policy iteration, from the last step's exercise region."""
    below, own, above = bands
    for _ in known:
        held = ~exercised
        rows = below * held[1:], np.where(held, own, 1), above * held[:-1]
        u = dgtsv(*rows, np.where(held, known, payoff))[3]
        push = own * u + _to_nodes(above * u[1:], below * u[:-1]) - known
        better = np.where(held, u < payoff * (1 - 1e-13), push > 0) & (payoff > 0)
        if np.array_equal(better, exercised):
            break
        exercised = better
    return u, exercised
