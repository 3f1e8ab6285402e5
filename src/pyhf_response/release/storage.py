"""A release's arrays on disk, as .npy files or as text."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_response.base import limits
from pyhf_response.base.arrays import Array, chunks
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.npy import read_npy

MANIFEST, WORKSPACE, GUIDE = "manifest.json", "workspace.json", "README.txt"
# The manifest holds no paths: each array is in the file of its name, so none can lie outside.
AXES = {
    "matrices": ("toy", "reco", "column"),
    "weights": ("toy",),
    "columns": ("column",),
    "truth_entries": ("truth",),
    "templates": ("truth", "sample"),
    "counts": ("reco",),
    "tallies": ("quantity", "row", "column"),
}
SUFFIXES = {"npy": ".npy", "text": ".csv"}
FILES = (
    MANIFEST,
    WORKSPACE,
    GUIDE,
    *(name + suffix for name in AXES for suffix in SUFFIXES.values()),
)

GUIDE_TEXT = """\
A release of detector response matrices, in the text form of pyhf-response (format 1).

The expected count in reco bin i, for toy t and a prediction mu of events in each truth bin, is

    rate[t, i] = sum over c of matrices[t, i, c] * mu[columns[c]]

and the likelihood is

    sum over t of weights[t] * product over i of Poisson(counts[i]; rate[t, i]).

Each .csv file is one array, with a header line. Its first columns count the leading axes from 0.
The other columns run along the last axis, or hold the one value of an array with one axis.
Numbers are written so that they read back as the same 64-bit floats.

    matrices.csv       toy, reco bin, stored column
    weights.csv        the weight of each toy
    columns.csv        the truth bin of each stored column; all other truth bins are unsimulated
    truth_entries.csv  simulated events in each truth bin; a prediction should stay below them
    templates.csv      truth bin, sample: the predictions that the manifest lists under "samples"
    counts.csv         observed events in each reco bin
    tallies.csv        quantity (events, weights, squared weights), row (reco bins, then the
                       generated events), stored column; the mean over toys

manifest.json lists the regions (blocks of reco bins) and the processes (blocks of truth bins) in
order, each with its binning. On a grid of edges the last variable varies fastest, and a bin holds
its lower edge unless "include_upper" is set. A nested binning takes the place of the bin that it
divides. A process without a binning is a single column. Each "sha256" there is the digest of an
array's values as little-endian 64-bit floats in C order.
"""


def _blocks(array: Array) -> Iterator[Array]:
    for part in chunks(len(array), math.prod(array.shape[1:]), 2**20):
        yield np.ascontiguousarray(array[part], dtype="<f8") + 0.0  # turns -0 into 0


def digest(array: Array) -> str:
    """Of the values, so that it is the same in both forms and survives a change of line ends."""
    running = hashlib.sha256()
    for block in _blocks(array):
        running.update(block.data)
    return running.hexdigest()


def _headings(name: str, shape: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """Of the columns that count, and of those that hold values."""
    axes = AXES[name]
    if len(axes) == 1:
        return [axes[0]], ["value"]
    return list(axes[:-1]), [f"{axes[-1]}_{k}" for k in range(shape[-1])]


def write_array(folder: Path, name: str, array: Array, form: str) -> dict[str, Any]:
    """Returns the array's entry in the manifest."""
    with (folder / (name + SUFFIXES[form])).open("wb") as stream:
        if form == "npy":
            header = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
            np.lib.format.write_array_header_1_0(stream, header)
            stream.writelines(block.data for block in _blocks(array))
        else:
            counting, valued = _headings(name, array.shape)
            stream.write(",".join(counting + valued).encode() + b"\n")
            positions = np.ndindex(array.shape[: len(counting)])
            for block in _blocks(array):
                for row in block.reshape(-1, len(valued)).tolist():
                    stream.write(",".join(map(repr, [*next(positions), *row])).encode() + b"\n")
    return {"shape": list(array.shape), "sha256": digest(array)}


def _read_text(path: Path, name: str, shape: tuple[int, ...]) -> Array:
    from pyhf_response.events.text import TextTable  # loads pyarrow, which a fit does not need

    counting, valued = _headings(name, shape)
    table = TextTable(path, counting + valued, None, None)
    names = [table.find(heading) for heading in counting + valued]
    rows, filled = np.full((*shape[: len(counting)], len(valued)), np.nan), 0
    for chunk in table.chunks(names, 0):
        block = np.column_stack(list(chunk.values()))
        index = block[:, : len(counting)]
        if not ((index >= 0) & (index < shape[: len(counting)]) & (index == np.round(index))).all():
            raise ResponseError(f"a row's {' or '.join(counting)} is not within the shape {shape}.")
        rows[tuple(index.astype(np.intp).T)] = block[:, len(counting) :]
        filled += len(block)
    if filled != rows.size // len(valued):
        raise ResponseError(
            f"there are {filled} rows, not {rows.size // len(valued)}. Copy it again."
        )
    return rows.reshape(shape)


def read_array(folder: Path, name: str, entry: Mapping[str, Any], form: str) -> Array:
    path, shape = folder / (name + SUFFIXES[form]), tuple(map(int, entry["shape"]))
    limits.check_bytes(8 * math.prod(shape), f"{path}, of shape {shape},")
    if form == "npy":
        array = read_npy(path)
    else:
        with located(str(path)):
            # Each value takes two characters at least, so a small file cannot claim a large array.
            if path.is_file() and path.stat().st_size < 2 * math.prod(shape):
                raise ResponseError(f"too short for an array of shape {shape}. Copy it again.")
            array = _read_text(path, name, shape)
    if array.shape != shape or array.dtype.kind != "f" or digest(array) != entry["sha256"]:
        raise ResponseError(
            f"{path} does not have the shape and digest that the manifest gives: it was changed or "
            "damaged. Get the release again."
        )
    return array
