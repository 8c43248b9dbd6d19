"""Implied volatilities that need the pricer, found for a whole book at once.

The book is priced at a few volatilities that its quotes share. What each price adds to the
Black-Scholes formula is smooth in the volatility, and is interpolated between them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmq._dynamics.curve import Curve
from rmq._dynamics.fields import Dividends
from rmq._induction.error_control import VALUE, Tolerance
from rmq._types import Array, Indices, Mask
from rmq.finance._black_scholes import Vanillas
from rmq.finance._book import legs_of, valuation_of
from rmq.finance._contracts import American, Contract
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Options, mapped
from rmq.models import BlackScholes

ACCURACY = 1e-4
_PRICE_SHARE = 0.6  # of the accuracy; the rest is left to the interpolation
_SPACING = 0.25  # between the shared volatilities, in logarithm; wider needs more halvings
_RANGE = 1e-4, 8.0  # of the deviation; beyond it a price is at one of its bounds
_USUAL = 0.3  # the first guess, where the formula has none
_LEAST_ATOL = 1e-8  # of the spot; a tighter price takes long, for a quote that says little
_EXERCISED = 1e-12  # of the spot; a smaller time value is none
_MAX_ROUNDS, _NEWTON_STEPS = 16, 12
_STENCIL, _REACH = 4, 3.0  # volatilities in one interpolation, and the spacings they lie within
_STEEPER = 1.2  # than the secant, which a vega may be; less asks for finer prices than are needed
_MAX_MOVE = 1.5  # in logarithm, beyond the volatilities that have been priced


class Market(NamedTuple):
    """What all the quotes share. A curve takes the place of their own flat rates."""

    rate: Curve | None = None
    dividend: Curve | None = None
    cash: Dividends = ()

    def escrowed(self, given: Vanillas) -> Vanillas:
        """The flat market with the same bond and forward, at each maturity."""

        def growth(curve: Curve | None, flat: Array, t: Array | float) -> Array:
            return np.asarray(-np.log(curve.discount(t)) if curve else flat * t)

        rate, dividend = (
            np.nan_to_num(growth(curve, flat, given.maturity) / given.maturity) if curve else flat
            for curve, flat in ((self.rate, given.rate), (self.dividend, given.dividend))
        )
        spot = given.spot.copy()
        for t, amount in self.cash:
            net = growth(self.rate, given.rate, t) - growth(self.dividend, given.dividend, t)
            spot -= amount * np.exp(-net) * (t <= given.maturity)
        spot = np.maximum(spot, _EXERCISED * given.spot)
        return dataclasses.replace(given, spot=spot, rate=rate, dividend=dividend)


class _Pricing(NamedTuple):
    setting: Setting
    book: list[Contract]
    atol: Array

    def run(self) -> tuple[Array, Array]:
        found = valuation_of(
            self.setting, legs_of(self.book, self.setting), Tolerance(self.atol, 0)
        )
        return found.values, found.errors[VALUE]


def search(
    book: Sequence[Contract],
    given: Vanillas,
    market: Market,
    quotes: Array,
    guesses: Array,
    options: Options,
) -> tuple[Array, Array, Array]:
    """The volatilities, the vegas and the volatilities' errors."""
    table = _Table(book, given, market, quotes)
    logs = np.log(np.where((guesses > 0) & (guesses < math.inf), guesses, _USUAL)).clip(
        *table.limits
    )
    vegas = table.vanillas.time_value(np.exp(logs))[1]
    spacing, errors = np.full(len(book), _SPACING), np.full(len(book), math.inf)
    wanted, offsets = np.arange(len(book)), np.arange(_STENCIL) - 1
    for _ in range(_MAX_ROUNDS):
        nodes = spacing[wanted, None] * (np.floor(logs / spacing)[wanted, None] + offsets)
        is_new = table.price(wanted, nodes, _PRICE_SHARE * ACCURACY * vegas, options)
        logs[wanted], vegas[wanted], misfits, noise = table.solve(wanted, logs[wanted])
        errors[wanted], is_bracketed = misfits + noise, np.isfinite(misfits)
        is_lost = ~is_bracketed & ~is_new & (len(offsets) < _STENCIL)
        logs[wanted[is_lost]] = math.nan
        is_done = is_lost | (misfits <= np.maximum(ACCURACY - noise, (1 - _PRICE_SHARE) * noise))
        spacing[wanted[is_bracketed]] /= 2
        wanted, offsets = wanted[~is_done], np.arange(2)
        if options.report:
            options.report(int(is_done.sum()))
        if not len(wanted):
            break
    return np.exp(logs), vegas, errors


