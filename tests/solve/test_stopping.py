import pickle

import numpy as np
import pytest

import rmq
from rmq.finance import Put
from rmq.models import CIR, BlackScholes, Heston, MultiBlackScholes
from rmq.solve import stopping
from support.saved_trees import RECIPES

STOCK = BlackScholes(rate=0.05, sigma=0.3)
MONTHS = np.arange(1, 13) / 12


def put(t, x):
    return Put(100)(x)


@pytest.fixture(scope="module", params=[True, False])
def tree(request):
    quantizer = rmq.MarginalQuantizer(200, scheme="weak2", match_moments=request.param)
    return quantizer.build(STOCK, 100, 1, 24)


def test_a_bermudan_put(tree):
    assert stopping(tree, put, dates=MONTHS, rate=0.05).value == pytest.approx(9.818688, 2e-4)


def test_the_edge_is_where_the_put_is_worth_its_payoff(tree):
    from scipy.optimize import brentq
    from scipy.stats import norm

    def gain(x, deviation=0.3 / 12**0.5):
        d = np.log(100 / x / np.exp(0.05 / 12)) / deviation + deviation / 2
        return 100 - x - 100 * np.exp(-0.05 / 12) * norm.cdf(d) + x * norm.cdf(d - deviation)

    result = stopping(tree, put, dates=MONTHS, rate=0.05)
    assert result.edges[22] == pytest.approx([brentq(gain, 50, 99)], abs=0.02)
    assert [len(edges) for edges in result.edges[3:]] == [0, 1] * 10 + [0, 0]
    assert result.stops[24].all()
    assert not result.stops[23].any()


@pytest.mark.parametrize("name", RECIPES)
def test_following_the_mask_earns_the_value_on_any_tree(name):
    tree = RECIPES[name]()

    def reward(t, x):
        return np.cos(3 * x.reshape(len(x), -1).sum(axis=1) + t)

    result, alive, earned = stopping(tree, reward, rate=0.1, order=0), tree.weights[0], 0
    for k, (t, x) in enumerate(zip(tree.times, tree.grids, strict=True)):
        alive = alive @ tree.transition(k - 1) if k else alive
        earned += np.exp(-0.1 * t) * (alive * result.stops[k]) @ reward(t, x)
        alive = alive * ~result.stops[k]
    assert earned == pytest.approx(result.value, 1e-10)
    assert (result.edges is None) == (tree.grids[0].ndim == 2)


def test_two_factors_on_either_grid():
    heston = Heston(rate=0.1, kappa=5, mean=0.16, xi=0.9, rho=0.1)
    tree = rmq.ProductQuantizer((50, 12), match_moments=True).build(heston, [10, 0.0625], 0.25, 40)
    value = stopping(tree, lambda t, x: Put(10)(x), rate=0.1).value
    assert value == pytest.approx(0.520038, 0.01)
    pair = MultiBlackScholes(rate=0.05, sigmas=[0.2, 0.2], correlation=0, dividends=0.1)
    tree = rmq.MarginalQuantizer(600, scheme="weak2", match_moments=True).build(
        pair, [100] * 2, 3, 9
    )
    value = stopping(tree, lambda t, x: (x.max(axis=1) - 100).clip(0), rate=0.05).value
    assert value == pytest.approx(13.902, 3e-3)


def test_a_rate_that_depends_on_the_state():
    quantizer = rmq.MarginalQuantizer(50, scheme="weak2", match_moments=True)
    tree = quantizer.build(CIR(kappa=0.5, mean=0.04, sigma=0.1), 0.03, 5, 50)
    bond = stopping(tree, lambda t, x: 1, dates=[5], rate=lambda t, x: x)
    assert bond.value == pytest.approx(0.835234, 2e-5)


def test_minus_infinity_forbids(tree):
    late = stopping(tree, lambda t, x: put(t, x) if t > 0.6 else -np.inf, rate=0.05)
    assert late.value == stopping(tree, put, dates=tree.times[15:], rate=0.05).value
    with pytest.raises(ValueError, match=r"reward forbids stopping at x=.* t=1,"):
        stopping(tree, lambda t, x: np.where(x < 100, 100 - x, -np.inf))


def test_the_result_is_immutable_and_says_its_value(tree):
    result = pickle.loads(pickle.dumps(stopping(tree, put, dates=np.float32(MONTHS[:5]))))
    assert len(result.values) == 11
    assert f"value {result.value:.6g}, 5 dates" in repr(result)
    with pytest.raises(AttributeError):
        result.value = 0
    with pytest.raises(ValueError, match="read-only"):
        result.values[3][0] = 0


@pytest.mark.parametrize(
    ("reward", "settings", "message"),
    [
        (put, {"dates": [0.51]}, "dates has the date 0.51, which is not"),
        (put, {"dates": [1, 0.5]}, "dates must be strictly increasing"),
        (put, {"rate": lambda t, x: np.nan}, "rate returned NaN at t="),
        (put, {"order": 1}, "order must be"),
        (lambda t, x: np.nan if t == 0.5 else 0, {}, "reward returned NaN at t=0.5"),
        (lambda t, x: x[:, None], {}, r"reward returned shape \(200, 1\)"),
        (Put(100), {}, r"reward must take \(t, x\)"),
        (3, {}, "reward must be a function"),
    ],
)
def test_bad_input_is_named(tree, reward, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stopping(tree, reward, **settings)


def test_a_tie_makes_no_edge():
    quantizer = rmq.MarginalQuantizer(100, scheme="weak2", match_moments=True)
    tree = quantizer.build(rmq.models.BlackScholes(rate=0.05, sigma=0.3), 100, 1, 50)
    found = rmq.solve.stopping(tree, lambda t, x: 1.0 * (x > 130))
    assert found.edges[25] == pytest.approx([130], abs=1.5)
