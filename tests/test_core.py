import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import dense
from rmq import _core
from rmq._dynamics.schemes import StepLaw
from rmq._trees.scalar.step import ScalarStep


def random_mixture(seed, sources=150, points=200):
    rng = np.random.default_rng(seed)
    means = rng.normal(size=sources)
    widths = [(0.2, 0.3), (0.001, 0.5), (2, 3), (0.01, 0.02)][seed % 4]
    grid = np.sort(rng.uniform(-4, 4, points))
    return grid, means, rng.uniform(*widths, sources), rng.dirichlet(np.ones(sources))


def dense_rows(a, b, c, grid, order=0):
    step = ScalarStep(StepLaw(a, b, c))
    step.target = grid
    return step.backward(np.eye(len(grid)), order)


def agrees(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("points", [1, 2, 7, 200])
@pytest.mark.parametrize("seed", range(4))
def test_every_path_agrees_with_the_dense_implementation(kernel_path, seed, points):
    grid, means, deviations, weights = random_mixture(seed, points=points)
    mixture = _core.Mixture(means, deviations, None, weights)
    mass, distortion, gradient, diagonal, beside = mixture.derivatives(grid)
    dense_mass, dense_gradient, hessian = dense.derivatives(grid, means, deviations, weights)
    agrees(mass, dense_mass)
    agrees(distortion, dense.distortion(grid, means, deviations, weights))
    agrees(gradient, dense_gradient)
    agrees(diagonal, hessian[1])
    agrees(beside, hessian[0, 1:])
    agrees(dense_rows(means, deviations, None, grid), dense.transition(grid, means, deviations))


@pytest.mark.parametrize("curvature", [None, 0.005, 0.1])
def test_gradient_and_hessian_agree_with_finite_differences(kernel_path, curvature):
    _, means, deviations, weights = random_mixture(0, sources=20)
    curves = None if curvature is None else curvature * np.resize([1.0, -1.0], 20)
    mixture = _core.Mixture(means, deviations, curves, weights)
    grid, h = np.linspace(-2, 2, 9), 1e-6
    _, _, gradient, diagonal, beside = mixture.derivatives(grid)
    hessian = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    for j, bump in enumerate(h * np.eye(9)):
        up, down = mixture.derivatives(grid + bump), mixture.derivatives(grid - bump)
        assert (up[1] - down[1]) / (2 * h) == pytest.approx(gradient[j], abs=1e-9)
        assert (up[2] - down[2]) / (2 * h) == pytest.approx(hessian[j], abs=1e-8)


@pytest.mark.parametrize(("b", "c"), [(1, 0.01), (1, 0.4), (-0.3, -0.5), (0, 1)])
def test_quadratic_laws_agree_with_quadrature(kernel_path, b, c):
    grid = np.array([-2.0, -0.7, -0.1, 0.45, 1.3, 3.0])
    edges = dense.cell_edges(grid)
    roots = np.concatenate([np.roots([c, b, 0.1 - edge]) for edge in edges[1:-1]])
    breaks = np.clip(np.sort([-12, 0, 12, *roots[np.isreal(roots)].real]), -12, 12)
    expected = np.zeros((3, len(grid)))
    for piece in np.column_stack([breaks[:-1], breaks[1:]]):
        j = np.searchsorted(edges, np.polyval([c, b, 0.1], piece.mean())) - 1
        for k in range(3):
            expected[k, j] += integrate.fixed_quad(
                lambda z, j, k: np.polyval([c, b, 0.1 - grid[j]], z) ** k * stats.norm.pdf(z),
                *piece,
                args=(j, k),
                n=80,
            )[0]
    law = np.array([[0.1], [b], [c]])
    mixture = _core.Mixture(*law, np.ones(1))
    agrees(dense_rows(*law, grid)[0], expected[0])
    values, smooth = np.sin(grid), 0
    for j in range(len(grid)):
        near = slice(max(j - 1, 0), j + 2)
        terms = np.polyfit(grid[near] - grid[j], values[near], len(grid[near]) - 1)[::-1]
        smooth += terms @ expected[: len(terms), j]
    agrees(dense_rows(*law, grid, order=2)[0] @ values, smooth)
    mass, distortion, gradient, _, _ = mixture.derivatives(grid)
    agrees([*mass, distortion, *gradient], [*expected[0], expected[2].sum(), *-2 * expected[1]])


@pytest.mark.parametrize("skew", [1e-9, 0.003, -0.02, 0.03, 0.045, -0.06, 0.3])
def test_quadratic_mixtures_on_fine_grids_have_their_closed_form(kernel_path, skew):
    _, a, b, weights = random_mixture(0)
    c, grid = skew * b, np.linspace(-4, 4, 500)
    gap = dense.cell_edges(grid)[1:-1, None] - a
    slope = np.sqrt(np.maximum(b * b + 4 * c * gap, 0))
    near, far = stats.norm.cdf([2 * gap / (b + slope), -(b + slope) / (2 * c)])
    below = np.where(slope > 0, near - far, 0) + (skew < 0)
    mass, distortion, gradient, _, _ = _core.Mixture(a, b, c, weights).derivatives(grid)
    agrees(mass, np.diff([0, *below @ weights, 1]))
    second = distortion - gradient @ grid + mass @ grid**2
    agrees(second, weights @ ((a + c) ** 2 + b**2 + 2 * c**2))


def test_far_cells_keep_their_relative_accuracy(kernel_path):
    grid = np.array([-8.0, -7.0, 0.0, 7.0, 8.0])
    mass = _core.Mixture(np.zeros(1), np.ones(1), None, np.ones(1)).derivatives(grid)[0]
    assert mass[[0, -1]] == pytest.approx(stats.norm.sf(7.5), rel=1e-9, abs=0)


@given(st.integers(1, 50), st.integers(0, 1000))
def test_thomas_solve_agrees_with_lapack(size, seed):
    rng = np.random.default_rng(seed)
    diagonal, beside, values = 2 + rng.random(size), rng.uniform(-1, 1, size - 1), rng.random(size)
    matrix = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    agrees(_core.solve_tridiagonal(diagonal, beside, values), linalg.solve(matrix, values))


def test_thomas_solve_refuses_an_indefinite_matrix():
    with pytest.raises(ValueError, match="positive definite"):
        _core.solve_tridiagonal(np.ones(2), np.array([2.0]), np.ones(2))


@pytest.mark.parametrize(("name", "said"), [("portable", "portable"), ("mmx", "RMQ_KERNEL is")])
def test_the_environment_chooses_the_path(name, said):
    command = [sys.executable, "-c", "import rmq._core as c; print(c.kernel_path())"]
    run = subprocess.run(command, env={**os.environ, "RMQ_KERNEL": name}, capture_output=True)
    assert said in (run.stdout + run.stderr).decode()