class _Table:
    """Each quote's prices so far, in a column for each time it was asked for; NaN where none."""

    def __init__(
        self, book: Sequence[Contract], given: Vanillas, market: Market, quotes: Array
    ) -> None:
        self._book, self._given, self._market, self._quotes = book, given, market, quotes
        self.vanillas = market.escrowed(given)
        self.limits = np.log(np.divide.outer(_RANGE, np.sqrt(given.maturity)))
        is_american = np.array([isinstance(contract, American) for contract in book])
        self._exercised = np.where(is_american, given.floor(0 * given.maturity), 0)
        self._exercised += _EXERCISED * given.spot * (self._exercised > 0)
        self._logs, self._prices, self._errors = np.empty((3, len(book), 0))

    def price(self, wanted: Indices, nodes: Array, atol: Array, options: Options) -> Mask:
        """Price each wanted quote at its row of `nodes`. Returns whether any of them was new."""
        is_new = ~(nodes[..., None] == self._logs[wanted, None]).any(axis=2)
        rows, columns = is_new.nonzero()
        owners, given, market = wanted[rows], self._given, self._market
        keys = np.column_stack(
            [nodes[is_new], given.spot[owners], given.rate[owners], given.dividend[owners]]
        )
        distinct, group = np.unique(keys, axis=0, return_inverse=True)
        order, pricings = np.argsort(group.ravel(), kind="stable"), []
        parts = np.split(owners[order], np.cumsum(np.bincount(group.ravel()))[:-1])
        for (log, spot, rate, dividend), members in zip(distinct.tolist(), parts, strict=False):
            model = BlackScholes(
                rate=market.rate or rate, sigma=math.exp(log), dividend=market.dividend or dividend
            )
            setting = Setting(model, np.array(spot), None, market.cash)
            book = [self._book[k] for k in members.tolist()]
            pricings.append(_Pricing(setting, book, np.fmax(atol[members], _LEAST_ATOL * spot)))
        added = np.full((3, len(self._book), nodes.shape[1]), math.nan)
        added[0, owners, columns] = nodes[is_new]
        if pricings:
            found = np.hstack(mapped(options.mapper, _Pricing.run, pricings))
            added[1:, owners[order], columns[order]] = found
        self._logs, self._prices, self._errors = np.concatenate(
            [[self._logs, self._prices, self._errors], added], axis=2
        )
        return np.asarray(is_new.any(axis=1))

    def solve(self, wanted: Indices, guesses: Array) -> tuple[Array, Array, Array, Array]:
        """The log volatilities and vegas, and the errors from interpolating and from the prices.

        The first error is infinite where no two prices lie on either side of the quote.
        """
        logs, prices, quotes = self._logs[wanted], self._prices[wanted], self._quotes[wanted]
        high = np.where(prices > quotes[:, None], logs, math.inf).min(axis=1)
        low = np.where((prices <= quotes[:, None]) & (logs < high[:, None]), logs, -math.inf).max(
            axis=1
        )
        is_bracketed = np.isfinite(high - low)
        above, below = (
            np.where(logs == end[:, None], prices, 0).sum(axis=1) for end in (high, low)
        )
        centre = np.where(is_bracketed, 0.5 * (low + high), guesses)
        # Once it is best to exercise at once, the price leaves its smooth branch.
        distances = np.where(
            prices > self._exercised[wanted, None], np.abs(logs - centre[:, None]), math.inf
        )
        nearest = np.argsort(distances, axis=1)[:, :_STENCIL]
        distances, logs, prices, errors = (
            np.take_along_axis(v, nearest, axis=1).T
            for v in (distances, logs, prices, self._errors[wanted])
        )
        vanillas, is_used = self.vanillas.take(wanted), np.isfinite(distances)
        knots, target = np.exp(logs), quotes - vanillas.floor()
        terms = prices - vanillas.floor() - vanillas.time_value(knots)[0]
        for k in range(1, _STENCIL):  # Newton's divided differences
            terms[k:] = (terms[k:] - terms[k - 1]) / (knots[k:] - knots[k - 1])
        terms, knots = np.where(is_used, terms, 0), np.where(is_used, knots, 0)
        limits = self.limits[:, wanted]
        least = np.exp(np.where(np.isfinite(low), low, high - _MAX_MOVE).clip(*limits))
        sigma = most = np.exp(np.where(np.isfinite(high), high, low + _MAX_MOVE).clip(*limits))
        for _ in range(_NEWTON_STEPS):
            value, vega = vanillas.time_value(sigma)
            product, slope, last = np.ones(len(sigma)), 0 * sigma, 0 * sigma
            for term, knot in zip(terms, knots, strict=True):
                earlier, last = last, term * product
                value, vega = value + last, vega + term * slope
                product, slope = product * (sigma - knot), slope * (sigma - knot) + product
            is_over = value > target
            least, most = np.where(is_over, least, sigma), np.where(is_over, sigma, most)
            newton = sigma - (value - target) / vega
            sigma = np.where((least <= newton) & (newton <= most), newton, np.sqrt(least * most))
        width = np.exp(high) - np.exp(low)
        # Beside a floor the polynomial may have a slope that the prices lack.
        vega = np.where(is_bracketed, np.fmin(vega, _STEEPER * (above - below) / width), vega)
        # The last term measures the error only if the volatilities lie close around the answer.
        is_local = (distances[-1] < _REACH * _SPACING) & (high - low < 2 * _SPACING) & (vega > 0)
        moves = np.abs(np.log(sigma) - guesses) * sigma * vega
        # It may be small by chance, so the term before or the move from the guess must be too.
        doubts = np.fmax(np.abs(last), np.minimum(np.abs(earlier), moves))
        misfits = np.where(is_local, (doubts + np.abs(value - target)) / vega, width)
        noise = np.fmin(np.fmax(errors[0], errors[1]) / np.abs(vega), _RANGE[1])
        return np.log(sigma), vega, np.where(is_bracketed, np.fmin(misfits, width), math.inf), noise
