"""Models that change in time only in a band or a tail of states, written as users write them."""

import bisect
import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from references import lumped_elements
from rmq.finance import American, Barrier, Bermudan, Call, Curve, DigitalCall, European, Put
from rmq.models import LocalVolatility
from stress.books import Book, with_second_factor
from stress.random_problems import log_uniform
from support.formula import Formula

# Moves from the start at which a pricer might sample a model. Many bands lie between them.
ROUND_MOVES = np.array([-0.9, -0.5, -0.2, -0.06, -0.015, 0, 0.015, 0.06, 0.2, 0.6, 2, 9])


class Timing(NamedTuple):
    """A level between -1 and 1 that depends on the time."""

    array: Any  # written with NumPy
    scalar: Any  # written with `if` and `math`
    knots: Any = ()
    period: float = np.inf


def jump(rng, maturity):
    at, before = maturity * rng.uniform(0.05, 0.95), float(rng.integers(2))
    return Timing(
        lambda t: np.where(t < at, before, 1 - before),
        lambda t: before if t < at else 1 - before,
        [at],
    )


def ramp(rng, maturity):
    begin = maturity * rng.uniform(0, 0.7)
    length = maturity * log_uniform(rng, 0.05, 1)
    return Timing(
        lambda t: np.clip((t - begin) / length, 0, 1),
        lambda t: min(max((t - begin) / length, 0), 1),
        [begin, begin + length],
    )


def wave(rng, maturity):
    period = maturity / rng.choice([1, 2, 4, rng.uniform(0.5, 5)])
    return Timing(
        lambda t: np.sin(np.pi * t / period) ** 2,
        lambda t: math.sin(math.pi * t / period) ** 2,
        period=period,
    )


def pulse(rng, maturity):
    length = log_uniform(rng, 3 / 365, maturity / 3)
    begin = rng.uniform(0, maturity - length)
    end = begin + length
    return Timing(
        lambda t: np.where((t >= begin) & (t < end), 1.0, 0.0),
        lambda t: 1.0 if begin <= t < end else 0.0,
        [begin, end],
    )


class Band(NamedTuple):
    """A weight between 0 and 1, which is 0 to rounding outside `low` and `high`."""

    low: float
    high: float
    weight: Any
    nodes: Any  # that resolve it

    def holds(self, x):
        return (x > self.low) & (x < self.high)


def sharp(low, high, side):
    """Between the two; or for a `side` of -1 or 1, the tail from the nearer one outward."""
    low, high = {0: (low, high), -1: (-np.inf, high), 1: (low, np.inf)}[side]
    nodes = [edge for edge in (low, high) if np.isfinite(edge)]
    return Band(low, high, lambda x: 1.0 * ((x > low) & (x < high)), nodes)


def smooth(low, high, side):
    def weight(x):
        z = np.clip((x - low) / (high - low), 0, 1)
        return 0.5 - side * np.cos(np.pi * z) / 2 if side else np.sin(np.pi * z) ** 2

    return sharp(low, high, side)._replace(weight=weight, nodes=np.linspace(low, high, 9))


def bell(low, high, side):
    """A Gaussian band, or a tail with the shape of tanh."""
    centre, width = (low + high) / 2, (high - low) / 6

    def weight(x):
        z = np.clip((x - centre) / width, -25, 25)
        return 0.5 + side * np.tanh(z) / 2 if side else np.exp(-z * z)

    reach = sharp(centre - 15 * width, centre + 15 * width, side)
    nodes = centre + width * np.sinh(np.linspace(-2.4, 2.4, 12))
    return reach._replace(weight=weight, nodes=nodes)


# Each style writes base + size * timing(t) * band(x) in its own way.


def arithmetic(base, size, timing, band):
    return lambda t, x: base + size * timing.array(t) * band.weight(x)


def where(base, size, timing, band):
    return lambda t, x: np.where(
        band.holds(x), base + size * timing.array(t) * band.weight(x), base
    )


def mask(base, size, timing, band):
    def coefficient(t, x):
        values, inside = np.full_like(x, base), band.holds(x)
        values[inside] += size * timing.array(t) * band.weight(x[inside])
        return values

    return coefficient


def mask_if_any(base, size, timing, band):
    def coefficient(t, x):
        values, inside = np.full(np.shape(x), base), band.holds(x)
        if inside.any():
            values[inside] = base + size * timing.scalar(t) * band.weight(x[inside])
        return values

    return coefficient


def piecewise(base, size, timing, band):
    return lambda t, x: np.piecewise(
        x, [band.holds(x)], [lambda v: base + size * timing.array(t) * band.weight(v), base]
    )


def _at_one_state(base, size, timing, band, t, x):
    if band.low < x < band.high:
        return base + size * timing.scalar(t) * band.weight(x)
    return base


def comprehension(*terms):
    return lambda t, x: np.array([_at_one_state(*terms, t, state) for state in x])


def vectorize(*terms):
    return np.vectorize(partial(_at_one_state, *terms), otypes=[float])


def with_math(base, size, timing, band):
    return lambda t, x: base + size * timing.scalar(t) * band.weight(x)


