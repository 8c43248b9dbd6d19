import numpy as np
import pytest
from scipy import stats

import rmq
from rmq import stationary_chain
from rmq.models import CEV, CIR, BlackScholes, BrownianMotion, OrnsteinUhlenbeck
from support.formula import Formula

pytestmark = pytest.mark.filterwarnings("error::rmq.CoarseTreeWarning")


def moments(chain):
    """The mean, the variance and 1 less the autocorrelation, of a chain that is checked."""
    x, w, matrix = chain.grid, chain.weights, chain.transition
    assert np.all(np.diff(x) > 0)
    assert matrix.min() >= 0
    assert np.abs(matrix.sum(axis=1) - 1).max() < 1e-12
    assert np.abs(w @ matrix - w).max() < 1e-12
    variance = w @ (x - w @ x) ** 2
    return w @ x, variance, w @ (matrix * (x - x[:, None]) ** 2).sum(axis=1) / (2 * variance)


@pytest.mark.parametrize("size", [2, 3, 7, 20, 51])
@pytest.mark.parametrize("rho", [1e-9, 0.5, 0.9, 0.999, 1 - 1e-8])
def test_an_autoregression(size, rho):
    model = OrnsteinUhlenbeck(kappa=-np.log(rho), mean=3, sigma=np.sqrt(-2 * np.log(rho)) / 10)
    chain = stationary_chain(model, size, dt=1, x0=0)
    assert moments(chain) == pytest.approx((3, 0.01, 1 - rho), 1e-4)
    assert chain.transition @ (chain.grid - 3) == pytest.approx(rho * (chain.grid - 3), abs=1e-3)


@pytest.mark.parametrize("size", [9, 40])
@pytest.mark.parametrize("dt", [1 / 252, 1, 50])
@pytest.mark.parametrize(("sigma", "x0"), [(0.05, 0.03), (0.2, 0), (0.6, 5)])
def test_cir_whether_or_not_it_reaches_zero(size, dt, sigma, x0):
    chain = stationary_chain(CIR(kappa=0.5, mean=0.04, sigma=sigma), size, dt=dt, x0=x0)
    assert moments(chain) == pytest.approx((0.04, 0.04 * sigma**2, -np.expm1(-dt / 2)), 1e-3)
    assert chain.grid[0] >= 0


@pytest.mark.parametrize("size", [9, 31])
@pytest.mark.parametrize("dt", [0.01, 1, 1000])
@pytest.mark.parametrize(("tilt", "sigma"), [(0, 0.7), (0.05, 0.3)])
def test_a_double_well(size, dt, tilt, sigma):
    x = np.linspace(-4, 4, 8001)
    density = np.exp((x**2 - x**4 / 2 + 2 * tilt * x) / sigma**2)
    density /= density.sum()
    model = Formula(lambda t, x: x - x**3 + tilt, lambda t, x: sigma)
    chain = stationary_chain(model, size, dt=dt, x0=-1)
    mean = density @ x
    assert moments(chain)[:2] == pytest.approx((mean, density @ (x - mean) ** 2), abs=1e-3)
    assert chain.weights @ chain.grid**4 == pytest.approx(density @ x**4, 3 / size**2)


@pytest.mark.parametrize(
    ("model", "x0", "law"),
    [
        (Formula(lambda t, x: 1e6 - x, lambda t, x: 2**0.5), 0, stats.norm(1e6)),
        (Formula(lambda t, x: -x, lambda t, x: 2**0.5 * 1e-9), 1, stats.norm(0, 1e-9)),
        (Formula(lambda t, x: -1, lambda t, x: 2**0.5, rmq.Reflecting(0)), 0, stats.expon()),
        (
            Formula(lambda t, x: 0.2 - x, lambda t, x: np.sqrt(x * (1 - x))),
            0.5,
            stats.beta(0.4, 1.6),
        ),
        (Formula(lambda t, x: x * (2 - x), lambda t, x: x), 1, stats.gamma(3, scale=0.5)),
        (
            Formula(lambda t, x: 1.5 - 1.5 * np.exp(x), lambda t, x: 1),
            1,
            stats.loggamma(3, -np.log(3)),
        ),
        (Formula(lambda t, x: 2 - 2 * x, lambda t, x: x), 1, stats.invgamma(5, scale=4)),
        (Formula(lambda t, x: -np.sign(x), lambda t, x: 1), 1, stats.laplace(0, 0.5)),
    ],
)
def test_other_scales_walls_and_tails(model, x0, law):
    mean, variance, _ = moments(stationary_chain(model, 25, dt=0.1, x0=x0))
    assert mean == pytest.approx(law.mean(), abs=1e-3 * variance**0.5)
    assert variance == pytest.approx(law.var(), 2e-3)


def test_the_matrix_goes_straight_into_quantecon():
    from quantecon import MarkovChain

    chain = stationary_chain(CIR(kappa=0.5, mean=0.04, sigma=0.1), 15, dt=0.25, x0=0.04)
    theirs = MarkovChain(chain.transition, chain.grid)
    assert theirs.is_irreducible
    assert theirs.stationary_distributions[0] == pytest.approx(chain.weights, 1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BrownianMotion(), "no invariant law"),
        (BlackScholes(rate=0.1, sigma=0.2), "no invariant law"),
        (BlackScholes(rate=-0.1, sigma=0.2), "no invariant law"),
        (BlackScholes(rate=0.02, sigma=0.2), "no invariant law"),
        (OrnsteinUhlenbeck(kappa=-1, mean=0, sigma=1), "no invariant law"),
        (OrnsteinUhlenbeck(kappa=1, mean=0, sigma=0), "no noise"),
        (CEV(rate=-1, sigma=1, beta=0.25), "no invariant law"),
        (CIR(kappa=1, mean=0, sigma=1), "no invariant law"),
        (Formula(lambda t, x: 0.4 * (1 - x), lambda t, x: x), "finite variance"),
        (Formula(lambda t, x: x**3 - x, lambda t, x: 0.2), "no invariant law"),
        (Formula(lambda t, x: np.sin(t) - x, lambda t, x: 1), "depends on time: its drift"),
        (Formula(lambda t, x: -x, lambda t, x: 1 + (t > 30)), "depends on time: its diffusion"),
    ],
)
def test_a_model_with_no_steady_state_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        stationary_chain(model, 9, dt=0.1, x0=0.5)


@pytest.mark.parametrize("size", [15, 50])
def test_a_heavy_tail_does_not_starve_the_bulk(size):
    chain = rmq.stationary_chain(Formula(lambda t, x: 1 - x, lambda t, x: x), size, dt=1, x0=1)
    assert chain.grid[0] > 0.1
    assert chain.weights @ chain.grid == pytest.approx(1, rel=1e-3)
    assert chain.weights @ chain.grid**-1 == pytest.approx(1.5, rel=3 / size)  # an inverse gamma
