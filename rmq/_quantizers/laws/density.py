"""Cell integrals of a density, on panels that are fitted to it once."""

import numpy as np
from scipy.special import roots_legendre

from rmq._quantizers.laws.distributions import ScalarDistribution
from rmq._quantizers.newton.solver import CallableLaw
from rmq._types import Array

_MAX_PANELS = 200_000  # ends the halving of a density that is rough everywhere
_NODES = 16  # in each panel; more allow wider panels, and cost more at each cell's edge
_MASS_TOLERANCE = 1e-7  # of the total; less would refuse laws that SciPy itself integrates
_MEAN_ROUNDINGS = 100  # what the total may also miss by, in roundings of the mean
_PANEL_TOLERANCE = 1e-13  # of a panel's mass; less is below the density's own rounding
_CDF_TOLERANCE = 1e-10  # SciPy's numerical cdfs are no better
_NEGLIGIBLE = 1e-22  # a share of the variance that no grid can feel
_REMOTE = 1e50  # deviations; a tail that reaches this far has variance beyond the panels
_TAIL_POWERS = range(-2, 200)  # of two, in deviations; the last is past _REMOTE
_BODY_POWER = 5  # up to here a small density may be a gap between modes, and not the tail
_SLIVER_ROUNDINGS, _SLIVER = 4096, 1e-18  # a panel this thin, in floats or deviations, is an atom
_LARGEST_DENSITY = 1e200  # a pole on a cell's edge must not overflow the Hessian
_FIRST_BREAKS = np.array([1e-3, *np.arange(1, 16) / 16, 1 - 1e-3])  # quantiles; they find the mass


