"""Fit local volatility to a surface, plot the fit and price a barrier option on it.

The CSV has the columns maturity, strike and implied_vol. Needs pandas and Matplotlib.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.special import ndtr

import quote_files
import rmq
from rmq.finance import Barrier, Call, Curve, European, Put, calibrate, price

COLUMNS = {
    "maturity": quote_files.positive_numbers,
    "strike": quote_files.positive_numbers,
    "implied_vol": quote_files.volatilities,
}
BOUNDS = 0.03, 2.0  # of a local volatility


@dataclass(frozen=True)
class Surface(rmq.EulerModel):
    """Local volatility by time and standardised moneyness, under a curve of zero rates."""

    spot: float
    rate: Curve
    maturities: np.ndarray
    distances: np.ndarray
    table: np.ndarray

    def drift(self, t, x):
        return self.rate(t) * x

    def diffusion(self, t, x):
        """Each row of the table holds until its maturity, and is smooth in the state."""
        k = min(np.searchsorted(self.maturities, t), len(self.maturities) - 1)
        moneyness = np.log(np.maximum(x, 1e-9) / self.spot)
        passed = ndtr((moneyness[:, None] - self.distances[k, 0]) / self.distances[k, 1])
        return x * (self.table[k, 0] + passed @ np.diff(self.table[k]))


def flat_surface(quotes, spot, curve, columns):
    """A start that is flat at each maturity, with its knots spread over the quoted strikes."""
    slices = quotes.groupby("maturity")
    distances = []
    for _, strikes in slices.strike:
        knots = np.linspace(*np.log(strikes.agg(["min", "max"]) / spot), columns)
        distances.append([(knots[1:] + knots[:-1]) / 2, 0.5 * np.diff(knots) + 1e-3])
    table = np.outer(slices.implied_vol.median().clip(*BOUNDS), np.ones(columns))
    return Surface(spot, curve, np.array(list(slices.groups)), np.array(distances), table)


def synthetic_quotes(spot):
    rows = []
    for maturity in (0.25, 0.5, 1):
        for z in np.linspace(-1.5, 1.5, 7):
            volatility = 0.22 - 0.03 * z + 0.008 * z * z + 0.01 * maturity
            rows.append((maturity, spot * np.exp(0.2 * z * maturity**0.5), volatility))
    return pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])


def out_of_the_money(quotes, model):
    """The contracts, and their prices by the Black-Scholes formula."""
    cash = quotes.strike * model.rate.discount(quotes.maturity)
    sign, deviation = np.where(cash > model.spot, 1, -1), quotes.implied_vol * quotes.maturity**0.5
    d = np.log(model.spot / cash) / deviation + deviation / 2
    terms = zip(sign, quotes.strike, quotes.maturity, strict=True)
    book = [European(Call(k) if s > 0 else Put(k), maturity) for s, k, maturity in terms]
    return book, sign * (model.spot * ndtr(sign * d) - cash * ndtr(sign * (d - deviation)))


def plot_fit(quotes, path):
    figure, ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")
    for maturity, rows in quotes.sort_values("strike").groupby("maturity"):
        (line,) = ax.plot(rows.strike, 100 * rows.fitted, label=f"{maturity:.2f} y")
        ax.plot(rows.strike, 100 * rows.implied_vol, ".", color=line.get_color())
    ax.set(xlabel="strike", ylabel="implied volatility (%)", title="Quotes (dots) and the fit")
    ax.legend(ncols=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="by default a synthetic surface")
    parser.add_argument("--spot", type=float, help="needed with a CSV")
    parser.add_argument("--rates", nargs="+", default=["1:0"], metavar="YEARS:ZERO_RATE")
    parser.add_argument("--knots", type=int, default=5, help="for each maturity")
    parser.add_argument("--plot", type=Path, default=Path("figures/local_volatility.png"))
    arguments = parser.parse_args()
    if arguments.csv and not arguments.spot:
        parser.error("a CSV needs its --spot")
    spot = arguments.spot or 100.0
    try:
        quotes = (
            quote_files.read_quotes(arguments.csv, COLUMNS)
            if arguments.csv
            else synthetic_quotes(spot)
        )
        curve = Curve.from_zero_rates(
            *np.array([point.split(":") for point in arguments.rates], float).T
        )
    except ValueError as error:
        sys.exit(str(error))
    start = flat_surface(quotes, spot, curve, arguments.knots)

    began = time.perf_counter()
    fit = calibrate(
        start,
        *out_of_the_money(quotes, start),
        x0=spot,
        parameters=["table"],
        bounds={"table": BOUNDS},
        residuals="volatility",
        rtol=2e-3,
    )
    error, seconds = 100 * np.sqrt(np.mean(fit.residuals**2)), time.perf_counter() - began
    print(f"{len(quotes)} quotes fitted to {error:.3f} volatility points RMS in {seconds:.1f} s")
    plot_fit(quotes.assign(fitted=quotes.implied_vol + fit.residuals), arguments.plot)
    barrier = Barrier(Call(spot), maturity=1, lower=0.85 * spot)
    result = price(fit.model, barrier, x0=spot, rtol=1e-3)
    print(f"One-year call, knocked out at 85%: {result.value:.4f} +- {result.error:.1g}")


if __name__ == "__main__":
    main()
