"""What a lower boundary does to a step law."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr

from rmq import _checks
from rmq._core import Mixture
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.schemes import StepLaw
from rmq._types import Array, Mask

_FARTHEST = 1e6  # deviations; a boundary further off is brought in, so that no exponent overflows
_OUT_OF_REACH = 1e-12  # deviations; a step whose mean height above the boundary is less, is lost
_ROUNDING = 1e-14  # a chance of absorption that is only rounding
# The diffusion vanishes at the boundary if it is under this share of the step's own. A larger
# share forgives a model's floor on its volatility, but may overlook a true reflection.
_VANISHING = 1e-3
_REACH = 10  # deviations, past which the kernel sees no mass


def expand_to_absorbed(law: StepLaw, alive: Mask) -> StepLaw:
    """Give absorbed sources a copy of a live law. It is never used, as they do not survive."""
    source = np.maximum(np.cumsum(alive) - 1, 0)
    return StepLaw(law.a[source], law.b[source], None if law.c is None else law.c[source])


def survival(law: StepLaw, x: Array, level: float) -> Array:
    """The chance that a step which ends above `level` did not touch it on the way.

    It is one number per source, chosen so that the step has the mean of a stopped Brownian
    motion. Cutting the law off at the boundary alone would push the mean up at every step.
    """
    mean, deviation = _mean(law), np.hypot(law.b, 0 if law.c is None else math.sqrt(2) * law.c)
    deviation = np.maximum(deviation, _checks.TINY)
    height, shift = (x - level) / deviation, (mean - x) / deviation
    height, shift = (
        v / np.maximum(1, np.maximum(height, np.abs(shift)) / _FARTHEST) for v in (height, shift)
    )
    # By the method of images, where the image's density term cancels the direct one's.
    image = np.exp(log_ndtr(shift - height) - 2 * shift * height)
    kept = ndtr(shift + height)
    stopped = (mean - level) * kept - ((mean - x) - (x - level)) * image
    above = _mean_height_above(law, level)
    reaches = above > _OUT_OF_REACH * deviation
    chance = np.clip(stopped / np.where(reaches, above, 1), 0, 1)
    chance[chance > 1 - _ROUNDING] = 1
    return np.where(reaches & (x > level), chance, 0.0)


def fold_factors(
    model: Coefficients, t: float, dt: float, x: Array, law: StepLaw, level: float
) -> Array:
    """How far to shrink each law toward `level`, so that folding it there leaves its mean alone.

    That is right where the diffusion vanishes at the boundary, for the true process then needs
    no push to stay above it. Elsewhere the factor is 1.
    """
    on_level = x.copy()
    on_level.reshape(len(x), -1)[:, 0] = level
    sigma = model.unchecked_diffusion(t, on_level)
    noise = np.abs(sigma if x.ndim == 1 else sigma[:, 0].T).reshape(-1, len(x)).max(axis=0)
    vanishes = ~(math.sqrt(dt) * noise > _VANISHING * np.abs(law.b))
    if not vanishes.any():
        return np.ones(len(x))
    height = _mean(law) - level
    folded = 2 * _mean_height_above(law, level) - height
    shrinks = vanishes & (height > 0) & (folded > height)
    return np.where(shrinks, height / np.where(shrinks, folded, 1), 1.0)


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


def _mean(law: StepLaw) -> Array:
    return law.a if law.c is None else law.a + law.c


def _mean_height_above(law: StepLaw, level: float) -> Array:
    """E (X - level)+ for each source."""
    mixture = Mixture(*law, np.ones_like(law.a), level)
    height: Array = mixture.rows(np.array([level]), 2, 0, len(law.a))[2][1]
    return height
