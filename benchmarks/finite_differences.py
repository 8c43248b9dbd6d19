"""Grids for the hand-tuned C beside this file, which needs GCC or Clang."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FLAGS = ["-O3", "-march=native", "-fno-trapping-math", "-fPIC", "-shared", "-w"]


@functools.cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), Path(folder, "peer.so")
        subprocess.run(["cc", *FLAGS, source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def call(name, *arguments):
    def converted(value):
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_long(value)

    getattr(library(), name)(*map(converted, arguments))


def spots(spot, deviation, reach, nodes):
    """Crowded around the spot, which is the middle one."""
    return spot * np.exp(
        deviation * np.sinh(np.arcsinh(reach) / nodes * np.arange(-nodes, nodes + 1, 2))
    )


def one_factor(model, x0, strikes, maturity, steps, nodes, is_american, is_steady):
    deviation = model.diffusion(maturity / 2, np.array([x0]))[0] / x0 * maturity**0.5
    reach = max(5.5, 1 + np.abs(np.log(strikes[[0, -1]] / x0)).max() / deviation)
    x, dt = spots(x0, deviation, reach, nodes), maturity / steps**2 * np.arange(1, 2 * steps, 2)
    times = [0.0] if is_steady else (maturity - dt.cumsum() + dt / 2).tolist()
    fields = np.array([(model.drift(t, x), model.diffusion(t, x) ** 2) for t in times])
    terms, out = (is_steady, model.rate, is_american, len(strikes), strikes), np.empty(len(strikes))
    call("one_factor", len(x), x, steps, dt, fields, *terms, nodes // 2, out)
    return out


def heston(model, x0, strikes, maturity, steps, nodes, is_american, is_steady):
    usual = model.mean + (x0[1] - model.mean) * max(1 - model.kappa * maturity / 2, 0)
    deviation = (usual * maturity) ** 0.5
    reach = max(14, 1 + np.abs(np.log(strikes[[0, -1]] / x0[0])).max() / deviation)
    highest = 1 + 2.5 * model.xi * (min(maturity, 1 / model.kappa) / usual) ** 0.5
    start, top = np.arcsinh([(x0[1] / usual) ** 0.5, highest])
    below = max(round(6 * start / top), 1) * nodes // 16
    x = spots(x0[0], deviation, reach, nodes)
    y = usual * np.sinh(np.arange(0, top + start / below, start / below)) ** 2
    states = np.column_stack([np.tile(x, len(y)), y.repeat(len(x))])
    drift = model.drift(0.0, states)
    (first, second) = model.diffusion(0.0, states).transpose(1, 2, 0)
    products = [
        np.einsum("qn,qn->n", *pair) for pair in ((first, first), (second, second), (first, second))
    ]
    fields = np.array([drift[:, 0], products[0], drift[:, 1], *products[1:]])
    dt, out = maturity / steps**2 * np.arange(1, 2 * steps, 2), np.empty(len(strikes))
    terms = model.rate, is_american, len(strikes), strikes, below * len(x) + nodes // 2, out
    call("two_factors", len(x), x, len(y), y, steps, dt, fields, *terms)
    return out


def puts(model, x0, strikes, maturities, is_american, is_steady, steps, nodes, extrapolates):
    """Each strike at each maturity. `nodes` is a multiple of 32."""
    solve = heston if np.ndim(x0) else one_factor

    def level(*grid):
        return np.concatenate(
            [solve(model, x0, strikes, t, *grid, is_american, is_steady) for t in maturities]
        )

    fine = level(steps, nodes)
    return (4 * fine - level(steps // 2, nodes // 2)) / 3 if extrapolates else fine
