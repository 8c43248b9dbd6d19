"""A setting's parameters, by name."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmq import _checks
from rmq._types import Array
from rmq.finance._engine.setting import Setting

_MAX_PARAMETERS = 10_000


class Parameters:
    """Named numbers and arrays of a setting, as one flat vector."""

    def __init__(self, setting: Setting, names: str | Iterable[str]) -> None:
        if not isinstance(names, Iterable):
            raise TypeError(f"parameters must be a list of names, not {names!r}.")
        self._setting = setting
        self.names = [names] if isinstance(names, str) else list(names)
        self._paths = [_path(setting, name) for name in self.names]
        if not self.names or len(set(self._paths)) < len(self.names):
            raise ValueError("parameters must name at least one field, and none twice.")
        values = [
            _checks.finite_array(f"The parameter {name!r}", _follow(setting, path))
            for name, path in zip(self.names, self._paths, strict=True)
        ]
        self._shapes = [value.shape for value in values]
        self.start = np.concatenate(values, axis=None)
        _checks.integer("The number of values in parameters", len(self.start), 1, _MAX_PARAMETERS)

    def split(self, flat: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut the last axis into one array per name, of that parameter's shape."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        parts = zip(np.split(flat, ends, axis=-1), self._shapes, strict=True)
        return [part.reshape((*flat.shape[:-1], *shape)) for part, shape in parts]

    def setting_at(self, flat: Array) -> Setting:
        """Raises whatever the model does if it refuses the values."""
        changes = dict(zip(self._paths, self.split(flat), strict=True))
        setting: Setting = _changed(self._setting, changes)
        return setting

    def declared_bounds(self) -> Array:
        """The lower and upper bounds that built-in models state for their fields."""
        bounds = []
        for path, shape in zip(self._paths, self._shapes, strict=True):
            owner = _follow(self._setting, path[:-1])
            field = getattr(owner, "__dataclass_fields__", {}).get(path[-1])
            declared = field.metadata.get("bounds") if field else None
            if field and field.metadata.get("keeps_sign") and _follow(self._setting, path) >= 0:
                declared = (0, math.inf)
            bounds += [declared or (-math.inf, math.inf)] * math.prod(shape)
        return np.array(bounds, dtype=np.float64).T


def _arguments(owner: object) -> list[str]:
    """The arguments from which an object can be made again."""
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    signature = _checks.parameters_of(type(owner))
    if dataclasses.is_dataclass(owner) and any(p.kind in variadic for p in signature.values()):
        return [field.name for field in dataclasses.fields(owner) if field.init]
    return [name for name, parameter in signature.items() if parameter.kind not in variadic]


def _path(setting: Setting, name: str) -> tuple[str, ...]:
    if name in [f"x0[{k}]" for k in range(1, setting.x0.size)]:
        return ("x0", name[3:-1])
    path: tuple[str, ...] = ("model",)
    for part in str(name).split("."):
        owner = _follow(setting, path)
        known = (
            _arguments(owner)
            if hasattr(owner, "__dict__") or dataclasses.is_dataclass(owner)
            else []
        )
        if name == "rate" and name not in known and setting.rate is not None:
            path = ("rate",)
            break
        if missing := [argument for argument in known if not hasattr(owner, argument)]:
            raise TypeError(
                f"{type(owner).__name__} does not keep its argument {missing[0]!r}, so it cannot "
                "be made again with other parameters. Write it as a dataclass."
            )
        if part not in known:
            raise ValueError(
                f"parameters names {name!r}, but the fields of {type(owner).__name__} are {known}. "
                "A parameter must be a dataclass field, or an argument kept under its own name."
            )
        path += (part,)
    # A holder of just one parameter, such as a surface, stands for it.
    fields = getattr(_follow(setting, path), "__dataclass_fields__", {})
    tables = [key for key, field in fields.items() if "bounds" in field.metadata]
    return (*path, *tables) if len(tables) == 1 else path


def _follow(owner: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        owner = owner[int(name)] if name.isdigit() else getattr(owner, name)
    return owner


def _changed(owner: Any, changes: dict[tuple[str, ...], Array]) -> Any:
    """Make an object again through its constructor, so that whatever it derives is renewed."""
    if () in changes:
        return changes[()].copy() if changes[()].ndim else float(changes[()])
    if isinstance(owner, np.ndarray):
        return np.array([changes.get((str(k),), value) for k, value in enumerate(owner)])
    arguments = {name: getattr(owner, name) for name in _arguments(owner)}
    for name in {path[0] for path in changes}:
        inner = {path[1:]: value for path, value in changes.items() if path[0] == name}
        arguments[name] = _changed(arguments[name], inner)
    new = type(owner)(**arguments)
    for name, value in getattr(owner, "__dict__", {}).items():  # such as a boundary set later
        if not isinstance(getattr(type(owner), name, None), functools.cached_property):
            vars(new).setdefault(name, value)
    return new
