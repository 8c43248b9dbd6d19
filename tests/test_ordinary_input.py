"""What NumPy, SciPy and pandas hand to rmq works, or gets the cure."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, interp1d

import rmq
from rmq.finance import Barrier, Bermudan, European, Put, price, price_on_tree
from rmq.models import SABR, BlackScholes, Heston, LocalVolatility

STOCK = BlackScholes(rate=0.05, sigma=0.3)
MONTHS = np.arange(1, 13) / 12


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.int8, np.uint8])
def test_a_narrow_number_is_a_number(kind):
    assert Put(kind(100)) == Put(np.array(100, dtype=kind)) == Put(100)


def test_dates_in_single_precision_are_found_on_a_tree():
    tree = rmq.MarginalQuantizer(30).build(STOCK, 100, 1, 12)
    exact, single = (Bermudan(Put(100), MONTHS.astype(kind)) for kind in (float, np.float32))
    assert price_on_tree(tree, single, rate=0.05) == price_on_tree(tree, exact, rate=0.05)
    assert Barrier(Put(100), 0.1, lower=80, dates=np.float32([0.1])).dates == (0.1,)
    with pytest.raises(ValueError, match=r"0\.50001, which is not a time of the tree"):
        price_on_tree(tree, European(Put(100), 0.50001), rate=0.05)


def test_pandas_columns_are_samples():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), index=range(5, 205))
    for sample in (frame, frame[0], frame[0].astype("Float64")):
        expected = rmq.quantize(sample.to_numpy(float), 5, rng=0).grid
        assert np.array_equal(rmq.quantize(sample, 5, rng=0).grid, expected)


@pytest.mark.parametrize(
    "time", [np.timedelta64(30, "D"), pd.Timedelta(days=30), datetime.date(2030, 1, 1)]
)
def test_calendar_time_is_told_to_be_years(time):
    for name, call in [
        ("maturity", lambda: European(Put(100), time)),
        ("dates", lambda: Bermudan(Put(100), [time])),
        ("horizon", lambda: rmq.MarginalQuantizer(5).build(STOCK, 100, time, 3)),
    ]:
        with pytest.raises(TypeError, match=f"{name} must.*in years"):
            call()


@pytest.mark.parametrize(
    "f", [CubicSpline([0, 1], [0.1, 0.2]), interp1d([0, 1], [0.1, 0.2]), np.tanh, lambda t: 0.1]
)
def test_a_function_of_time_alone_is_told_how_to_take_the_state(f):
    with pytest.raises(TypeError, match=r"rate must take \(t, x\).*lambda t, x: f\(t\)"):
        price(STOCK, European(Put(100), 1), x0=100, rate=f)
    with pytest.raises(TypeError, match=r"volatility must take \(t, x\)"):
        rmq.MarginalQuantizer(5).build(LocalVolatility(rate=0, volatility=f), 100, 1, 3)


@pytest.mark.parametrize(
    "model", [Heston(rate=0, kappa=2, mean=0.04, xi=0.3, rho=0), SABR(beta=1, nu=0.3, rho=0)]
)
def test_a_negative_variance_or_volatility_is_refused(model):
    for call in [
        lambda: price(model, European(Put(100), 1), x0=[100, -0.04]),
        lambda: rmq.ProductQuantizer((5, 3)).build(model, [100, -0.04], 1, 2),
        lambda: rmq.monte_carlo(model, Put(100), [100, -0.04], 1, 2, paths=10),
    ]:
        with pytest.raises(ValueError, match=r"x0 has the \w+ -0\.04"):
            call()
