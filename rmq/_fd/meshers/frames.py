"""The coordinates that a mesh is laid out in."""

from __future__ import annotations

from typing import NamedTuple

from rmq._dynamics.fields import Dynamics, as_fields
from rmq._induction.grid import Ends, Grid, Placement, ProductGrid
from rmq._types import Array


class Shear(NamedTuple):
    """Derivatives of the second coordinate w in the factors x and y, at the start."""

    x: float = 0.0
    xx: float = 0.0
    xy: float = 0.0


class Frame:
    """The model's own coordinates. Other frames give the coefficients in theirs.

    In every frame the start is at `dynamics.start`. `moves` says, by factor, whether the states
    that the nodes stand for change with the time.
    """

    shear = Shear()

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.boundary = dynamics, dynamics.model.boundary
        self.moves = [False] * len(dynamics.start)

    def fields(self, t: float, points: Array) -> Array:
        return self.dynamics.fields(t, points)

    def sample(self, t: float, points: Array) -> tuple[Array, Array]:
        return self.dynamics.sample(t, points)

    def start_fields(self, t: float) -> Array:
        """The fields that theta is taken from."""
        return self.dynamics.fields(t, self.dynamics.x0[None])

    def grid(
        self, t: float, lines: list[Array], ends: list[Ends], placement: Placement
    ) -> ProductGrid:
        return ProductGrid(lines, ends, placement)

    def states(self, t: float, lines: list[Array]) -> Array:
        grid: Grid = self.grid(t, lines, [], Placement.NONE)
        return grid.states


class ChangedFrame(Frame):
    """A frame whose coefficients follow from the model's by Ito's formula."""

    def to_states(self, t: float, points: Array) -> Array:
        raise NotImplementedError

    def changed(
        self, t: float, points: Array, drift: Array, loadings: Array
    ) -> tuple[Array, Array]:
        """From the model's drift and diffusion at the points' states, those of the coordinates."""
        raise NotImplementedError

    def fields(self, t: float, points: Array) -> Array:
        states, model = self.to_states(t, points), self.dynamics.model
        changed = self.changed(t, points, model.drift(t, states), model.diffusion(t, states))
        return as_fields(*changed, self.dynamics.discounting.rates(t, states))

    def sample(self, t: float, points: Array) -> tuple[Array, Array]:
        return self.changed(t, points, *self.dynamics.sample(t, self.to_states(t, points)))
