import numpy as np
import pytest
from scipy import integrate, stats

import rmq
from rmq import Absorbing, MarginalQuantizer, Reflecting
from rmq.models import CEV, CIR, BlackScholes
from stress.random_problems import random_problem
from support.assertions import assert_markov_chain
from support.formula import Formula


def smooth_expectation(tree, f):
    values = f(tree.grids[-1])
    for k in reversed(range(len(tree.times) - 1)):
        values = tree.conditional_expectation(values, k, order=2)
    return values[0]


def second_moment(drift, variance):
    """E X_1^2 from X_0 = 1, for a drift a(t) + b(t) x and a variance c(t) + d(t) x^2."""

    def rates(t, m):
        (a, b), (c, d) = drift(t), variance(t)
        return [a + b * m[0], 2 * a * m[0] + (2 * b + d) * m[1] + c]

    return integrate.solve_ivp(rates, (0, 1), [1, 1], rtol=1e-12, atol=1e-12).y[1, -1]


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("milstein", 1), ("weak2", 2)])
@pytest.mark.parametrize(
    ("drift", "variance"),
    [
        (lambda t: (0, 0.5), lambda t: (0, 0.09)),
        (lambda t: (np.cos(2 * t), t - 1), lambda t: (0.1 + 0.2 * t, 0.05 * np.exp(t))),
    ],
    ids=["steady", "time-dependent"],
)
def test_each_scheme_has_its_weak_order(scheme, order, drift, variance):
    model = Formula(
        lambda t, x: drift(t)[0] + drift(t)[1] * x,
        lambda t, x: np.sqrt(variance(t)[0] + variance(t)[1] * x * x),
    )
    counts, exact = [8, 16, 32], second_moment(drift, variance)
    trees = (MarginalQuantizer(400, scheme=scheme).build(model, 1, 1, n) for n in counts)
    errors = [abs(smooth_expectation(tree, np.square) - exact) for tree in trees]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("scheme", ["milstein", "weak2"])
@pytest.mark.parametrize(
    "model",
    [
        Formula(lambda t, x: -np.abs(x), lambda t, x: 1),
        Formula(lambda t, x: -np.sign(x), lambda t, x: 1),
        Formula(lambda t, x: 0, lambda t, x: 1 + 0.5 * np.maximum(x, 0)),
        Formula(lambda t, x: 0, lambda t, x: np.where(x < 0, 1.2, 0.8)),
    ],
)
def test_a_start_on_a_kink_or_a_jump_does_no_harm(model, scheme):
    fine = MarginalQuantizer(800).build(model, 0, 1, 400).expectation(np.abs)
    tree = MarginalQuantizer(200, scheme=scheme).build(model, 0, 1, 30)
    assert tree.expectation(np.abs) == pytest.approx(fine, rel=0.05)


class Exact(BlackScholes):
    def drift_derivatives(self, t, x):
        return self.rate, 0

    def diffusion_derivatives(self, t, x):
        return self.sigma, 0


class Misleading(BlackScholes):
    def diffusion_derivatives(self, t, x):
        return 0, 0


class Overridden(Misleading):
    def diffusion(self, t, x):
        return self.sigma * x


def test_supplied_derivatives_are_used_unless_the_coefficient_is_overridden():
    numerical, exact, misleading, overridden = (
        MarginalQuantizer(30, scheme="weak2").build(kind(rate=0.1, sigma=0.4), 1, 1, 4).grids[-1]
        for kind in (BlackScholes, Exact, Misleading, Overridden)
    )
    assert exact == pytest.approx(numerical, rel=1e-7)
    assert misleading != pytest.approx(numerical, rel=1e-2)
    assert np.array_equal(overridden, numerical)


@pytest.mark.parametrize("scheme", ["milstein", "weak2"])
@pytest.mark.parametrize("seed", range(15))
def test_quadratic_schemes_converge_on_random_problems(scheme, seed):
    sizes, model, x0, times = random_problem(seed, largest=60)
    assert_markov_chain(MarginalQuantizer(sizes, scheme=scheme).build(model, x0, times=times))


