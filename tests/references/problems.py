"""Control, BSDE and filtering problems with known answers.

The values come from closed forms, or from fine convolutions with the exact kernel.
"""

import numpy as np
from scipy import stats

import rmq

GAS = rmq.models.OrnsteinUhlenbeck(kappa=4, mean=0, sigma=0.7)
GAS_DAYS = np.arange(364) / 365
FREE_GAS, CONSTRAINED_GAS = 3965.518, 2683.32
SWING_PUTS = {2: 19.237975, 3: 28.238747}  # rate 0.05, sigma 0.3, spot and strike 100, monthly


def gas_margin(t, x):
    """The price 20 exp(Y - Var Y / 2), less a strike of 20."""
    return 20 * np.expm1(x - 0.7**2 * -np.expm1(-8 * t) / 16)


def constrained_gas(tree, step=2, **settings):
    """Take 0 to 6 units a day, and 1,300 to 1,900 in all."""
    return rmq.solve.control(
        tree,
        lambda t, x, level, action: action * gas_margin(t, x),
        levels=np.arange(0, 1901, step),
        actions=np.arange(0, 7, step),
        start=0,
        terminal=lambda x, level: np.where(level >= 1300, 0, -np.inf),
        **settings,
    )


def kalman(observations, dt, noise):
    """For dX = -X dt + dW from 0: the means, the variances and the log-likelihood."""
    mean, variance, total, found = 0.0, 0.0, 0.0, []
    for seen in observations:
        mean, variance = mean * np.exp(-dt), 0.5 + (variance - 0.5) * np.exp(-2 * dt)
        if not np.isnan(seen):
            total += stats.norm.logpdf(seen, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
        found.append((mean, variance))
    return *np.transpose(found), total
