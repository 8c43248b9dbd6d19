"""Longstaff and Schwartz's method in NumPy, as a peer."""

import numpy as np


def fitted(basis, targets):
    """The projection of `targets` on the rows of `basis`, by the normal equations."""
    return np.linalg.lstsq(basis @ basis.T, basis @ targets.T, rcond=1e-12)[0].T @ basis


def bermudan(payoffs, bases, discount):
    """Both are by date, with paths last. Only paths in the money enter a regression."""
    value = payoffs[-1].copy()
    for payoff, basis in zip(payoffs[-2::-1], bases[-2::-1], strict=True):
        value *= discount
        paying = np.flatnonzero(payoff > 0)
        stopped = paying[payoff[paying] > fitted(basis.take(paying, axis=1), value[paying])]
        value[stopped] = payoff[stopped]
    return discount * value.mean()
