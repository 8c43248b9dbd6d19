"""Seeded damage to saved trees. `make stress` tries 10,000 cases."""

import sys
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np

from rmq import QuantizationTree
from support.saved_trees import DATA

FILES = sorted(DATA.glob("*.npz"))
EXTREMES = [
    0,
    -1,
    1,
    2,
    0.5,
    1e-320,
    1e-200,
    1e30,
    -1e99,
    1e240,
    1e308,
    np.inf,
    np.nan,
    2**31,
    2**62,
]


def damaged_bytes(rng, original, span=None):
    data = bytearray(original)
    at, length = rng.integers(span or len(data)), rng.integers(1, 9)
    match rng.integers(5):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + length]
        case 2:
            data[at] ^= 1 << int(rng.integers(8))
        case 3:
            data[at : at + length] = b"9" * length
        case _:
            data[at : at + length] = rng.bytes(length)
    return bytes(data)


def damaged_array(rng, array):
    match rng.integers(7):
        case 0:
            return np.resize(array, rng.integers(0, 2 * array.size + 2))
        case 1:
            return array[..., None]
        case 2 if array.dtype.kind != "U":
            return array.astype(rng.choice(["f4", "i1", ">f8", "i8", "u8", "c16", "?"]))
        case 3 if array.ndim:
            return rng.permutation(array)
    changed = array.copy()
    if array.size:
        changed.flat[rng.integers(array.size)] = np.array(rng.choice(EXTREMES)).astype(array.dtype)
    return changed


def write_damaged(seed, path):
    """Damage the archive, or else one member or array under a checksum that still holds."""
    rng = np.random.default_rng(seed)
    source = FILES[rng.integers(len(FILES))]
    match rng.integers(4):
        case 0:
            path.write_bytes(damaged_bytes(rng, source.read_bytes()))
        case 1:
            with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
                victim = rng.choice(old.namelist())
                for name in old.namelist():
                    data = old.read(name)
                    new.writestr(name, damaged_bytes(rng, data, 80) if name == victim else data)
        case _:
            with np.load(source) as stored, np.errstate(all="ignore"):
                arrays = dict(stored)
                for name in rng.choice(list(arrays), rng.integers(1, 3)):
                    arrays[name] = damaged_array(rng, arrays[name])
            if rng.random() < 0.05:
                del arrays[name]
            np.savez(path, **arrays)


def check_case(seed, folder):
    """Whether the file loaded. Either it gives a valid tree, or the error names it."""
    path = Path(folder, "damaged.npz")
    write_damaged(seed, path)
    tracemalloc.start()
    try:
        tree, refusal = QuantizationTree.load(path), None
    except ValueError as error:
        refusal = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5e7
    if refusal is not None:
        assert refusal.startswith("Cannot load")
        return False
    for k in range(len(tree.times) - 1):
        matrix = tree.transition(k)
        assert np.all(matrix >= 0)
        assert np.abs(matrix.sum(axis=1) - 1).max() < 1e-6
        assert np.abs(tree.weights[k] @ matrix - tree.weights[k + 1]).max() < 1e-5
    assert np.isfinite(tree.sample_paths(5, rng=0)).all()
    return True


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    with tempfile.TemporaryDirectory() as scratch:
        loaded = sum(check_case(seed, scratch) for seed in range(count))
    print(f"Of {count} damaged files, {loaded} gave a valid tree and the rest a clear error")
