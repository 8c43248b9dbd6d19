"""What a lower boundary does to a step law."""

import math

import numpy as np

from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.laws import free_moments
from rmq._dynamics.schemes import StepLaw
from rmq._types import Array, Mask

# The diffusion vanishes at the boundary if it is under this share of the step's own. A larger
# share forgives a model's floor on its volatility, but may overlook a true reflection.
_VANISHING = 1e-3
_REACH = 10  # deviations, past which the kernel sees no mass


def noise_vanishes(
    model: Coefficients, t: float, dt: float, x: Array, deviations: Array, level: float
) -> Mask:
    """Whether the first factor's diffusion dies out at `level`, beside each step's deviation.

    Where it does, the true process needs no push to stay above, so a step should keep its mean.
    """
    on_level = x.copy()
    on_level.reshape(len(x), -1)[:, 0] = level
    sigma = model.unchecked_diffusion(t, on_level)
    noise = np.abs(sigma) if x.ndim == 1 else np.abs(sigma[:, 0]).max(axis=1)
    return ~(math.sqrt(dt) * noise > _VANISHING * np.abs(deviations))


def fold_factors(law: StepLaw, vanishes: Mask, level: float) -> Array:
    """How far to shrink each law toward `level`, so that folding it there leaves its mean alone."""
    if not vanishes.any():
        return np.ones(len(vanishes))
    height, folded = law.mean - level, free_moments(*law, None, level)[1] - level
    shrinks = vanishes & (height > 0) & (folded > height)
    return np.asarray(np.divide(height, folded, out=np.ones(len(height)), where=shrinks))


def shrunk(law: StepLaw, factors: Array, level: float) -> StepLaw:
    a = np.where(factors < 1, level + factors * (law.a - level), law.a)
    return StepLaw(a, factors * law.b, None if law.c is None else factors * law.c)


def with_mirror_image(law: StepLaw, level: float) -> StepLaw:
    """The law and then, if it reaches `level`, its mirror image. Above it, they add to the fold."""
    reach = _REACH * np.abs(law.b) + (0 if law.c is None else _REACH**2 * np.abs(law.c))
    if np.all(law.a - reach > level):
        return law
    c = None if law.c is None else np.append(law.c, -law.c)
    return StepLaw(np.append(law.a, 2 * level - law.a), np.append(law.b, -law.b), c)
