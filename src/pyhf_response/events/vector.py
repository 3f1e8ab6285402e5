"""A file that holds one number for each bin."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_response.base.arrays import Array, as_numbers
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.npy import read_npy
from pyhf_response.events.dialect import is_filler, is_number, split
from pyhf_response.events.text import TextTable, blocks, open_text


def as_vector(given: Any, shape: tuple[int, ...], what: str) -> Array:
    """One value for each bin, from a flat array or from one in the `shape` of the binning."""
    values, size = as_numbers(given, what).astype(float), math.prod(shape)
    if values.size != size:
        raise ResponseError(
            f"{what} has {values.size} values, but there are {size} bins. Give one for each."
        )
    lengths = np.squeeze(values).shape
    if len(lengths) > 1 and lengths != tuple(length for length in shape if length > 1):
        raise ResponseError(
            f"{what} has the shape {values.shape}, but the bins have {shape}. Put its axes in the "
            "order of the binning's variables, or flatten it with the last one varying fastest."
        )
    return values.ravel()


def read_vector(path: Path, shape: tuple[int, ...]) -> Array:
    """From a .npy file, or from text: one row, or one column that may have a heading."""
    if path.suffix == ".npy":
        return as_vector(read_npy(path), shape, str(path))
    with located(str(path)):
        values = _from_text(path, math.prod(shape))
    return as_vector(values, shape, str(path))


def _from_text(path: Path, size: int) -> Array:
    with open_text(path) as stream:
        lines = [line for line in next(blocks(stream), "").split("\n") if not is_filler(line)]
    fields = [split(line, delimiter) for line in lines[:1] for delimiter in ";, "]
    header = None
    if len(lines) == 1 and size > 1:
        header = tuple(str(k) for k in range(size))
    elif fields and any(is_number(own[0]) for own in fields):
        if any(len(own) > 2 and all(map(is_number, own)) for own in fields):
            raise ResponseError("this is a grid of numbers. Give one value on each line.")
        header = ("value",)
    table = TextTable(path, (), header, None)
    if header is None and len(table.names) != 1:
        raise ResponseError(f"there are {len(table.names)} columns. Give just the values.")
    parts = [np.column_stack(list(chunk.values())) for chunk in table.chunks(table.names, size)]
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