def isscalar(base, size, timing, band):
    def coefficient(t, x):
        level = timing.scalar(t) if np.isscalar(t) else timing.array(np.ravel(t)[0])
        return base + size * level * band.weight(x)

    return coefficient


def isinstance_check(base, size, timing, band):
    def coefficient(t, x):
        if isinstance(t, int | float):
            return base + size * timing.scalar(t) * band.weight(x)
        return np.full_like(x, base)

    return coefficient


def try_except(base, size, timing, band):
    def coefficient(t, x):
        try:
            level = timing.scalar(float(t))
        except Exception:
            level = 0.0
        return base + size * level * band.weight(x)

    return coefficient


TIMINGS = [jump, ramp, wave, pulse]
SHAPES = [sharp, smooth, bell]
STYLES = [
    arithmetic,
    where,
    mask,
    mask_if_any,
    piecewise,
    comprehension,
    vectorize,
    with_math,
    isscalar,
    isinstance_check,
    try_except,
]


class Setting:
    """A lognormal or a normal state, a band of it, and contracts that depend on the band."""

    def __init__(self, rng, is_lognormal=None):
        self.rng, self.maturity = rng, log_uniform(rng, 0.1, 5)
        self.is_lognormal = is_lognormal or rng.random() < 0.6
        self.rate = rng.uniform(0.005, 0.08)
        size = rng.choice([1, 100, log_uniform(rng, 1e-4, 1e5)])
        self.sigma = min(log_uniform(rng, 0.1, 0.5), 0.6 / self.maturity**0.5)
        self.x0 = size if self.is_lognormal else size * rng.choice([0, 0, 1, -1])
        self.scale, self.kappa = size, rng.choice([0, rng.uniform(0, 1.5)]) / self.maturity
        self.deviation = self.sigma * self.maturity**0.5
        self.place = self._place()

    def state(self, deviations):
        move = self.deviation * np.asarray(deviations)
        return self.x0 * np.exp(move) if self.is_lognormal else self.x0 + self.scale * move

    def _place(self):
        """The band's edges, in deviations from the start."""
        rng = self.rng
        moves = (
            np.log1p(ROUND_MOVES) if self.is_lognormal else ROUND_MOVES * (np.sign(self.x0) or 1)
        )
        marks = np.sort(moves / self.deviation).clip(-2.5, 2.5)
        if rng.random() < 0.6:
            low, high = rng.choice([gap for gap in pairwise(marks) if gap[1] - gap[0] > 0.15])
            return np.array([low, high]) + (high - low) * rng.uniform(0.02, 0.3, 2) * [1, -1]
        return rng.uniform(-2, 2) + log_uniform(rng, 0.05, 0.7) * np.array([-1, 1])

    def band(self, shape):
        side = int(np.sign(self.place.mean())) if self.rng.random() < 0.25 else 0
        return shape(*self.state(self.place), side)

    def strike(self):
        return float(
            self.state(self.rng.uniform(0, 1.2) * self.place.mean() + self.rng.normal(0, 0.4))
        )

    def european(self):
        kind = self.rng.choice([Put, Call, Put, Call, DigitalCall])
        return [European(kind(self.strike()), self.maturity)]

    def maturities(self):
        shares = [*self.rng.uniform(0.1, 1, self.rng.integers(1, 4)), 1]
        kinds = self.rng.choice([Put, Call], len(shares))
        return [
            European(kind(self.strike()), share * self.maturity)
            for kind, share in zip(kinds, shares, strict=True)
        ]

    def american(self):
        return [American(Put(self.strike()), self.maturity)]

    def bermudan(self):
        count = self.rng.integers(2, 7)
        return [Bermudan(Put(self.strike()), self.maturity * np.arange(1, count + 1) / count)]

    def barrier(self):
        rng, side = self.rng, self.rng.choice([-1, 1])
        level = {"upper" if side > 0 else "lower": float(self.state(side * rng.uniform(0.5, 2.5)))}
        payoff, rebate = rng.choice([Put, Call])(self.strike()), rng.choice([0, 0.03 * self.scale])
        return [Barrier(payoff, self.maturity, rebate=rebate, **level)]

    def terms(self, target, coefficient):
        """The drift, the diffusion and the rate, with `coefficient` in the one that is `target`."""

        def part(name, t, x):
            return coefficient(t, x) if name == target else self.base(name)

        def drift(t, x):
            if self.is_lognormal:
                return part("drift", t, x) * x
            return part("drift", t, x) * self.scale + self.kappa * (self.x0 - x)

        def diffusion(t, x):
            return part("volatility", t, x) * (x if self.is_lognormal else self.scale)

        return drift, diffusion, partial(part, "rate")

    def base(self, target):
        return {
            "volatility": self.sigma,
            "drift": self.rate * self.is_lognormal,
            "rate": self.rate,
        }[target]

    def change(self):
        """Which coefficient changes, and by how much."""
        rng = self.rng
        sizes = {
            "volatility": self.sigma
            * rng.choice([-rng.uniform(0.1, 0.6), log_uniform(rng, 0.1, 1.5)]),
            "drift": rng.choice([-1, 1])
            * log_uniform(rng, 0.2, 2)
            * self.deviation
            / self.maturity,
            "rate": log_uniform(rng, 0.02, 0.5),
        }
        target = rng.choice(["volatility", "volatility", "drift", "rate"])
        return str(target), sizes[target]

    def book(self, contracts, target, written, plain, nodes, timing, note):
        """rmq gets the coefficient as `written`, and the reference gets the `plain` one."""
        drift, diffusion, rate = self.terms(target, written)
        model, terms = Formula(drift, diffusion), self.terms(target, plain)
        if self.is_lognormal and target == "volatility":
            model = LocalVolatility(rate=self.rate, volatility=written)
        mesh = self.state(1.2 * np.sinh(np.arange(-22, 23) * 0.15))
        equation = lumped_elements.Equation(
            lambda t, x: [term(t, x) for term in terms],
            np.append(mesh, np.clip(nodes, mesh[0], mesh[-1])),
            timing.knots,
            timing.period,
        )

        def truth(atol, rtol):
            return [lumped_elements.value(equation, c, self.x0, atol, rtol) for c in contracts]

        return Book(
            model,
            contracts,
            self.x0,
            rate if target == "rate" else self.rate,
            1 if isinstance(contracts[0].payoff, DigitalCall) else self.scale,
            truth,
            1e-4 if isinstance(contracts[0], American) else 1e-5,
            f"{target}, {note}, from {self.x0:.3g}",
        )


