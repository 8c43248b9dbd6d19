"""One sweep of the weights, which prices every European at every maturity."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from rmq._dynamics.fields import Dividends
from rmq._dynamics.time.timeline import Timeline
from rmq._fd.chain import Chain, times_of
from rmq._fd.schemes.time_steps import forward_stretches
from rmq._fd.stepping import Readout
from rmq._induction.kinks import expected_pieces
from rmq._types import Array, Indices
from rmq.finance._engine.claims import Bundle
from rmq.finance._engine.conditions import Columns


class ForwardSweep:
    """The weights start as those of the readout, so that the Greeks come with the values."""

    def __init__(
        self,
        bundles: Sequence[Bundle],
        timeline: Timeline,
        dividends: Dividends,
        steps: float,
        factors: int,
    ) -> None:
        self.members = np.concatenate([bundle.members for bundle in bundles])
        self._paid: dict[float, list[tuple[int, Bundle]]] = defaultdict(list)
        sizes = [len(bundle.members) for bundle in bundles]
        for first, bundle in zip(accumulate([0, *sizes]), bundles, strict=False):
            self._paid[bundle.maturity].append((first, bundle))
        self._maturities = np.repeat([bundle.maturity for bundle in bundles], sizes)
        self.dividends = {t: amount for t, amount in dividends if t <= max(self._paid)}
        self.dates = sorted({0.0, *self._paid, *self.dividends})
        self.stretches = forward_stretches(timeline, self.dates, steps, list(self.dividends))

    def run(
        self, chain: Chain, level: int, places: Indices, readout: Readout, has_greeks: bool
    ) -> Array:
        """As for a backward sweep."""
        count, last = 4 if has_greeks else 1, self._maturities[places].max()
        results = np.zeros((6, len(self._maturities)))
        results[count:4] = np.nan
        weights = readout.as_columns(count)
        for t, stretches in zip(self.dates, [[], *self.stretches], strict=True):
            if t > last:
                break
            for stretch in stretches:
                chain.roll(weights, times_of(stretch, level), stretch.piece)
            if t in self.dividends and not chain.dynamics.is_moving:
                weights = _after_dividend(chain, weights, self.dividends[t])
            for first, bundle in self._paid.get(t, ()):
                grid, end = chain.grid(t), first + len(bundle.members)
                if bundle.pieces is not None:
                    summed = (
                        np.ones(grid.shape[1]) @ weights if grid.shape[1] > 1 else weights[:, 0]
                    )
                    results[:count, first:end] = expected_pieces(
                        grid.first, grid.ends[0], summed, bundle.pieces
                    )
                    continue
                for k in places[slice(*places.searchsorted((first, end))), None]:
                    payoff = Columns(bundle.take(k - first)).pay(grid)
                    results[:count, k] = weights.reshape(-1, count).T @ payoff.reshape(-1, 1)
        return results[:, places]


def _after_dividend(chain: Chain, weights: Array, amount: float) -> Array:
    nodes, shares, floor = chain.shift(amount)
    is_floored = chain.axes[0].nodes - amount < floor
    nodes, shares = (np.where(is_floored[:, None], v[-1], v[:-1]) for v in (nodes, shares))
    moved = np.zeros_like(weights)
    np.add.at(moved, nodes, shares[..., None, None] * weights[:, None])
    return moved
