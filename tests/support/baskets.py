"""Models and contracts of three factors and more, whose values are published."""

import numpy as np

from rmq.finance import Bermudan, European, Structured
from rmq.models import MultiBlackScholes
from support.formula import Formula


def assets(count, *, rate=0.03, sigma=0.2, correlation=0.5, dividend=0):
    return MultiBlackScholes(
        rate=rate, sigmas=[sigma] * count, correlation=correlation, dividends=dividend
    )


def independent(count):
    return assets(count, rate=0.05, correlation=0, dividend=0.1)


def geometric_put(x, strike=100):
    return np.maximum(strike - np.exp(np.log(x).mean(axis=1)), 0)


def max_call(x):
    return x.max(axis=1) - 100


def worst_of(t, x, holding):
    worst = x.min(axis=1)
    otherwise = np.where(worst >= 65, 100, worst) if t == 2 else holding
    return np.where(worst >= 100, 100 + 9 * t, otherwise)


def put_on_least(x):
    return np.maximum(100 - x.min(axis=1), 0)


def hull_white(t, x):
    return 0.04 + 0.02 * np.expm1(-t) ** 2 + x[:, 2]


def _hybrid_drift(t, x):
    return np.column_stack([(hull_white(t, x) - 0.03) * x[:, 0], 2 * (0.1 - x[:, 1]), -x[:, 2]])


def _hybrid_diffusion(t, x):
    root = np.sqrt(x[:, 1].clip(0))
    sizes = np.column_stack([root * x[:, 0], 0.3 * root, np.full(len(x), 0.2)])
    return sizes[:, :, None] * [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]


def _cev_diffusion(t, x):
    sizes = [25, 30, 20] * (x.clip(0) / 100) ** [0.5, 0.7, 0.3]
    return sizes[:, :, None] * np.linalg.cholesky(0.5 + 0.5 * np.eye(3))


HESTON_HULL_WHITE = Formula(_hybrid_drift, _hybrid_diffusion)
CEV_TRIO = Formula(lambda t, x: 0.03 * x, _cev_diffusion)
STOCKS = MultiBlackScholes(
    rate=0.03, sigmas=[0.25, 0.32, 0.2], dividends=[0.02, 0.01, 0.03], correlation=0.55
)
MAX_CALL = Bermudan(max_call, np.arange(1, 10) / 3)
GEOMETRIC_PUTS = European(geometric_put, 0.25), Bermudan(geometric_put, np.arange(1, 11) / 40)
NOTE = Structured(np.arange(1, 9) / 4, worst_of)
LEAST_PUT = European(put_on_least, 2)
