"""What users would price a basket with instead. Each takes a size and a seed, and gives a value."""

import numpy as np
import QuantLib as ql
from scipy.special import ndtri
from scipy.stats import qmc

import least_squares_monte_carlo


def _terms(model):
    """The growth of each asset's logarithm, and the principal components of their noise."""
    sigmas = np.array(model.sigmas)
    correlation = model.correlation + (1 - model.correlation) * np.eye(len(sigmas))
    variances, axes = np.linalg.eigh(np.outer(sigmas, sigmas) * correlation)
    return model.rate - np.array(model.dividends) - sigmas**2 / 2, (axes * variances**0.5)[:, ::-1]


def regression(model, contract, is_call, paths, seed):
    (growth, root), dates = _terms(model), np.array(contract.dates)
    normals = np.random.default_rng(seed).standard_normal((len(dates), len(root), paths // 2))
    noise = (dates[0] ** 0.5 * root @ normals).cumsum(axis=0)
    logs = (dates[:, None] * growth)[..., None] + np.concatenate([noise, -noise], axis=2)
    x = np.exp(logs.max(axis=1) if is_call else logs.mean(axis=1))
    basis = [np.ones_like(x), x, x * x, x * x * x]
    if is_call:
        z, y = np.exp(np.sort(logs, axis=1)[:, -3:-1]).swapaxes(0, 1)
        basis += [y, y * y, x * y, x * x * y, x * y * y, z, z * z, x * z, y * z]
    payoffs, discount = (
        100 * np.maximum(x - 1 if is_call else 1 - x, 0),
        np.exp(-model.rate * dates[0]),
    )
    return least_squares_monte_carlo.bermudan(payoffs, np.stack(basis, axis=1), discount)


def bridged(steps, factors, paths, seed):
    """Brownian motions on [0, 1] by time, factor and path. `steps` and `paths` are powers of 2."""
    points = qmc.Sobol(steps * factors, seed=seed).random(paths)
    normals = iter(ndtri(points.T.clip(1e-12)).reshape(steps, factors, paths))
    motion, span = np.zeros((steps + 1, factors, paths)), steps
    motion[-1] = next(normals)
    while span > 1:
        for left in range(0, steps, span):
            middle = 0.5 * (motion[left] + motion[left + span])
            motion[left + span // 2] = middle + (span / steps / 4) ** 0.5 * next(normals)
        span //= 2
    return motion


def sobol(model, dates, rule, paths, seed):
    """For a `rule(t, x, holding)` that makes no choice, on even dates."""
    (growth, root), value = _terms(model), 0.0
    motion = dates[-1] ** 0.5 * root @ bridged(len(dates), len(root), paths, seed)[1:]
    for t, noise in zip(dates[::-1], motion[::-1], strict=True):
        value = np.exp(-model.rate * dates[0]) * rule(t, 100 * np.exp(noise.T + t * growth), value)
    return value.mean()


def sobol_cev(payoff, paths, seed, steps=32):
    """The three CEV assets of `support.baskets`, over two years."""
    betas, sigmas = np.array([[0.5, 0.7, 0.3], [0.25, 0.3, 0.2]])[..., None]
    variances, axes = np.linalg.eigh(0.5 + 0.5 * np.eye(3))
    motion, values = 2**0.5 * (axes * variances**0.5)[:, ::-1] @ bridged(steps, 3, paths, seed), []
    for stride in (1, 2):
        y, dt = np.ones((3, paths)), 2 * stride / steps
        for move in np.diff(motion[::stride], axis=0):
            drift = 0.03 * y - betas * sigmas**2 / (2 * np.maximum(y, 1e-3))
            y = np.maximum(y + (1 - betas) * (drift * dt + sigmas * move), 0) * (y > 0)
        values.append(np.exp(-0.06) * payoff((100 * y ** (1 / (1 - betas))).T).mean())
    return 2 * values[0] - values[1]


def quantlib(model, payoff, dates, engine, size, seed):
    today, days = ql.Date(1, 1, 2020), ql.Actual360()
    ql.Settings.instance().evaluationDate = today

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))

    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)),
            curve(model.dividends),
            curve(model.rate),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), sigma, days)
            ),
        )
        for sigma in model.sigmas
    ]
    correlation = ql.Matrix(
        (model.correlation + (1 - model.correlation) * np.eye(len(processes))).tolist()
    )
    ends, array = (
        [today + round(360 * t) for t in dates],
        ql.StochasticProcessArray(processes, correlation),
    )
    if engine == "differences":
        option = ql.BasketOption(payoff, ql.BermudanExercise(ends))
        option.setPricingEngine(
            ql.FdndimBlackScholesVanillaEngine(processes, correlation, size, 2 * size)
        )
    elif engine == "regression":
        option = ql.BasketOption(payoff, ql.AmericanExercise(today, ends[-1]))
        terms = {"requiredSamples": size, "nCalibrationSamples": size // 4, "seed": seed + 1}
        option.setPricingEngine(
            ql.MCAmericanBasketEngine(array, "pr", len(dates), antitheticVariate=True, **terms)
        )
    else:
        option = ql.BasketOption(payoff, ql.EuropeanExercise(ends[-1]))
        option.setPricingEngine(ql.MCEuropeanBasketEngine(array, "ld", 1, requiredSamples=size))
    return option.NPV()
