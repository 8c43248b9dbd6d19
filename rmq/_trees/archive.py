"""Reading and writing .npz files, with no pickle and no trust in their headers."""

import contextlib
import io
import math
import os
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmq._trees.step import require

_MAX_EXPANSION = 100  # of a file that somebody has compressed

# What zipfile and NumPy's header parser raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
)


def write(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Replace the file at `path` whole, or leave it as it was."""
    final = os.path.realpath(path)
    folder = os.path.dirname(final)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"path is in {folder!r}, which does not exist; create it first.")
    temporary = os.path.join(folder, f".rmq-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(final).st_mode & 0o777)
        os.replace(temporary, final)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def read(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """Raises ValueError if the file exists but is not an archive of plain arrays."""
    require(os.path.isfile(path) or not os.path.exists(path), "it is not a regular file")
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                require(
                    sum(member.file_size for member in members) <= _MAX_EXPANSION * size
                    and all(member.compress_size <= size for member in members),
                    "it claims to hold far more than its size",
                )
                return {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}
        except _DAMAGE as error:
            raise ValueError(f"it is truncated, damaged or not an .npz file ({error})") from error


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    known = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    require(known, "its compression is unknown")
    with archive.open(member) as entry:
        data = entry.read(member.file_size)
    stream = io.BytesIO(data)
    require(np.lib.format.read_magic(stream) == (1, 0), "an array has an unknown header")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the header is parsed as Python, which may warn
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    require(dtype.kind in "fiU", f"{member.filename} holds something other than numbers")
    fits = math.prod(shape) * dtype.itemsize == len(data) - stream.tell()
    require(fits, f"{member.filename} is not the size that it claims")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    if dtype.kind == "U":
        require(np.all(flat.view(dtype.str[0] + "u4") < 128), "a name is not ASCII")
    return flat.reshape(shape, order="F" if fortran_order else "C")
