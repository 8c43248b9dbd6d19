"""A seeded book with its true values, and the same book with a second factor that changes none."""

from typing import Any, NamedTuple

import numpy as np

from rmq.finance import European
from support.formula import Formula


class Book(NamedTuple):
    """`truth(atol, rtol)` gives the contracts' values, to that tolerance or better."""

    model: Any
    contracts: list
    x0: Any
    rate: Any
    scale: float  # of the payoffs
    truth: Any
    least_rtol: float = 1e-5
    note: str = ""  # how it was drawn, for the list of misses


def with_second_factor(rng, book, may_swap=False):
    """Adds a correlated, mean-reverting factor. If swapped, Europeans are on the second factor."""
    inner, rho, kappa = book.model, rng.choice([0, rng.uniform(-0.7, 0.7)]), rng.uniform(0, 1)
    own = int(may_swap and rng.random() < 0.5)

    def drift(t, x):
        drifts = -kappa * x
        drifts[:, own] = inner.drift(t, x[:, own])
        return drifts

    def diffusion(t, x):
        loadings = np.zeros((len(x), 2, 2))
        loadings[:, own, 0] = inner.diffusion(t, x[:, own])
        loadings[:, 1 - own] = 0.3 * rho, 0.3 * np.sqrt(1 - rho**2)
        return loadings

    def on_second(contract):
        return European(lambda x: contract.payoff(x[:, 1]), contract.maturity)

    return book._replace(
        model=Formula(drift, diffusion, inner.boundary),
        contracts=[on_second(contract) if own else contract for contract in book.contracts],
        x0=(0.0, book.x0) if own else (book.x0, 0.0),
        rate=(lambda t, x: book.rate(t, x[:, own])) if callable(book.rate) else book.rate,
        least_rtol=1e-4,
        note=f"{book.note}, factor {own + 1}",
    )
