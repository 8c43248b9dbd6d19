"""The rollback gives one answer, whichever way a problem is put to it."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import rmq
from rmq._dynamics.fields import Dynamics
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.transitions import MeshInduction
from rmq._induction.conditions import EarlyExercise, KnockOut
from rmq._induction.grid import Placement, ProductGrid
from rmq._induction.kinks import ABSORBING, OPEN, expected_payoffs
from rmq._induction.payoffs import EVERYWHERE, Interval
from rmq._induction.rollback import StepCondition
from rmq.finance import (
    American,
    Barrier,
    Bermudan,
    Call,
    DigitalCall,
    DigitalPut,
    European,
    Put,
    Swing,
    price,
    price_on_tree,
)
from rmq.finance._contracts import Contract
from rmq.finance._engine.claims import Claim, Terms
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.planning import Method, Plan
from rmq.finance._payoffs import linear_payoffs
from rmq.models import BlackScholes, Heston

STOCK = BlackScholes(rate=0.05, sigma=0.3)
HESTON = Heston(rate=0.05, kappa=2, mean=0.09, xi=0.4, rho=-0.5)
MONTHS = np.arange(1, 13) / 12
TREES = {
    "euler": lambda: rmq.MarginalQuantizer(30).build(STOCK, 100, 1, 12),
    "matched": lambda: rmq.MarginalQuantizer(60, scheme="weak2", match_moments=True).build(
        STOCK, 100, 1, 24
    ),
    "product": lambda: rmq.ProductQuantizer((20, 10), match_moments=True).build(
        HESTON, (100, 0.09), 1, 12
    ),
    "scattered": lambda: rmq.MarginalQuantizer(100, match_moments=True).build(
        HESTON, (100, 0.09), 1, 12
    ),
}


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("payoff", [Put(100), DigitalPut(90)])
@pytest.mark.parametrize("order", [None, 0])
def test_stopping_and_price_on_tree_agree_to_rounding(kind, payoff, order):
    tree, options = TREES[kind](), {"rate": 0.05, "order": order}
    for contract, dates in ((Bermudan(payoff, MONTHS), MONTHS), (American(payoff, 1), None)):
        stopped = rmq.solve.stopping(tree, lambda t, x: payoff(x), dates=dates, **options)
        assert stopped.value == pytest.approx(price_on_tree(tree, contract, **options), rel=1e-12)


def test_control_and_price_on_tree_agree_on_a_swing():
    tree = TREES["euler"]()
    found = rmq.solve.control(
        tree,
        lambda t, x, level, action: -action * np.maximum(100 - x, 0),
        levels=range(4),
        actions=[0, -1],
        start=3,
        dates=MONTHS,
        rate=0.05,
        order=0,
    )
    expected = price_on_tree(tree, Swing(Put(100), MONTHS, 3), rate=0.05, order=0)
    assert found.value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", [Put, Call, DigitalPut, DigitalCall])
@pytest.mark.parametrize("lower_end", [OPEN, ABSORBING])
def test_compiled_payoffs_are_the_plain_ones(kind, lower_end):
    x = 40 * np.exp(np.linspace(0, 1.8, 120))
    grid = ProductGrid([x], [(lower_end, OPEN)])
    weights = np.exp(-0.5 * ((x - 100) / 15) ** 2) * np.gradient(x)
    weights /= weights.sum()
    linear = linear_payoffs([kind(strike) for strike in (83.3, 100.7, 120.2)])
    plain, inside = linear.as_functions(), Interval(70.2, 131.1)
    for interval in (EVERYWHERE, inside):
        fused, expected = (weights @ p.paid(grid, interval)[:, 0] for p in (linear, plain))
        assert fused == pytest.approx(expected, rel=2e-4)
    for payoffs in (linear, linear_payoffs([kind(strike) for strike in x[[0, 60, -1]]])):
        summed = expected_payoffs(x, grid.ends[0], weights[:, None], *payoffs)[0]
        assert summed == pytest.approx(weights @ payoffs.paid(grid, EVERYWHERE)[:, 0], rel=1e-12)
    holding = np.tile(0.3 + (x[:, None, None] / 100) ** 2 / 4, 3)
    fused, expected = holding.copy(), holding.copy()
    linear.add_gains(grid, fused, holding)
    plain.add_gains(grid, expected, holding)
    assert weights @ fused[:, 0] == pytest.approx(weights @ expected[:, 0], rel=2e-4)


class Unfused(StepCondition):
    """The same condition, of a type that no compiled loop knows."""

    def __init__(self, condition):
        self.condition, self.dates = condition, condition.dates

    def apply(self, t, grid, values):
        return self.condition.apply(t, grid.placing(Placement.NONE), values)


@pytest.mark.parametrize(("model", "x0"), [(STOCK, 100.0), (HESTON, (100, 0.09))])
@pytest.mark.parametrize(
    "contract",
    [American(Put(100), 1), Barrier(Put(100), 1, 80, 130, rebate=2, american=True)],
)
def test_fused_conditions_are_the_limit_of_the_plain_ones(model, x0, contract):
    dynamics, legs = Dynamics(model, np.array(x0), 0.05, ()), Legs([contract], 100)
    (group,) = Plan(dynamics, Timeline.guessed(dynamics, 1), legs, Method()).groups
    (sweep,) = group.sweeps
    conditions = sweep.columns.conditions
    plain = [Unfused(c) if isinstance(c, EarlyExercise | KnockOut) else c for c in conditions]

    def value(conditions, level):
        chain, runs = group.chain(level), [stretch.run(8 * level) for stretch in sweep.stretches]
        spot = tuple(axis.spot for axis in chain.axes)
        return MeshInduction(chain, conditions).values(runs, 1)[spot].item()

    coarse, fine = (abs(value(plain, m) / value(conditions, m) - 1) for m in (2, 8))
    assert 0 < fine < min(coarse / 3, 1e-3)


# A new contract, with all that it needs: it pays the first factor as a coupon on each date.


class Coupon(StepCondition):
    def __init__(self, dates, payoffs):
        self.dates, self.payoffs = set(dates), payoffs

    def apply(self, t, grid, values):
        return values + self.payoffs.paid(grid, EVERYWHERE)


class EveryDate(Terms):
    def events(self, bundle, payoffs):
        return [Coupon(self.dates, payoffs)]


@dataclass(frozen=True)
class Strip(Contract):
    payoff: object
    dates: tuple

    def _claims(self, start):
        return [(1.0, Claim(EveryDate(self.dates), self.payoff))]


def test_a_new_contract_is_one_step_condition_on_meshes_and_trees():
    strip, parts = Strip(Put(100), tuple(MONTHS)), [European(Put(100), t) for t in MONTHS]
    for model, x0 in ((STOCK, 100), (HESTON, (100, 0.09))):
        expected = price(model, parts, x0=x0).value.sum()
        assert price(model, strip, x0=x0).value == pytest.approx(expected, rel=2e-4)
    tree = TREES["matched"]()
    expected = math.fsum(price_on_tree(tree, parts, rate=0.05))
    assert price_on_tree(tree, strip, rate=0.05) == pytest.approx(expected, rel=1e-12)
