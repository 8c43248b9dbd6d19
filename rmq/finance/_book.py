"""From a public function's arguments to a valuation."""

from collections.abc import Sequence

from rmq.finance._contracts import Contract
from rmq.finance._engine.claims import Legs
from rmq.finance._engine.many_factors import TreeValuation
from rmq.finance._engine.refinement import MeshValuation
from rmq.finance._engine.setting import Setting
from rmq.finance._engine.valuation import Map, Options, Tolerance, Valuation


def checked_map(workers: Map | None) -> Map:
    if workers is not None and not callable(workers):
        raise TypeError(f"workers must be a map-like callable such as pool.map, not {workers!r}.")
    return workers or map


def legs_of(book: Sequence[Contract], setting: Setting) -> Legs:
    return Legs(book, float(setting.x0.flat[0]))


def valuation_of(
    setting: Setting, legs: Legs, tolerance: Tolerance, options: Options | None = None
) -> Valuation:
    kind = TreeValuation if setting.needs_trees else MeshValuation
    return kind(setting, legs, tolerance, options or Options())
