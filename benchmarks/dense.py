"""The paper's algorithm on dense matrices, sharing no code with rmq.

It is the yardstick for speed, and the tests' independent truth for the kernel.
"""

import numpy as np
from scipy import linalg, special


def cell_edges(grid):
    return np.concatenate([[-np.inf], 0.5 * (grid[:-1] + grid[1:]), [np.inf]])


def normal_density(z):
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def transition(grid, means, deviations):
    z = (cell_edges(grid) - means[:, None]) / deviations[:, None]
    return np.diff(special.ndtr(z), axis=1)


def distortion(grid, means, deviations, weights):
    z = np.clip((cell_edges(grid) - means[:, None]) / deviations[:, None], -40, 40)
    mass, first = np.diff(special.ndtr(z), axis=1), -np.diff(normal_density(z), axis=1)
    second = mass - np.diff(z * normal_density(z), axis=1)
    offset, s = means[:, None] - grid, deviations[:, None]
    return weights @ (offset**2 * mass + 2 * offset * s * first + s**2 * second).sum(axis=1)


def derivatives(grid, means, deviations, weights):
    """Cell weights, and the distortion's gradient and Hessian in banded storage."""
    z = (cell_edges(grid) - means[:, None]) / deviations[:, None]
    below, density = special.ndtr(z), normal_density(z)
    mass = np.diff(weights @ below)
    gradient = 2 * (grid * mass - np.diff(weights * means @ below - weights * deviations @ density))
    hessian = np.zeros((3, len(grid)))
    hessian[0, 1:] = hessian[2, :-1] = -0.5 * np.diff(grid) * (weights / deviations @ density)[1:-1]
    hessian[1] = 2 * mass + hessian[0] + hessian[2]
    return mass, gradient, hessian


def five_newton_steps(grid, *mixture):
    for _ in range(5):
        _, gradient, hessian = derivatives(grid, *mixture)
        grid = grid - linalg.solve_banded((1, 1), hessian, gradient)
    return grid


def last_marginal(model, x0, horizon, steps, size):
    """The paper's recipe: each grid starts from the one before it."""
    dt, unit = horizon / steps, np.ones(1)
    normal = np.sqrt(3) * special.ndtri(np.arange(1, size + 1) / (size + 1))
    for _ in range(3):
        normal = five_newton_steps(normal, 0 * unit, unit, unit)
    grid, weights = x0 * unit, unit
    for t in dt * np.arange(steps):
        mixture = grid + dt * model.drift(t, grid), dt**0.5 * model.diffusion(t, grid), weights
        grid = five_newton_steps(grid if t else mixture[0] + mixture[1] * normal, *mixture)
        weights = weights @ transition(grid, *mixture[:2])
    return grid, weights
