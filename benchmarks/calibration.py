"""Fitting market surfaces: Heston against QuantLib's Fourier calibration, and local volatility."""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import QuantLib as ql

import peers
import rmq
from references import prices as references
from rmq.finance import Call, Curve, European, Put, calibrate
from timing import DOCS, best_time, duration, publish

DAX_SPOT, DAX_DAYS = 4468.17, np.array([13, 41, 75, 165, 256, 345, 524, 703])
DAX_RATES = [0.0357, 0.0349, 0.0341, 0.0355, 0.0359, 0.0368, 0.0386, 0.0401]
DAX_CURVE = [f"{days / 365}:{rate}" for days, rate in zip(DAX_DAYS, DAX_RATES, strict=True)]
SURFACES = {
    "sx5e_2010-03-01": ["--spot", "2772.7"],
    "dax_2002-07-05": ["--spot", str(DAX_SPOT), "--rates", *DAX_CURVE],
}
START = {"kappa": 1.0, "mean": 0.1, "xi": 0.5, "rho": -0.5}


@dataclass(frozen=True)
class OwnHeston(rmq.EulerModel):
    rate: Curve
    kappa: float
    mean: float
    xi: float
    rho: float

    def drift(self, t, x):
        return x * [self.rate(t), -self.kappa] + [0, self.kappa * self.mean]

    def diffusion(self, t, x):
        root = np.sqrt(np.maximum(x[:, 1:], 0))
        loadings = np.array([[1, 0], [self.rho, np.sqrt(1 - self.rho**2)]])
        return (root * (x * [1, 0] + [0, self.xi]))[:, :, None] * loadings


def by_rmq(kind, days, strikes, volatilities):
    curve, times = Curve.from_zero_rates(DAX_DAYS / 365, DAX_RATES), days / 365
    rates, signs = -np.log(curve.discount(times)) / times, np.where(strikes > DAX_SPOT, 1, -1)
    quotes = references.black_scholes(signs, DAX_SPOT, strikes, times, rates, volatilities)
    book = [
        European((Call if s > 0 else Put)(k), t)
        for s, k, t in zip(signs, strikes, times, strict=True)
    ]
    bounds = {"kappa": (0, None), "mean": (0, None), "xi": (0, None), "rho": (-1, 1)}
    options = {"parameters": [*START, "x0[1]"], "bounds": bounds, "residuals": "volatility"}
    fit = calibrate(kind(rate=curve, **START), book, quotes, x0=(DAX_SPOT, 0.1), **options)
    return np.sum(np.square(100 * fit.residuals))


def by_quantlib(days, strikes, volatilities):
    dates = [peers.TODAY + int(day) for day in (0, *DAX_DAYS)]
    discounts = [1, *np.exp(-DAX_DAYS / 365 * DAX_RATES)]
    rates = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))
    rates.enableExtrapolation()
    model = ql.HestonModel(
        ql.HestonProcess(rates, peers.curve(0), peers.quote(DAX_SPOT), 0.1, *START.values())
    )
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for day, strike, volatility in zip(days, strikes, volatilities, strict=True):
        terms = DAX_SPOT, strike, peers.quote(volatility), rates, peers.curve(0)
        kind = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(
            ql.HestonModelHelper(ql.Period(int(day), ql.Days), ql.NullCalendar(), *terms, kind)
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def heston(folder):
    times, *rest = np.loadtxt(folder / "dax_2002-07-05.csv", delimiter=",", skiprows=1).T
    quotes = 7 * np.round(times * 365 / 7), *rest
    runs = {
        "QuantLib, by Fourier": best_time(lambda: by_quantlib(*quotes), 0, 2),
        "rmq, `Heston`": best_time(lambda: by_rmq(rmq.models.Heston, *quotes), 0, 1),
        "rmq, a user's own model": best_time(lambda: by_rmq(OwnHeston, *quotes), 0, 1),
    }
    unit = next(iter(runs.values()))[0]
    rows = [
        [name, f"{squares:.1f}", duration(t), f"{t / unit:.1f}"]
        for name, (t, squares) in runs.items()
    ]
    publish("calibration", ["fit", "sum of squares", "time", "over QuantLib's"], rows)


def surfaces(folder):
    rows = []
    for name, options in SURFACES.items():
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, DOCS.parent / "examples" / "local_volatility.py"]
            command += [folder / f"{name}.csv", *options, "--plot", Path(scratch, "fit.png")]
            said = subprocess.check_output(command, text=True)
        rows.append([name, *re.match(r"(\d+) quotes fitted to (\S+) .* in (\S+ s)", said).groups()])
    publish("surfaces", ["surface", "quotes", "RMS error in volatility points", "time"], rows)


def main():
    if "RMQ_SURFACES" in os.environ:
        heston(Path(os.environ["RMQ_SURFACES"]))
        surfaces(Path(os.environ["RMQ_SURFACES"]))
