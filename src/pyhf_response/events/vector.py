"""A file that holds one number for each bin."""

from pathlib import Path

import numpy as np

from pyhf_response.base.arrays import Array, as_numbers
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.npy import read_npy
from pyhf_response.events.dialect import is_filler, is_number, split
from pyhf_response.events.text import TextTable, blocks, open_text


def read_vector(path: Path, size: int) -> Array:
    """From a .npy file, or from text: one row, or one column that may have a heading."""
    if path.suffix == ".npy":
        values = as_numbers(read_npy(path), str(path)).astype(float).ravel()
    else:
        with located(str(path)):
            values = _from_text(path, size)
    if len(values) != size:
        raise ResponseError(
            f"{path} has {len(values)} values, but there are {size} bins. Give one for each."
        )
    return values


def _from_text(path: Path, size: int) -> Array:
    with open_text(path) as stream:
        lines = [line for line in next(blocks(stream), "").split("\n") if not is_filler(line)]
    fields = [split(line, delimiter) for line in lines[:1] for delimiter in ";, "]
    header = None
    if len(lines) == 1 and size > 1:
        header = tuple(str(k) for k in range(size))
    elif fields and any(is_number(own[0]) for own in fields):
        header = ("value",)
    table = TextTable(path, (), header, None)
    if header is None and len(table.names) != 1:
        raise ResponseError(f"there are {len(table.names)} columns. Give just the values.")
    parts = [np.column_stack(list(chunk.values())) for chunk in table.chunks(table.names, size)]
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