def styled(rng, style=None, contracts=Setting.european):
    s, style = Setting(rng), style or rng.choice(STYLES)
    when, shape = rng.choice(TIMINGS), rng.choice([sharp, *SHAPES])
    (target, size), timing, band = s.change(), when(rng, s.maturity), s.band(shape)
    terms = s.base(target), size, timing, band
    note = ", ".join(part.__name__ for part in (style, when, shape))
    return s.book(contracts(s), target, style(*terms), with_math(*terms), band.nodes, timing, note)


def term_structure(rng, is_curve):
    """A `Curve` or an interpolated table, inside a function that is not linear."""
    s, count = Setting(rng), rng.integers(2, 6)
    knots = s.maturity * np.cumsum(rng.uniform(0.3, 1.7, count)) / count
    levels, shape = rng.uniform(0, 1, count), rng.choice(SHAPES)
    (target, size), band = s.change(), s.band(shape)
    curve = Curve.from_zero_rates(knots, np.cumsum(levels * np.diff(knots, prepend=0)) / knots / 10)
    timing = Timing(lambda t: np.interp(t, knots, levels), partial(np.interp, xp=knots, fp=levels))
    if is_curve:
        timing = Timing(lambda t: 10 * curve(t), lambda t: levels[bisect.bisect(knots[:-1], t)])

    def coefficient(level, t, x):
        if shape is sharp:
            return s.base(target) + size * np.maximum(level(t) + band.weight(x) - 1, 0)
        return s.base(target) + size * np.tanh(2 * level(t) * band.weight(x))

    forms = partial(coefficient, timing.array), partial(coefficient, timing.scalar)
    return s.book(
        s.european(), target, *forms, band.nodes, timing._replace(knots=knots), shape.__name__
    )


def from_grid(rng):
    """A table, flat or skewed, in which one or two columns change."""
    s, count, inner = Setting(rng, True), rng.integers(2, 6), rng.integers(1, 3)
    times = s.maturity * np.cumsum(rng.uniform(0.3, 1.7, count)) / count
    times -= rng.choice([0, times[0]])
    places = np.r_[s.place[0] - 1, np.linspace(*s.place, inner + 2), s.place[1] + 1]
    table = np.tile(s.sigma * (1 - rng.choice([0, 0.08]) * places), (count, 1))
    table[1:, 2:-2] *= rng.uniform(0.5, 2.5, (count - 1, inner))
    levels = s.state(places)
    rows = PchipInterpolator(levels, table, axis=1)

    def plain(t, x):
        shares = [np.interp(t, times, unit) for unit in np.eye(count)]
        return shares @ rows(x.clip(levels[0], levels[-1]))

    contracts = rng.choice([Setting.european, Setting.european, Setting.maturities])(s)
    nodes = s.state(np.r_[places, (places[1:] + places[:-1]) / 2])
    book = s.book(contracts, "volatility", plain, plain, nodes, Timing(None, None, times), "table")
    return book._replace(model=LocalVolatility.from_grid(times, levels, table, rate=s.rate))


def two_factors(rng):
    style = rng.choice([style for style in STYLES if style not in (comprehension, vectorize)])
    return with_second_factor(rng, styled(rng, style), may_swap=True)


KINDS = {
    "from_grid": from_grid,
    **{style.__name__: partial(styled, style=style) for style in STYLES},
    "curve": partial(term_structure, is_curve=True),
    "table": partial(term_structure, is_curve=False),
    **{
        contracts.__name__: partial(styled, contracts=contracts)
        for contracts in (Setting.maturities, Setting.american, Setting.bermudan, Setting.barrier)
    },
    "two_factors": two_factors,
}
