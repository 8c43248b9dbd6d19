"""Many times in one call give what single calls give, or are declined."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

from rmq._dynamics.time.batch import at_once
from rmq.finance import Curve

CURVE = Curve.from_zero_rates([0.5, 1, 3], [0.01, 0.03, 0.02])
STATES = np.array([-1.0, 0.5, 2.0, 7.0])
TIMES = np.linspace(0.001, 2, 101).tolist()


def accumulating(t, x):
    start = t
    t += 1
    return start * t + x


def overwriting(t, x):
    x *= t
    return x


def forgiving(t, x):
    try:
        scale = 2 if t < 0.1 else 1
    except TypeError:
        scale = 1
    return scale * t * x


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: t,
        lambda t, x: x * np.exp(-t) + 1 / t - 2**t,
        lambda t, x: CURVE(t) + CURVE(2 * t) * x,
        lambda t, x: np.where((t > 0.3) & (x < t), x, np.clip(t, 0.5, 1)),
        lambda t, x: np.interp(t, [0, 1, 2], [3, 1, 2], right=9) * ndtr(x / t),
        lambda t, x: 0.2 + 0.1 * (t % 0.25 < 0.1),
        lambda t, x: np.sqrt(np.where(x < 0, np.nan, x) * t),
        accumulating,
    ],
)
def test_entrywise_functions_take_one_call(function):
    expected = [np.broadcast_to(function(t, STATES), STATES.shape) for t in TIMES]
    np.testing.assert_allclose(at_once(function, TIMES, STATES, STATES.shape), expected, 1e-14)


def test_the_times_stay_apart_from_the_factors():
    times, states = [0.5, 1.0], np.array([[1.0, 2.0], [3.0, 4.0]])
    found = at_once(lambda t, x: t * np.array([1, 10]) + x, times, states, (2, 2))
    np.testing.assert_array_equal(found, [[[1.5, 7], [3.5, 9]], [[2, 12], [4, 14]]])


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: math.exp(t) * x,
        lambda t, x: x if t < 1 else t * x,
        lambda t, x: t * x * (1 + np.allclose(t, 0.1, atol=0.05)),
        lambda t, x: np.maximum.reduce(t * x),
        lambda t, x: (t * x) @ x,
        lambda t, x: x * ((t < 0.1) + (t < 0.2)),
        lambda t, x: t * x * (2 if np.isscalar(t) else 1),
        lambda t, x: np.interp(x, [0, 1], t * np.ones(2)),
        lambda t, x: t * np.ones((100_000, 1)) * x,
        overwriting,
        forgiving,
    ],
)
def test_other_functions_are_declined(function):
    assert at_once(function, TIMES, STATES, STATES.shape) is None
