"""The search for the parameters that fit best."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmq import _checks
from rmq._induction.error_control import Tolerance
from rmq._types import Array
from rmq.finance._book import valuation_of
from rmq.finance._bumps import ONE_SIDED, jacobian
from rmq.finance._engine.legs import Legs
from rmq.finance._engine.valuation import Options, Valuation
from rmq.finance._misfit import PriceMisfit
from rmq.finance._parameters import Parameters

_NEAR_ZERO, _UNIT_AT_ZERO = 1e-3, 0.1  # a start this small says nothing of a parameter's scale
_NO_GRADIENT = 1e-14  # so that only a gradient of nothing stops the search
_RESIDUAL_SHARE = 0.03  # of the usual residual, to which the last pass needs its prices

_WORTH_A_WARNING = 0.05  # of the squared residuals; a smaller gain that the model refuses is let go
_NEAR = 0.01  # of a parameter; a refusal further off than this has not stalled the search


class Search:
    """SciPy's least squares, on variables that start at 1 and move in each parameter's own unit.

    Its first step is as long as the variables are large, so a start at 0 would never move.
    """

    def __init__(
        self,
        named: Parameters,
        legs: Legs,
        misfit: PriceMisfit,
        weights: Array,
        options: Options,
        report: Callable[[int], object] | None,
    ) -> None:
        self._named, self._legs, self._misfit, self._options = named, legs, misfit, options
        self._report, self.best = report, named.start
        self._units = np.where(np.abs(self.best) > _NEAR_ZERO, np.abs(self.best), _UNIT_AT_ZERO)
        self._was_refused = False
        self.obstacle: ValueError | None = None
        self._priced: dict[bytes, Valuation] = {}
        self._tolerance = misfit.rough_tolerance()
        # The optimiser's tolerances are absolute in the residuals, so those are made of order 1.
        first = misfit(self._valuation(self.best).values)[0]
        self._weights = weights / (float(np.linalg.norm(weights * first)) or 1.0)

    def _valuation(self, at: Array) -> Valuation:
        if at.tobytes() not in self._priced:
            setting = self._named.setting_at(at)
            found = valuation_of(
                setting, self._legs, self._tolerance, self._options._replace(mapper=map)
            )
            self._priced = {**dict(list(self._priced.items())[-1:]), at.tobytes(): found}
            if self._report:
                self._report(1)
        return self._priced[at.tobytes()]

    def enough(self, asked: Tolerance) -> Tolerance:
        """Errors that are small beside the residuals hardly move the fit."""
        valuation = self._valuation(self.best)
        residuals, slopes = self._misfit(valuation.values)
        usual = math.sqrt(np.mean(np.square(self._weights * residuals)))
        needed = _RESIDUAL_SHARE * usual / np.maximum(self._weights * slopes, _checks.TINY)
        return Tolerance(np.maximum(needed, asked.absolute(valuation.scales)), asked.rtol)

    def run(
        self, tolerance: Tolerance, limits: Array, gain: float, move: float, budget: int
    ) -> Any:
        """SciPy's result. `obstacle` is then what the model says to a better fit, if it refuses.

        Refused steps only get shorter, so the search stalls at the edge of the model's values. It
        then slides along that edge, with bounds that stand for it, and tries again without them.
        """
        if np.any(tolerance.atol != self._tolerance.atol):
            self._tolerance, self._priced = tolerance, {}
        fit, before = self._descend(limits, gain, move, budget), math.inf
        while True:
            wanted = self._linear_optimum(fit, limits) if self._was_refused else self.best
            self.obstacle = self._refusal(wanted)
            if not (self.obstacle and fit.success and fit.cost < (1 - gain) * before):
                return fit
            before, spent = fit.cost, fit.nfev
            spent += self._descend(self._edges(wanted, limits), gain, move, budget - spent).nfev
            fit = self._descend(limits, gain, move, budget - spent)
            fit.nfev += spent

    def _refusal(self, at: Array) -> ValueError | None:
        try:
            self._named.setting_at(at).dynamics()
        except ValueError as error:
            return error
        return None

    def _linear_optimum(self, fit: Any, limits: Array) -> Array:
        """Where a short step toward the best fit of the linearised prices goes, if that gains."""
        from scipy.optimize import lsq_linear

        step = lsq_linear(fit.jac, -fit.fun, tuple((limits - self.best) / self._units))
        if not step.cost < (1 - _WORTH_A_WARNING) * fit.cost:
            return self.best
        return np.asarray(self.best + self._units * step.x / max(np.abs(step.x).max() / _NEAR, 1))

    def _edges(self, wanted: Array, limits: Array) -> Array:
        """The limits, closed in on each parameter that the model stops on its way to `wanted`."""
        edges, moves = limits.copy(), wanted - self.best
        for k in np.flatnonzero(moves).tolist():
            if self._refusal(np.where(np.arange(len(moves)) == k, wanted, self.best)):
                edges[int(moves[k] > 0), k] = self.best[k]
        return np.where(edges[0] < edges[1], edges, limits)

    def _descend(self, limits: Array, gain: float, move: float, budget: int) -> Any:
        from scipy.optimize import least_squares  # slow to import

        origin = self.best

        def parameters(variables: Array) -> Array:
            return np.asarray((origin + self._units * (variables - 1)).clip(*limits))

        def residuals(variables: Array) -> Array:
            try:
                values = self._valuation(parameters(variables)).values
            except ValueError:  # the model refuses these values, so the step is shortened
                self._was_refused = True
                return np.full(self._legs.size, math.inf)
            return self._weights * self._misfit(values)[0]

        def slopes(variables: Array) -> Array:
            at = parameters(variables)
            valuation = self._valuation(at)
            factors = self._weights * self._misfit(valuation.values)[1]
            found = jacobian(valuation, self._named, at, self._options, ONE_SIDED)
            return np.asarray(factors[:, None] * found * self._units)

        lower, upper = 1 + (limits - origin) / self._units
        fit = least_squares(
            residuals,
            np.ones(len(origin)),
            slopes,
            (lower, upper),
            ftol=gain,
            xtol=move,
            gtol=_NO_GRADIENT,
            max_nfev=max(budget, 1),
        )
        self.best = parameters(fit.x)
        return fit
