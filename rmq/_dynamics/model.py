"""What a user subclasses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from numpy.typing import ArrayLike

from rmq import _checks
from rmq._types import Array


@dataclass(frozen=True)
class Boundary:
    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.number("level", self.level))


class Absorbing(Boundary):
    """A lower boundary at `level`. A factor that reaches it stays there."""


class Reflecting(Boundary):
    """A lower boundary at `level`. A path that reaches it is turned back."""


class EulerModel(ABC):
    """The diffusion dX = b(t, X) dt + sigma(t, X) dW.

    Define `drift` and `diffusion`; there is no need to call ``super().__init__``. Both get
    the time as a float and many states at once. With a scalar ``x0``, ``x`` has shape
    ``(N,)``. With ``x0`` of shape ``(d,)``, it has shape ``(N, d)``.

    Two more methods are optional in one dimension. ``drift_derivatives(t, x)`` and
    ``diffusion_derivatives(t, x)`` return the first and second derivatives in ``x``, which
    are otherwise taken numerically. A subclass that overrides a coefficient does not inherit
    its derivatives.

    Attributes
    ----------
    boundary : Absorbing, Reflecting or None
        A lower boundary; with several factors, of the first. The default is none.
    """

    boundary: Absorbing | Reflecting | None = None

    @abstractmethod
    def drift(self, t: float, x: Array) -> ArrayLike:
        """Return b(t, x), with the shape of `x` or as a scalar."""

    @abstractmethod
    def diffusion(self, t: float, x: Array) -> ArrayLike:
        """Return sigma(t, x).

        In one dimension it has the shape of `x` or is a scalar, and may be zero or negative.
        For q Brownian motions in d dimensions it is ``(N, d, q)`` or a constant ``(d, q)``.
        """

    def _check_start(self, states: Array) -> None:  # noqa: B027
        """Refuse first states for which the model means nothing."""
