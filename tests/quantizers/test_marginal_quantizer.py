import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import dense
import rmq
from references.paper_tables import PUTS
from rmq import MarginalQuantizer
from rmq.models import BlackScholes, BrownianMotion, OrnsteinUhlenbeck, PseudoCEV
from stress.random_problems import check_problem
from support.formula import Formula

STOCK = BlackScholes(rate=0.15, sigma=0.2)
BROKEN_FELLER = Formula(lambda t, x: 0.1 * (0.042 - x), lambda t, x: 0.3 * np.abs(x) ** 0.5)


def put(tree, strike=100):
    return math.exp(-0.15) * tree.expectation(lambda x: np.maximum(strike - x, 0))


@pytest.mark.parametrize(("name", "volatility", "strike", "at_300", "at_400"), PUTS)
def test_the_papers_tables(name, volatility, strike, at_300, at_400):
    model = BlackScholes(rate=0.15, sigma=volatility)
    if name == "pseudo_cev":
        model = PseudoCEV(rate=0.15, theta=volatility, delta=0.5)
    for size, expected in [(300, at_300), (400, at_400)]:
        tree = MarginalQuantizer(size).build(model, 100, 1, 120)
        assert put(tree, strike) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("size", "expected"), [(30, 2.096263), (100, 2.388565)])
def test_the_java_library_of_fina_gnoatto_and_picarelli(kernel_path, size, expected):
    tree = MarginalQuantizer(size).build(STOCK, 100, 1, 120)
    assert put(tree) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["newton", "lloyd"])
@pytest.mark.parametrize(
    ("model", "x0", "steps", "size"),
    [
        (STOCK, 100, 12, 400),
        (BlackScholes(rate=0.15, sigma=0.005), 100, 12, 100),
        (BlackScholes(rate=0.0, sigma=1.5), 1, 20, 100),
        (OrnsteinUhlenbeck(kappa=5, mean=0, sigma=0.1), 1, 50, 100),
        (BROKEN_FELLER, 0.02, 50, 100),
    ],
)
def test_each_point_is_its_cells_centroid(model, x0, steps, size, method):
    tree = MarginalQuantizer(size, method=method).build(model, x0, 1, steps)
    for k in range(steps):
        x, grid = tree.grids[k], tree.grids[k + 1]
        means = (x + model.drift(0, x) / steps)[:, None]
        deviations = np.abs(model.diffusion(0, x)).reshape(-1, 1) / steps**0.5
        z = (dense.cell_edges(grid) - means) / deviations
        mass = np.where(z[:, :-1] > 0, -np.diff(special.ndtr(-z)), np.diff(special.ndtr(z)))
        first = (means - grid) * mass - deviations * np.diff(dense.normal_density(z))
        offsets = (tree.weights[k] @ first) / (tree.weights[k] @ mass)
        assert len(grid) == size
        assert np.all(np.abs(offsets) <= 1e-6 * np.gradient(grid))
        assert tree.residuals[k + 1] <= 2e-7


def test_the_compiled_loop_and_the_general_one_agree():
    unreached = Formula(STOCK.drift, STOCK.diffusion, rmq.Reflecting(-1e3))
    compiled, general = (MarginalQuantizer(40).build(m, 100, 1, 10) for m in (STOCK, unreached))
    assert general.grids[-1] == pytest.approx(compiled.grids[-1], rel=1e-8)


def test_lloyd_and_newton_find_the_same_tree():
    newton, lloyd = (
        MarginalQuantizer(60, method=method).build(STOCK, 100, 1, 10)
        for method in ("newton", "lloyd")
    )
    assert lloyd.grids[-1] == pytest.approx(newton.grids[-1], rel=1e-6)
    assert lloyd.iterations.sum() > 5 * newton.iterations.sum() > 0


@pytest.mark.parametrize("seed", range(60))
def test_the_solver_converges_on_random_problems(seed):
    check_problem(seed, largest=500)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.floats(-2, 2), st.integers(0, 99))
def test_mean_and_variance_follow_the_scheme_on_uneven_times(sizes, sigma, seed):
    times = 0.5 + np.cumsum(np.random.default_rng(seed).uniform(0.01, 1, len(sizes) + 1))
    model = Formula(lambda t, x: np.sin(t), lambda t, x: sigma * t)
    tree = MarginalQuantizer(sizes).build(model, 1.0, times=times)
    mean = 1 + np.sin(times[:-1]) @ np.diff(times)
    variance = (sigma * times[:-1]) ** 2 @ np.diff(times)
    assert tree.expectation(lambda x: x) == pytest.approx(mean, abs=1e-7)
    kept = tree.expectation(lambda x: (x - mean) ** 2)
    assert kept + tree.distortions.sum() == pytest.approx(variance, rel=1e-6, abs=1e-14)
    if abs(sigma) > 1e-6:
        assert [len(grid) for grid in tree.grids] == [1, *sizes]


