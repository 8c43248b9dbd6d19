"""Recovering CEV from American puts, and fitting market surfaces."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import peers
import rmq
from one_factor import SKEWED, SPOT, puts, tuned
from references import prices as references
from rmq.finance import American, calibrate
from timing import DOCS, best_time, duration, publish, ratio

DAX_DAYS = [13, 41, 75, 165, 256, 345, 524, 703]
DAX_RATES = [0.0357, 0.0349, 0.0341, 0.0355, 0.0359, 0.0368, 0.0386, 0.0401]
DAX_CURVE = [f"{days / 365}:{rate}" for days, rate in zip(DAX_DAYS, DAX_RATES, strict=True)]
SURFACES = {
    "sx5e_2010-03-01": ["--spot", "2772.7"],
    "dax_2002-07-05": ["--spot", "4468.17", "--rates", *DAX_CURVE],
}


def cev():
    book, start = puts(American, strikes=15), rmq.models.CEV(rate=0.05, sigma=0.5, beta=0.8)
    quotes = [references.finite_differences(contract, SPOT, 0.05, 3.0, 0.5) for contract in book]
    fast, fit = best_time(
        lambda: calibrate(start, book, quotes, x0=SPOT, parameters=["sigma", "beta"])
    )
    slow = 10 * best_time(tuned(peers.cev(SPOT, SKEWED), book, quotes, 1e-3, local=True)[1])[0]
    error = max(abs(fit.model.sigma / SKEWED.sigma - 1), abs(fit.model.beta / SKEWED.beta - 1))
    header = ["worst relative error", "calibration", "ten pricings by QuantLib", "times faster"]
    publish(
        "calibration",
        header,
        [[f"{error:.1e}", duration(fast), duration(slow), ratio(slow / fast)]],
    )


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
    cev()
    if "RMQ_SURFACES" in os.environ:
        surfaces(Path(os.environ["RMQ_SURFACES"]))
