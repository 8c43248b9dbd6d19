"""A model with its start and its discounting, as the chains read them."""

import dis
import functools
import inspect
from collections.abc import Callable
from types import CodeType

import numpy as np

from rmq import _checks
from rmq._dynamics.coefficients import Coefficients
from rmq._dynamics.discounting import Discounting
from rmq._dynamics.model import EulerModel
from rmq._types import Array, Coefficient

_INTROSPECTION = {"locals", "vars", "eval", "exec", "_getframe", "currentframe"}


class Dynamics:
    def __init__(self, model: EulerModel, x0: Array, rate: float | Coefficient) -> None:
        self.model, self.x0, self.discounting = Coefficients(model), x0, Discounting(rate)
        self.model.check_start(x0[None])
        self.ignores_time = (
            _ignores_time(model.drift)
            and _ignores_time(model.diffusion)
            and (not callable(rate) or _ignores_time(rate))
        )

    def probe(self, x: Array, t: float) -> Array:
        """Everything that may change with time, as one vector, with 0 where it is undefined."""
        parts = self.model.unchecked_drift(t, x), self.model.unchecked_diffusion(t, x)
        values = np.concatenate([*parts, self.discounting.rates(t, x, False)], axis=None)
        return np.where(np.abs(values) < _checks.LARGEST, values, 0.0)

    def scalar(self, t: float, x: Array, checked: bool = True) -> tuple[Array, Array]:
        """The drift and the squared diffusion of one factor."""
        if checked:
            return self.model.drift(t, x), np.square(self.model.diffusion(t, x))
        return self.model.unchecked_drift(t, x), np.square(self.model.unchecked_diffusion(t, x))

    def vector(self, t: float, x: Array, checked: bool = True) -> tuple[Array, Array]:
        """The drift and the covariance, with the states last."""
        model = self.model
        drift = (model.drift if checked else model.unchecked_drift)(t, x)
        sigma = (model.diffusion if checked else model.unchecked_diffusion)(t, x)
        loadings = np.ascontiguousarray(sigma.transpose(1, 2, 0))
        return drift.T, np.einsum("iqn,jqn->ijn", loadings, loadings)


def _ignores_time(function: Callable[..., object]) -> bool:
    """Whether the code provably never reads its first argument. If so, steps can be reused."""
    plain = function.__func__ if inspect.ismethod(function) else function
    return inspect.isfunction(plain) and _never_reads(plain.__code__, int(plain is not function))


@functools.lru_cache(maxsize=256)
def _never_reads(code: CodeType, position: int) -> bool:
    if code.co_argcount <= position or _INTROSPECTION.intersection(code.co_names):
        return False
    name = code.co_varnames[position]
    operands = [instruction.argval for instruction in dis.get_instructions(code)]
    named = {n for o in operands for n in (o if type(o) is tuple else (o,)) if type(n) is str}
    return name not in named and name not in code.co_cellvars
