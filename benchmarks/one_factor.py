"""Books of puts against QuantLib and Monte Carlo."""

import itertools
from functools import partial

import numpy as np
import QuantLib as ql
from matplotlib import pyplot

import peers
import rmq
from references import prices as references
from rmq.finance import American, Bermudan, European, Put, price
from timing import DOCS, best_time, duration, publish, ratio

SPOT, MATURITIES = 100.0, (0.25, 0.5, 0.75, 1.0)
STOCK = rmq.models.BlackScholes(rate=0.05, sigma=0.3)
SKEWED = rmq.models.CEV(rate=0.05, sigma=3.0, beta=0.5)
PROCESS = peers.black_scholes(SPOT, 0.05, 0.3)
HEADER = [
    "book",
    "tolerance",
    "rmq error",
    "rmq",
    "peer",
    "peer error",
    "peer time",
    "times faster",
]
FD_SETTINGS = list(
    itertools.product(
        12 * np.unique(np.geomspace(2, 2000, 32).astype(int)),
        np.geomspace(60, 6000, 28).astype(int).tolist(),
        (0, 2),
    )
)


def monthly(payoff, maturity):
    return Bermudan(payoff, np.arange(1, round(12 * maturity) + 1) / 12)


def puts(kind, strikes=50):
    return [kind(Put(k), t) for t in MATURITIES for k in np.linspace(80, 120, strikes)]


def ours(model, book, tolerance):
    return price(model, book, x0=SPOT, atol=tolerance, rtol=0).value


def fixed_point(book, scheme):
    return peers.put_prices(book, lambda _: ql.QdFpAmericanEngine(PROCESS, scheme))


def bermudan_truth(model, book):
    """rmq at a far tighter tolerance, checked against independent finite differences."""
    truth, terms = ours(model, book, 1e-6), (model.rate, model.sigma, getattr(model, "beta", 1))
    for k in range(0, len(book), 33):
        assert abs(references.finite_differences(book[k], SPOT, *terms, 3000) - truth[k]) < 1e-5
    return truth


def row(name, model, book, truth, tolerance, peer_name, peer):
    fast, values = best_time(lambda: ours(model, book, tolerance))
    slow, peer_values = best_time(peer, least=2)
    errors = [f"{np.abs(v - truth).max():.1e}" for v in (values, peer_values)]
    peer_cells = [peer_name, errors[1], duration(slow), ratio(slow / fast)]
    return [name, f"{tolerance:.0e}", errors[0], duration(fast), *peer_cells]


def tuned(process, book, truth, tolerance, local=False, margins=()):
    prices = partial(peers.finite_differences, process, local=local)
    setting = peers.cheapest(
        prices,
        book,
        truth,
        tolerance,
        FD_SETTINGS,
        lambda t, x, damping: (t + 3 * damping + 20) * x,
        margins,
    )
    return f"finite differences, {setting[0]} x {setting[1]}", partial(prices, book, *setting)


def monte_carlo_row():
    """The time that a standard error of 1e-3 would take, from a million paths of 12 steps."""
    truth = references.black_scholes(-1, SPOT, 100, 1, 0.05, 0.3)
    fast, value = best_time(lambda: ours(STOCK, European(Put(100), 1), 1e-3))
    run = partial(rmq.monte_carlo, STOCK, Put(100), SPOT, 1, 12, paths=10**6, rng=0)
    slow, estimate = best_time(run)
    slow *= (np.exp(-0.05) * estimate.standard_error / 1e-3) ** 2
    peer = ["Monte Carlo, scaled", "1.0e-03", duration(slow), ratio(slow / fast)]
    return ["1 European", "1e-03", f"{abs(value - truth):.1e}", duration(fast), *peer]


def error_against_time(cases):
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for ax, (name, book, truth, tolerances) in zip(axes, cases, strict=True):
        contenders = {
            "rmq": [partial(ours, STOCK, book, t) for t in (1e-2, 1e-3, 3e-4, 1e-4, 1e-5)],
            "QuantLib finite differences": [tuned(PROCESS, book, truth, t)[1] for t in tolerances],
        }
        if isinstance(book[0], American):
            schemes = ql.QdFpAmericanEngine.fastScheme(), ql.QdFpAmericanEngine.accurateScheme()
            contenders["QuantLib QdFp"] = [partial(fixed_point, book, s) for s in schemes]
        for label, runs in contenders.items():
            points = [best_time(run, 0.3, 1) for run in runs]
            ax.loglog(
                *zip(*[(t, np.abs(v - truth).max()) for t, v in points], strict=True),
                "o-",
                label=label,
            )
        ax.set(title=name, xlabel="seconds")
    axes[0].set_ylabel("worst error")
    axes[1].legend()
    figure.savefig(DOCS / "figures" / "error_against_time.png", dpi=100)


def book_growth():
    rng = np.random.default_rng(0)
    scattered = [American(Put(k), t) for k, t in rng.uniform([80, 0.1], [120, 2], (2000, 2))]
    books = {
        "Bermudan, 4 maturities": (puts(monthly), puts(monthly, 500)),
        "American, 4 maturities": (puts(American), puts(American, 500)),
        "American, each its own maturity": (scattered[:200], scattered),
    }
    rows = []
    for name, pair in books.items():
        small, large = (best_time(partial(ours, STOCK, b, 1e-3), least=1)[0] for b in pair)
        rows.append([name, duration(small), duration(large), f"{large / small:.1f}"])
    publish("book_growth", ["book, at 1e-3", "200 contracts", "2,000 contracts", "ratio"], rows)


def main():
    bermudans, americans, one = puts(monthly), puts(American), [monthly(Put(100), 1)]
    exact = fixed_point(americans, ql.QdFpAmericanEngine.highPrecisionScheme())
    cases = [
        ("200 Bermudans", STOCK, bermudans, bermudan_truth(STOCK, bermudans), 1e-4),
        ("200 Americans", STOCK, americans, exact, 1e-3),
        ("1 Bermudan", STOCK, one, bermudan_truth(STOCK, one), 1e-4),
        ("200 Bermudans, CEV", SKEWED, bermudans, bermudan_truth(SKEWED, bermudans), 1e-4),
    ]
    rows = []
    for case in cases:
        is_local = case[1] is SKEWED
        process = peers.cev(SPOT, SKEWED) if is_local else PROCESS
        rows.append(row(*case, *tuned(process, *case[2:], is_local)))
    name, steady = tuned(PROCESS, *cases[2][2:], margins=[(2, 1, 1), (1, 1.25, 1), (1, 0.9, 1)])
    rows.insert(3, row(*cases[2], f"{name}, no luck", steady))
    quick = partial(fixed_point, americans, ql.QdFpAmericanEngine.fastScheme())
    rows += [row(*cases[1], "QdFp, fast scheme", quick), monte_carlo_row()]
    publish("one_factor", HEADER, rows)
    error_against_time(
        [
            ("200 Bermudan puts", bermudans, cases[0][3], (1e-2, 1e-3, 1e-4)),
            ("200 American puts", americans, exact, (1e-2, 3e-3, 1e-3)),
        ]
    )
    book_growth()
