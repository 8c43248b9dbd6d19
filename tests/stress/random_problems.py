"""Seeded problems for the solver. `make stress` tries 1,000 of them."""

import sys
import warnings

import numpy as np

import rmq
from support.formula import Formula


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_dynamics(rng, steps):
    """A model on the unit scale whose Euler scheme is stable over one year, and its start."""
    sigma = log_uniform(rng, 0.003, 1.5)
    match rng.integers(7):
        case 0:
            rate = rng.uniform(-0.1, 0.3)
            return Formula(lambda t, x: rate * x, lambda t, x: sigma * x), 1.0
        case 1:  # up to the stiffest mean reversion that is stable
            kappa = log_uniform(rng, 0.1, 1.9 * steps)
            return Formula(lambda t, x: -kappa * x, lambda t, x: sigma), 1.0
        case 2:  # the Feller condition is often broken
            kappa, mean = rng.uniform(0.1, 1), log_uniform(rng, 0.01, 0.2)
            root = Formula(
                lambda t, x: kappa * (mean - x), lambda t, x: sigma * np.sqrt(np.maximum(x, 0))
            )
            return root, log_uniform(rng, 0.005, 0.2)
        case 3:
            depth = min(log_uniform(rng, 0.5, 30), 0.4 * steps)
            well = Formula(lambda t, x: depth * (x - x**3) / (1 + x * x), lambda t, x: sigma)
            return well, rng.normal(0, sigma)
        case 4:  # the diffusion changes sign in time
            return Formula(lambda t, x: np.cos(5 * t) - x, lambda t, x: sigma * np.cos(7 * t)), 0.3
        case 5:  # and in space
            return Formula(lambda t, x: 0.5 * np.sin(x), lambda t, x: sigma * np.cos(3 * x)), 0.2
        case _:
            theta = log_uniform(rng, 0.05, 1)
            return rmq.models.PseudoCEV(rate=0.15, theta=theta, delta=rng.uniform(0.1, 0.9)), 1.0


def random_problem(seed, largest=2000):
    """The sizes, model, start and times of one problem."""
    rng = np.random.default_rng(seed)
    steps = round(log_uniform(rng, 1, largest))
    unit_model, start = random_dynamics(rng, steps)
    scale = log_uniform(rng, 1e-8, 1e8)
    shift = scale * log_uniform(rng, 1e3, 1e9) if rng.random() < 0.2 else 0.0
    model = Formula(
        lambda t, x: scale * unit_model.drift(t, (x - shift) / scale),
        lambda t, x: scale * unit_model.diffusion(t, (x - shift) / scale),
    )
    top = round(log_uniform(rng, 1, largest))
    jumping = [round(log_uniform(rng, 1, top + 0.4)) for _ in range(steps)]
    sizes = jumping if rng.random() < 0.4 else top
    return sizes, model, shift + scale * start, np.linspace(0, 1, steps + 1)


def check_problem(seed, largest=2000):
    sizes, model, x0, times = random_problem(seed, largest)
    tree = rmq.MarginalQuantizer(sizes).build(model, x0, times=times)
    for k in range(1, len(times)):
        grid, last = tree.grids[k], tree.grids[k - 1]
        assert np.all(np.diff(grid) > 0)
        assert abs(tree.weights[k].sum() - 1) < 1e-11
        # A stationary grid keeps the mean, up to the rounding of its points.
        rounding = 8 * np.spacing(np.abs(grid).max())
        moved = last - x0 + (times[k] - times[k - 1]) * model.drift(times[k - 1], last)
        miss = tree.weights[k] @ (grid - x0) - tree.weights[k - 1] @ moved
        assert abs(miss) <= 1e-6 * np.ptp(grid) + 1e-12 * np.abs(moved).max() + rounding
        assert tree.residuals[k] <= 1e-6 + rounding / np.diff(grid).min(initial=np.inf)
    return tree


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    warnings.simplefilter("ignore", rmq.CoarseTreeWarning)
    most = max(check_problem(seed).iterations.max() for seed in range(count))
    print(f"{count} problems converged; the hardest step took {most} iterations")
