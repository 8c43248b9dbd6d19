"""Validation of a model's parameters."""

import dataclasses
import math
from typing import Any

from rmq import _checks
from rmq._dynamics.curve import Curve
from rmq._dynamics.model import EulerModel
from rmq._types import Array


class Parametric(EulerModel):
    """A dataclass model, whose fields that `parameter` made are checked and kept as floats."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value, is_yield = getattr(self, field.name), "takes_curve" in field.metadata
            if is_yield and callable(value) and not isinstance(value, Curve):
                raise TypeError(
                    f"{field.name} must be a number or an rmq.finance.Curve, not {value!r}."
                )
            if "bounds" in field.metadata and not (is_yield and isinstance(value, Curve)):
                value = _checks.number(field.name, value, *field.metadata["bounds"])
                object.__setattr__(self, field.name, value)


def parameter(least: float = -math.inf, most: float = math.inf, **default: float) -> Any:
    """A real field with its range, which calibration and sensitivities also keep to."""
    return dataclasses.field(metadata={"bounds": (least, most)}, **default)  # type: ignore[call-overload]


def yield_parameter(**default: float) -> Any:
    """A rate or a dividend yield: any number, or a `Curve`."""
    metadata = {"bounds": (-math.inf, math.inf), "takes_curve": True}
    return dataclasses.field(metadata=metadata, **default)  # type: ignore[call-overload]


def noise_scale() -> Any:
    """A field whose sign does not matter, and which calibration therefore leaves alone."""
    return dataclasses.field(metadata={"bounds": (-math.inf, math.inf), "keeps_sign": True})


def as_tuples(array: Array) -> Any:
    """An array as nested tuples, so that a model stays immutable, comparable and hashable."""
    return tuple(map(as_tuples, array)) if array.ndim else float(array)