def test_a_single_point_that_is_only_rounded_has_no_residual():
    tree = MarginalQuantizer(1).build(Formula(lambda t, x: 1e-8, lambda t, x: 1e-6), 1e8, 1, 3)
    assert not tree.residuals.any()
    check_problem(290)


def test_no_diffusion_gives_the_deterministic_path():
    tree = MarginalQuantizer(50).build(BlackScholes(rate=0.1, sigma=0), 100, 1, 4)
    assert np.concatenate(tree.grids) == pytest.approx(100 * 1.025 ** np.arange(5), rel=1e-15)
    assert tree.transition(2).tolist() == [[1]]


def test_a_diffusion_that_stops_leaves_the_points_alone():
    model = Formula(lambda t, x: 0, lambda t, x: float(t < 0.5))
    tree = MarginalQuantizer([10, 10, 10, 25]).build(model, 0, 1, 4)
    assert tree.grids[4] == pytest.approx(tree.grids[2], abs=1e-14)
    assert tree.transition(3) == pytest.approx(np.eye(10))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-40), (0, 1e40), (1e8, 1e-2)])
def test_the_tree_follows_a_change_of_units(shift, scale):
    unit = MarginalQuantizer(40).build(BrownianMotion(), 0, 1, 5)
    tree = MarginalQuantizer(40).build(Formula(lambda t, x: 0, lambda t, x: scale), shift, 1, 5)
    assert (tree.grids[-1] - shift) / scale == pytest.approx(unit.grids[-1], abs=1e-5)


def test_a_coefficient_may_overwrite_its_argument():
    model = Formula(lambda t, x: np.multiply(x, 0.15, out=x), STOCK.diffusion)
    trees = [MarginalQuantizer(20).build(m, 100, 1, 3) for m in (model, STOCK)]
    assert np.array_equal(trees[0].grids[-1], trees[1].grids[-1])


@pytest.mark.parametrize(
    ("diffusion", "error", "message"),
    [
        (lambda t, x: np.sqrt(x), ValueError, r"diffusion returned NaN at t=0.25, x=-"),
        (lambda t, x: 1 / (x - 0.1), ValueError, r"diffusion returned inf at t=0, x=0.1"),
        (lambda t, x: x[:, None], ValueError, "diffusion returned shape"),
        (lambda t, x: np.ones(1), ValueError, "diffusion returned shape"),
        (lambda t, x: math.exp(x), TypeError, "diffusion works on scalars only"),
        (lambda t, x: 1.0 if x > 0 else 2.0, TypeError, "diffusion works on scalars only"),
        (lambda t, x: None, TypeError, "result of diffusion"),
        (lambda t, x: x + 1j, TypeError, "result of diffusion"),
    ],
)
@pytest.mark.filterwarnings("ignore:Conversion of an array")
def test_a_bad_coefficient_is_named(diffusion, error, message):
    with pytest.raises(error, match=message):
        MarginalQuantizer(20).build(Formula(lambda t, x: 0, diffusion), 0.1, 1, 4)


def test_an_exploding_scheme_asks_for_more_steps():
    with pytest.raises(ValueError, match="more steps"):
        MarginalQuantizer(20).build(Formula(lambda t, x: -(x**3), lambda t, x: 1), 10, 10, 20)


@pytest.mark.parametrize("size", [0, -3, 2.5, True, "ten", None, 20_001, [], [5, 0], [[5]]])
def test_a_bad_size_is_named(size):
    with pytest.raises((TypeError, ValueError), match="size"):
        MarginalQuantizer(size)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 0.5, 0.4]}, "times must be strictly increasing"),
        ({"times": [0, np.nan]}, "times must be finite"),
        ({"times": [0]}, "times must hold"),
        ({"times": [0, 1], "steps": 1}, "either horizon and steps"),
        ({"horizon": 1}, "either horizon and steps"),
        ({"horizon": -1, "steps": 2}, "horizon must be positive"),
        ({"horizon": 1, "steps": 10**12}, "steps is .* past the limit"),
        ({"horizon": 1, "steps": 10**6}, "points, past the limit"),
        ({"horizon": 1, "steps": 2, "x0": np.nan}, "x0 must be finite"),
        ({"horizon": 1, "steps": 2, "model": BrownianMotion}, "model must be an instance"),
    ],
)
def test_a_bad_argument_of_build_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MarginalQuantizer(100).build(**{"model": STOCK, "x0": 1, **arguments})


def test_failure_names_the_step_and_the_cure():
    with pytest.raises(rmq.ConvergenceError, match=r"step 1 .*Raise max_iterations"):
        MarginalQuantizer(100, max_iterations=1).build(STOCK, 100, 1, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_build_in_the_middle_of_a_grid():
    code = (
        "import rmq, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print(flush=True)\n"
        "rmq.MarginalQuantizer(20000, method='lloyd').build(rmq.models.BrownianMotion(), 0, 1, 999)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()
