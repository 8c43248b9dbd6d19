"""The Euler Monte Carlo estimate, as a check on a tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.model import EulerModel
from rmq._dynamics.times import time_grid
from rmq._dynamics.vector_step import VectorStep
from rmq._quantizers.laws.distributions import draw, is_distribution
from rmq._quantizers.quantization import Quantization
from rmq._quantizers.start import fixed_state
from rmq._trees.cubature import values_at
from rmq._types import Array, Seed, StateFunction

_MAX_PATHS = 10**10
_FIRST_BATCH = 64  # paths; a few show how wide the states and the values are
_BATCH_ENTRIES = 2**15  # more would leave the cache, and fewer would pay more for each call
_LEAST_BATCH = 16  # paths, however wide they are
_STEP_PASSES = 16  # how much more often the states are read than the values


@dataclass(frozen=True, eq=False)
class MonteCarloEstimate:
    """A sample mean with its standard error; arrays if ``f`` returns rows."""

    value: float | Array
    standard_error: float | Array

    def confidence_interval(self, level: float = 0.95) -> tuple[float | Array, float | Array]:
        """Return the normal interval. It covers sampling error, and not the scheme's bias."""
        if not 0 < _checks.number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level}.")
        half = float(ndtri(0.5 + level / 2)) * self.standard_error
        return self.value - half, self.value + half


def monte_carlo(
    model: EulerModel,
    f: StateFunction,
    x0: object,
    horizon: float,
    steps: int,
    *,
    paths: int,
    rng: Seed = None,
) -> MonteCarloEstimate:
    """Estimate E f(X) at the horizon by simulating the Euler scheme.

    Paths run in batches, so memory does not grow with `paths` or `steps`. A boundary acts at
    the end of each step. The other arguments are those of ``build`` and ``expectation``.
    """
    coefficients, times = Coefficients(model), time_grid(horizon, steps).tolist()
    paths, random = _checks.integer("paths", paths, 2, _MAX_PATHS), _checks.generator(rng)
    starts = _start_sampler(x0, random)
    done, batch = 0, _FIRST_BATCH
    mean = squares = np.zeros(())
    with np.errstate(all="ignore"):
        while done < paths:
            x = starts(min(batch, paths - done))
            coefficients.check_start(x)
            for t, later in pairwise(times):
                move = VectorStep(coefficients, t, later - t, x)
                x = move.apply(random.standard_normal((len(x), 1, move.noises))).reshape(x.shape)
            values = values_at("f", f, x)
            # Merging sums of squared deviations keeps a small variance beside a large mean.
            shift, share = values.mean(axis=0) - mean, len(x) / (done + len(x))
            squares = squares + len(x) * values.var(axis=0) + done * share * shift**2
            mean, done = mean + share * shift, done + len(x)
            batch = max(
                _BATCH_ENTRIES // max(x[0].size * move.noises, mean.size // _STEP_PASSES),
                _LEAST_BATCH,
            )
    error = np.sqrt(squares / (paths - 1) / paths)
    return MonteCarloEstimate(*((mean, error) if mean.ndim else (float(mean), float(error))))


def _start_sampler(x0: object, random: np.random.Generator) -> Callable[[int], Array]:
    if isinstance(x0, Quantization):
        return lambda count: random.choice(x0.grid, count, p=x0.weights / x0.weights.sum())
    if is_distribution(x0):
        return lambda count: draw(x0, count, random)
    state = fixed_state(x0)
    return lambda count: np.repeat(state[None], count, axis=0)
