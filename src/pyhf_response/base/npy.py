"""NumPy files from strangers: the header is checked before anything is allocated or run."""

import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from pyhf_response.base import limits
from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.files import PathLike, reading, replacing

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
def opening(path: Path) -> Iterator[None]:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except ResponseError:
            raise
        except _DAMAGE as error:
            raise ResponseError(
                f"truncated, damaged or not a NumPy file ({error}). Copy or write it again."
            ) from None


def read_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Shape, Fortran order and type of the array in a stream of `size` bytes."""
    old = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ResponseError(
            "holds Python objects, and reading those needs pickle, which can run code. "
            "Save plain numeric arrays."
        )
    if math.prod(shape) * dtype.itemsize > size - stream.tell() or min(shape, default=0) < 0:
        raise ValueError(f"{size:,} bytes cannot hold an array of shape {shape}")
    return shape, fortran, dtype


def _check_header(stream: IO[bytes], size: int) -> int:
    """The number of bytes that the array takes."""
    shape, _, dtype = read_header(stream, size)
    n_bytes = math.prod(shape) * max(dtype.itemsize, 1)
    limits.check_bytes(n_bytes, f"an array of shape {shape}")
    stream.seek(0)
    return n_bytes


def read_rows(stream: IO[bytes], size: int, rows: int) -> tuple[int, Iterator[Array]]:
    """The length of an array, and its rows in blocks, without holding or mapping all of it."""
    shape, fortran, dtype = read_header(stream, size)
    width = math.prod(shape[1:])
    if not (shape and width * dtype.itemsize):
        raise ResponseError(f"an array of shape {shape} has no rows of numbers.")

    def blocks() -> Iterator[Array]:
        whole = None
        if fortran and width > 1:
            stream.seek(0)
            _check_header(stream, size)
            whole = npy.read_array(stream, allow_pickle=False)
        for first in range(0, shape[0], rows):
            count = min(rows, shape[0] - first)
            limits.check_bytes(count * width * dtype.itemsize, f"{count} rows of shape {shape[1:]}")
            if whole is not None:
                yield whole[first : first + count]
            else:
                raw = stream.read(count * width * dtype.itemsize)
                yield np.frombuffer(raw, dtype).reshape(count, *shape[1:])

    return shape[0], blocks()


def is_npz(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        return stream.read(2) == b"PK"


def read_npy(path: Path) -> Array:
    """The array in a .npy file, mapped into memory."""
    with located(str(path)), opening(path):
        with path.open("rb") as stream:
            if not _check_header(stream, path.stat().st_size):
                return npy.read_array(stream, allow_pickle=False)
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def npz_names(path: Path) -> list[str]:
    with opening(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_npz(path: Path, names: Collection[str]) -> dict[str, Array]:
    """Those of the named arrays that the .npz file holds."""
    arrays, total = {}, 0
    with located(str(path)), opening(path), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in names:
                with located(f"array {name!r}"), archive.open(member) as stream:
                    total += _check_header(stream, member.file_size)
                    limits.check_bytes(total, "the arrays together")
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays


def write_npz(path: PathLike, arrays: Mapping[str, Array]) -> None:
    """Before NumPy 2, `savez` leaves its archive open on a full disk, and prints a traceback."""
    with (
        replacing(path) as scratch,
        scratch.open("wb") as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, array, allow_pickle=False)
