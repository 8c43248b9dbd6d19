"""Validation of the settings that quantizers share."""

from collections.abc import Sequence

import numpy as np

from rmq import _checks
from rmq._types import Indices, Seed


def check_settings(
    method: str, rng: Seed, samples: int | None, tolerance: float | None, max_iterations: int | None
) -> None:
    _checks.choice("method", method, ("auto", "newton", "lloyd", "clvq"))
    if rng is not None:
        _checks.generator(rng)
    if samples is not None:
        _checks.integer("samples", samples, 1, _checks.MAX_ENTRIES // 4)
    if tolerance is not None:
        _checks.positive("tolerance", tolerance)
    if max_iterations is not None:
        _checks.integer("max_iterations", max_iterations, 1, 10**9)


def checked_sizes(name: str, sizes: object) -> int | tuple[int, ...]:
    if isinstance(sizes, np.ndarray) and sizes.size <= _checks.MAX_STEPS:
        sizes = sizes.tolist()
    if isinstance(sizes, str) or not isinstance(sizes, Sequence):
        return _checks.integer(name, sizes, 1, _checks.MAX_SIZE)
    _checks.integer(f"The length of {name}", len(sizes), 1, _checks.MAX_STEPS)
    return tuple(_checks.integer(name, size, 1, _checks.MAX_SIZE) for size in sizes)


def size_per_step(sizes: int | Sequence[int] | Indices, steps: int) -> list[int]:
    if isinstance(sizes, int):
        return [sizes] * steps
    if len(sizes) != steps:
        raise ValueError(f"size has {len(sizes)} entries for {steps} steps; give one per step.")
    return list(sizes)