def test_order_two_beats_the_papers_cubature_on_many_columns():
    tree = MarginalQuantizer(50).build(rmq.models.BrownianMotion(), 0, 1, 20)
    frequencies = np.array([0.1, 0.3, 0.5])
    exact = np.exp(-(frequencies**2) / 2)
    waves = lambda x: np.cos(np.outer(x, frequencies))  # noqa: E731
    plain, smooth = tree.expectation(waves) - exact, smooth_expectation(tree, waves) - exact
    assert np.all(np.abs(smooth) < np.abs(plain) / 10)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "weak2"])
def test_cev_keeps_its_mean_while_most_of_it_is_absorbed(scheme):
    tree = MarginalQuantizer(600, scheme=scheme).build(
        CEV(rate=0, sigma=0.2, beta=0.5), 1, 100, 400
    )
    assert tree.expectation(lambda x: x) == pytest.approx(1, abs=1e-6)
    assert tree.grids[-1][0] == 0
    assert tree.weights[-1][0] == pytest.approx(np.exp(-0.5), abs=5e-3)
    assert_markov_chain(tree)


def test_absorbed_brownian_motion_has_the_first_passage_probability():
    tree = MarginalQuantizer(300).build(
        Formula(lambda t, x: 0.3, lambda t, x: 1, Absorbing(-1)), 0, 1, 100
    )
    exact = stats.norm.cdf(-1.3) + np.exp(-0.6) * stats.norm.cdf(-0.7)
    assert tree.weights[-1][0] == pytest.approx(exact, abs=2e-3)
    assert smooth_expectation(tree, lambda x: 1.0 * (x == -1)) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("x0", [0, 0.5])
def test_a_drift_into_the_boundary_leaves_one_point(x0):
    model = Formula(lambda t, x: -10, lambda t, x: 0.01, Absorbing(0))
    tree = MarginalQuantizer(10).build(model, x0, 1, 4)
    assert tree.grids[-1].tolist() == [0]
    assert_markov_chain(tree)


def test_reflected_brownian_motion_is_a_folded_normal():
    tree = MarginalQuantizer(100).build(
        Formula(lambda t, x: 0, lambda t, x: 1, Reflecting(2)), 2.5, 1, 10
    )
    assert smooth_expectation(tree, lambda x: x - 2) == pytest.approx(
        stats.foldnorm(0.5).mean(), abs=1e-5
    )
    assert_markov_chain(tree)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "weak2"])
@pytest.mark.parametrize("x0", [0, 0.02])
def test_cir_with_feller_broken_stays_positive_and_keeps_its_moments(scheme, x0):
    tree = MarginalQuantizer(150, scheme=scheme).build(
        CIR(kappa=0.1, mean=0.042, sigma=0.3), x0, 5, 100
    )
    unit = 0.09 * -np.expm1(-0.5) / 0.4
    exact = stats.ncx2(4 * 0.1 * 0.042 / 0.09, x0 * np.exp(-0.5) / unit + 1e-12, scale=unit)
    assert min(grid[0] for grid in tree.grids) >= 0
    assert tree.expectation(lambda x: x) == pytest.approx(exact.mean(), rel=3e-3)
    assert smooth_expectation(tree, np.square) == pytest.approx(exact.moment(2), rel=0.1)
    assert_markov_chain(tree)


def test_every_method_keeps_the_mean_where_the_diffusion_dies_out():
    def root(t, x):
        return np.sqrt(np.maximum(x, 1e-16))

    alone = Formula(lambda t, x: 0.5 * (0.04 - x), root, Reflecting(0))
    pair = Formula(
        alone.drift, lambda t, x: root(t, x)[:, :, None] * np.diag([1, 0]), Reflecting(0)
    )
    trees = [
        MarginalQuantizer(40, method=m, rng=0).build(alone, 0.04, 1, 12) for m in ("auto", "clvq")
    ]
    means = [tree.expectation(lambda x: x) for tree in trees]
    means.append(
        rmq.ProductQuantizer((40, 1)).build(pair, (0.04, 0), 1, 12).expectation(lambda x: x[:, 0])
    )
    means.append(rmq.monte_carlo(alone, lambda x: x, 0.04, 1, 12, paths=50_000, rng=0).value)
    assert means == pytest.approx([0.04] * 4, rel=0.05)


def test_a_start_below_the_boundary_is_refused():
    with pytest.raises(ValueError, match=r"x0 .* below the model's boundary"):
        MarginalQuantizer(5).build(CIR(kappa=1, mean=1, sigma=1), -0.1, 1, 1)
