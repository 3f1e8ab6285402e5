"""NumPy files from strangers: the header is checked before anything is allocated or run."""

import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pyhf_response.base import limits
from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.files import reading

_DAMAGE = (
    ValueError,
    EOFError,
    TypeError,
    OverflowError,
    SyntaxError,
    RuntimeError,  # zipfile's word for an encrypted member or an unknown compression
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    with reading(path), located(str(path)), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except ResponseError:
            raise
        except _DAMAGE as error:
            raise ResponseError(
                f"truncated, damaged or not a NumPy file ({error}). Copy or write it again."
            ) from None


def _check_header(stream: IO[bytes], size: int) -> int:
    """The number of bytes that the array takes."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ResponseError(
            "holds Python objects, and reading those needs pickle, which can run code. "
            "Save plain numeric arrays."
        )
    n_bytes = math.prod(shape) * dtype.itemsize
    limits.check_bytes(n_bytes, f"an array of shape {shape}")
    if n_bytes > size - stream.tell() or min(shape, default=0) < 0:
        raise ValueError(f"{size:,} bytes cannot hold an array of shape {shape}")
    stream.seek(0)
    return n_bytes


def is_npz(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        return stream.read(2) == b"PK"


def read_npy(path: Path) -> Array:
    """The array in a .npy file, mapped into memory."""
    with _opening(path):
        with path.open("rb") as stream:
            if not _check_header(stream, path.stat().st_size):
                return npy.read_array(stream, allow_pickle=False)
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def npz_names(path: Path) -> list[str]:
    with _opening(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_npz(path: Path, names: Collection[str]) -> dict[str, Array]:
    """Those of the named arrays that the .npz file holds."""
    arrays, total = {}, 0
    with _opening(path), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in names:
                with located(f"array {name!r}"), archive.open(member) as stream:
                    total += _check_header(stream, member.file_size)
                    limits.check_bytes(total, "the arrays together")
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays
