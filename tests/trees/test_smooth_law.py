import numpy as np
import pytest
from scipy import integrate, stats

import rmq
from rmq.models import CEV, BlackScholes, BrownianMotion, Heston, MultiBlackScholes
from support.formula import Formula
from support.saved_trees import RECIPES

LOGNORMAL = stats.lognorm(0.3, scale=100 * np.exp(-0.045))
SHARES = np.linspace(0.001, 0.999, 200)


@pytest.mark.parametrize("name", RECIPES)
def test_the_law_has_the_grids_moments_and_its_functions_agree(name):
    tree = RECIPES[name]()
    for factor, x in enumerate(tree.grids[-1].reshape(len(tree.grids[-1]), -1).T):
        law, weights = tree.marginal(factor=factor), tree.weights[-1]
        assert law.mean() == pytest.approx(weights @ x, 1e-8)
        assert law.var() == pytest.approx(weights @ (x - weights @ x) ** 2, 1e-8)
        assert integrate.quad(law.ppf, 0, 1, epsabs=1e-4)[0] == pytest.approx(
            law.mean(), 1e-3, 1e-6
        )
        shares = SHARES[law.cdf(law.ppf(0)) + 0.01 < SHARES]
        assert law.cdf(law.ppf(shares)) == pytest.approx(shares, abs=1e-9)
        slopes = (law.ppf(shares + 1e-7) - law.ppf(shares - 1e-7)) / 2e-7
        assert law.pdf(law.ppf(shares)) * slopes == pytest.approx(1, 1e-3)


@pytest.mark.parametrize(
    ("model", "x0", "size", "steps", "tolerance"),
    [
        (BlackScholes(rate=0, sigma=0.3), 100, 100, 24, 5e-4),
        (MultiBlackScholes(rate=0, sigmas=[0.3] * 3, correlation=0.4), [100] * 3, 500, 4, 6e-3),
    ],
)
def test_the_cdf_is_the_lognormals(model, x0, size, steps, tolerance):
    quantizer = rmq.MarginalQuantizer(size, scheme="weak2", match_moments=True)
    law = quantizer.build(model, x0, 1, steps).marginal()
    assert np.abs(law.cdf(LOGNORMAL.ppf(SHARES)) - SHARES).max() < tolerance


def test_a_reflected_density_reaches_the_boundary_and_stops():
    model = Formula(lambda t, x: 0, lambda t, x: 1, rmq.Reflecting(0))
    law, x = rmq.MarginalQuantizer(50).build(model, 0, 1, 5).marginal(), np.linspace(-1, 3, 100)
    assert law.pdf(x) == pytest.approx(stats.halfnorm.pdf(x), abs=5e-3)


def test_absorbed_mass_is_a_jump():
    tree = rmq.MarginalQuantizer(60).build(CEV(rate=0, sigma=0.8, beta=0.5), 1, 2, 20)
    law, absorbed = tree.marginal(), tree.weights[-1][0]
    assert law.cdf([-1e-9, 0]) == pytest.approx([0, absorbed])
    assert law.ppf(absorbed / 2) == 0


def test_a_fixed_start_is_a_point_mass():
    law = RECIPES["scalar"]().marginal(0)
    assert (law.mean(), law.var(), law.ppf(0.3), *law.cdf([99, 100])) == (100, 0, 100, 0, 1)


def test_ends_and_nan_are_as_in_scipy():
    law = rmq.MarginalQuantizer(20).build(BrownianMotion(), 0, 1, 2).marginal()
    for name, x in [("cdf", [-np.inf, np.inf]), ("pdf", [-np.inf, 1e300]), ("ppf", [0, 1, 2])]:
        with np.errstate(over="ignore"):
            expected = getattr(stats.norm, name)([*x, np.nan])
        assert np.array_equal(getattr(law, name)([*x, np.nan]), expected, equal_nan=True)


def test_a_missing_factor_is_named():
    model = Heston(rate=0, kappa=2, mean=0.04, xi=0.3, rho=-0.7)
    with pytest.raises(ValueError, match="factor"):
        rmq.ProductQuantizer((4, 3)).build(model, [1, 0.04], 1, 1).marginal(factor=2)
