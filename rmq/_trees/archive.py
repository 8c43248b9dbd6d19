"""Reading and writing .npz files, with no pickle and no trust in their headers."""

import contextlib
import errno
import math
import os
import re
import shutil
import stat
import sys
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmq._trees.step import require

_MAX_EXPANSION = 100  # of a file that somebody has compressed
_ACL = "system.posix_acl_access"

# The header that NumPy writes. Its own parser evaluates it as Python, which may warn.
_HEADER = re.compile(
    rb"\{'descr': '([<>|][fiU][1-9]\d{0,3})', 'fortran_order': (True|False), "
    rb"'shape': \(((?:\d{1,19}, ?){0,7}\d{0,19})\), \} *\n"
)
_MAGIC, _HEADER_START = b"\x93NUMPY\x01\x00", 10

# What zipfile and NumPy raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
)


def write(path: str, arrays: Mapping[str, Any]) -> None:
    """Replace the file at `path` whole, with its owner and permissions, or leave it as it was."""
    old, final = _replaceable(path), os.path.realpath(path)
    folder = os.path.dirname(final)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"path is in {folder!r}, which does not exist; create it first.")
    temporary = os.path.join(folder, f".rmq-{os.urandom(8).hex()}.tmp")
    mode = 0o600 if old else 0o666  # nobody else may read a replacement until it has its owner
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is None or _inherit(temporary, final, old):
            os.replace(temporary, final)
        else:  # another user's file stays theirs only if it is written in place
            shutil.copyfile(temporary, final)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def _replaceable(path: str) -> os.stat_result | None:
    """The status of the file at `path`, if there is one."""
    try:
        old = os.stat(path)
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"path {path!r} is a folder; name a file in it.")
    if not stat.S_ISREG(old.st_mode):
        raise OSError(f"path {path!r} is a pipe, a socket or a device; name a regular file.")
    if not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"path {path!r} is read-only; make it writable, or name another.")
    return old


def _inherit(new: str, path: str, old: os.stat_result) -> bool:
    """Whether `new` could be given the owner, the access list and the mode of `path`."""
    own = os.stat(new)
    if (own.st_uid, own.st_gid) != (old.st_uid, old.st_gid):
        try:
            os.chown(new, old.st_uid, old.st_gid)
        except OSError:
            return False
    _drop_acl(new)  # from the folder's default; copystat copies an ACL but never removes one
    shutil.copystat(path, new)
    os.utime(new)
    return True


def _drop_acl(path: str) -> None:
    if sys.platform == "linux":
        try:
            os.removexattr(path, _ACL)
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.ENOTSUP):
                raise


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
    require(data.startswith(_MAGIC), "an array has an unknown header")
    begin = _HEADER_START + int.from_bytes(data[len(_MAGIC) : _HEADER_START], "little")
    header = _HEADER.fullmatch(data, _HEADER_START, begin)
    if header is None:
        raise ValueError(f"{member.filename} is damaged, or holds something other than numbers")
    dtype, shape = np.dtype(header[1].decode()), [int(n) for n in re.findall(rb"\d+", header[3])]
    fits = math.prod(shape) * dtype.itemsize == len(data) - begin
    require(fits, f"{member.filename} is not the size that it claims")
    flat = np.frombuffer(data, dtype, offset=begin)
    if dtype.kind == "U":
        require(np.all(flat.view(dtype.str[0] + "u4") < 128), "a name is not ASCII")
    return flat.reshape(shape, order="F" if header[2] == b"True" else "C")