class PanelledDensity:
    """Panels on which the density is smooth. A sliver around a pole or a jump is an atom."""

    def __init__(self, distribution: ScalarDistribution) -> None:
        self._distribution = distribution
        nodes, weights = roots_legendre(_NODES)
        self._nodes, self._weights = (nodes + 1) / 2, weights / 2
        self._remote = np.zeros(2)
        allowed = (
            _MASS_TOLERANCE
            + _MEAN_ROUNDINGS * np.spacing(abs(distribution.mean)) / distribution.deviation
        )
        # The cdf finds narrow spikes that the density's nodes miss, but it can be slow or rough.
        for trusts_cdf in (False, True):
            self._breaks, slivers = self._fit_panels(trusts_cdf)
            self._sliver_starts, self._atoms = slivers[0], slivers.mean(axis=0)
            self._atom_masses = distribution.cdf(slivers[1]) - distribution.cdf(slivers[0])
            mass, _, second, _ = self._integrate(np.zeros(1))
            if not mass[0] < 2 or abs(mass[0] - 1) < allowed:
                break
        if not abs(mass[0] - 1) < allowed:
            raise ValueError(
                f"The density of distribution integrates to {mass[0]:.9g} on the line, not 1. "
                "It must be neither periodic nor too rough to integrate."
            )
        self._add_remote_variance(1 - second[0])

    def _add_remote_variance(self, missing: float) -> None:
        """A tail like that of t(2.1) holds variance beyond any panel."""
        law = self._distribution
        ends = self._breaks[[0, -1]]
        tails = np.where(np.abs(ends - law.mean) > _REMOTE * law.deviation, law.density(ends), 0)
        if tails.any():
            self._remote = max(missing, 0) * tails / tails.sum()

    def law(self) -> CallableLaw:
        """The law of (X - mean) / deviation."""
        law = self._distribution
        lower, upper = ((end - law.mean) / law.deviation for end in (law.lower, law.upper))
        return CallableLaw(self._integrate, lower, upper, 1 + abs(law.mean) / law.deviation)

    def _tail(self, side: int, end: float) -> list[float]:
        """Breaks that double their distance from the mean, until nothing lies beyond."""
        law = self._distribution
        breaks: list[float] = []
        for power in _TAIL_POWERS:
            x = law.mean + side * law.deviation * 2.0**power
            if side * x >= side * end:
                return [*breaks, end]
            breaks.append(x)
            if (
                power > _BODY_POWER
                and law.density(np.array([x]))[0] * law.deviation * 8.0**power < _NEGLIGIBLE
            ):
                break
        return breaks

    def _fit_panels(self, trusts_cdf: bool) -> tuple[Array, Array]:
        """Halve panels until Gauss's rule agrees with one that also sees their ends."""
        law = self._distribution
        middle = law.quantile(_FIRST_BREAKS)
        ends = self._tail(-1, law.lower) + self._tail(1, law.upper)
        breaks = np.unique(np.append(ends, middle[np.isfinite(middle)]))
        inner = np.polynomial.Legendre.basis(_NODES).deriv().roots().real
        nodes = np.concatenate([[-1], inner, [1]])
        lobatto = 1 / ((_NODES + 1) * _NODES * np.polynomial.Legendre.basis(_NODES)(nodes) ** 2)
        nodes = np.append(self._nodes, (nodes + 1) / 2)
        found, slivers, left, right = [breaks], [], breaks[:-1], breaks[1:]
        while len(left) and sum(map(len, found)) < _MAX_PANELS:
            width, size = right - left, np.maximum(np.abs(left), np.abs(right))
            values = law.density(left[:, None] + width[:, None] * nodes)
            mass = width * (values[:, :_NODES] @ self._weights)
            error = np.abs(mass - width * (values[:, _NODES:] @ lobatto))
            # What rounding the panel's ends, and then each of its nodes, does to the mass.
            rounding = np.spacing(size) * (4 * values.min(axis=1) + _NODES * mass / law.deviation)
            negligible = _NEGLIGIBLE / (1 + ((left - law.mean) / law.deviation) ** 2)
            rough = ~(
                np.isfinite(error) & (error <= _PANEL_TOLERANCE * mass + rounding + negligible)
            )
            if trusts_cdf:
                rough |= (
                    np.abs(law.cdf(right) - law.cdf(left) - mass)
                    > _CDF_TOLERANCE + 2 * mass * np.spacing(size) / law.deviation
                )
            thin = width < np.maximum(_SLIVER_ROUNDINGS * np.spacing(size), _SLIVER * law.deviation)
            slivers.append(np.stack([left, right])[:, rough & thin])
            left, right = left[rough & ~thin], right[rough & ~thin]
            found.append(0.5 * (left + right))
            left, right = np.append(left, found[-1]), np.append(found[-1], right)
        return np.unique(np.concatenate(found)), np.hstack(slivers)

    def _integrate(self, standard_grid: Array) -> tuple[Array, Array, Array, Array]:
        law = self._distribution
        grid = law.mean + law.deviation * standard_grid
        edges = 0.5 * (grid[:-1] + grid[1:])
        breaks = np.union1d(self._breaks, np.clip(edges, self._breaks[0], self._breaks[-1]))
        panel_starts = self._breaks[np.searchsorted(self._breaks, breaks[:-1], side="right") - 1]
        smooth = ~np.isin(panel_starts, self._sliver_starts)
        left, width = breaks[:-1][smooth, None], np.diff(breaks)[smooth, None]
        x = (left + width * self._nodes).ravel()
        density = law.density(np.append(x, edges))
        masses = np.append((width * self._weights).ravel() * density[: len(x)], self._atom_masses)
        x = np.append(x, self._atoms)
        cell = np.searchsorted(edges, x)
        offset = (x - grid[cell]) / law.deviation
        mass, first, second = (
            np.bincount(cell, masses * offset**power, len(grid)).astype(np.float64)
            for power in range(3)
        )
        np.add.at(second, [0, -1], self._remote)
        at_edges = density[len(density) - len(edges) :]
        return mass, first, second, law.deviation * np.minimum(at_edges, _LARGEST_DENSITY)
