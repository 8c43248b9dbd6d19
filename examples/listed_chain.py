"""From a listed chain in a CSV file to American implied volatilities and Greeks.

The file has the columns expiry, type, strike and price. Needs pandas.
"""

import argparse
import sys
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np

import quote_files
from rmq.finance import American, Call, Curve, Put, implied_volatility, price
from rmq.models import BlackScholes

COLUMNS = {
    "expiry": quote_files.dates,
    "type": quote_files.sides,
    "strike": quote_files.positive_numbers,
    "price": quote_files.numbers,
}
# The file beside this one is made up, and so is its market.
SAMPLE = [
    str(Path(__file__).with_name("listed_chain.csv")),
    *"--spot 100 --today 2031-01-06 --rates 2031-04-07:0.03 2032-01-06:0.04".split(),  # noqa: SIM905
    *["--dividends", "2031-02-14:0.8", "2031-05-15:0.8", "2031-08-14:0.85"],
]


def dated(text):
    try:
        day, number = text.split(":")
        return date.fromisoformat(day), float(number)
    except ValueError:
        message = f"{text!r} must be a date and a plain number, as in 2031-04-07:0.03"
        raise argparse.ArgumentTypeError(message) from None


def in_order(name, pairs):
    for (day, _), (later, _) in pairwise(pairs):
        if later <= day:
            raise ValueError(f"The {name} have {later} after {day}. Give each date once, in order.")


def analysed(chain, spot, today, rates, dividends):
    """The chain, with each quote's volatility and its Greeks at that volatility."""

    def years(day):
        return (day - today).days / 365

    if min(chain.expiry) < today:
        raise ValueError(f"The expiry {min(chain.expiry)} is before today, {today}. Drop its rows.")
    in_order("rates", rates)
    in_order("dividends", dividends)
    for day, rate in rates:
        if day <= today or abs(rate) >= 1:
            raise ValueError(
                f"The rates have {day}:{rate:g}. Give dates after today, and 4% as 0.04."
            )
    curve = Curve.from_zero_rates([years(day) for day, _ in rates], [rate for _, rate in rates])
    market = {
        "x0": spot,
        "cash_dividends": [(years(day), cash) for day, cash in dividends if day > today],
    }
    book = [
        American((Call if row.type == "call" else Put)(row.strike), years(row.expiry))
        for row in chain.itertuples()
    ]
    volatilities = implied_volatility(book, chain.price, rate=curve, **market)
    greeks = np.full((len(book), 3), np.nan)
    for k in np.flatnonzero(np.isfinite(volatilities)):
        found = price(BlackScholes(rate=curve, sigma=volatilities[k]), book[k], **market)
        greeks[k] = found.delta, found.gamma, found.theta
    return chain.assign(
        volatility=volatilities, delta=greeks[:, 0], gamma=greeks[:, 1], theta=greeks[:, 2]
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="With no arguments it runs a sample."
    )
    parser.add_argument("csv")
    parser.add_argument("--spot", type=float, required=True)
    parser.add_argument("--today", type=date.fromisoformat, required=True, metavar="YYYY-MM-DD")
    pairs = {"type": dated, "action": "extend", "metavar": "DATE:NUMBER"}
    compounding = "continuously compounded zero rates, over days / 365; 0.04 is 4%%"
    parser.add_argument("--rates", nargs="+", required=True, help=compounding, **pairs)
    parser.add_argument("--dividends", nargs="*", default=[], help="cash, by ex-date", **pairs)
    given = parser.parse_args(sys.argv[1:] or SAMPLE)
    try:
        chain = quote_files.read_quotes(given.csv, COLUMNS)
        table = analysed(chain, given.spot, given.today, given.rates, given.dividends)
    except ValueError as error:
        sys.exit(str(error))
    print(table.round(4).to_string(index=False))


if __name__ == "__main__":
    main()
