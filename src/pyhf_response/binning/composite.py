"""Binnings made of others."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_response.base import limits
from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError
from pyhf_response.binning.core import Binning, Extents, union


class Nested(Binning):
    """Some bins of `parent` are divided further. Their parts take their place in the numbering."""

    def __init__(self, parent: Binning, children: Mapping[int, Binning]) -> None:
        self.parent, self.children = parent, dict(sorted(children.items()))
        sizes = np.ones(parent.size, dtype=np.intp)
        for position, child in self.children.items():
            if not 0 <= position < parent.size:
                raise ResponseError(
                    f"a binning is nested in bin {position}, but the bins are 0 to "
                    f"{parent.size - 1}."
                )
            sizes[position] = child.size
        self.size = int(sizes.sum())
        limits.check_bins(self.size)
        self.starts = np.cumsum(sizes) - sizes
        self.variables = union(
            parent.variables, *(child.variables for child in self.children.values())
        )

    def index(self, events: Mapping[str, Any]) -> Array:
        outer = self.parent.index(events)
        index = np.append(self.starts, -1)[outer]
        for position, child in self.children.items():
            rows = np.flatnonzero(outer == position)
            if rows.size:
                inner = child.index(
                    {name: np.asarray(events[name])[rows] for name in child.variables}
                )
                index[rows] = np.where(inner < 0, -1, self.starts[position] + inner)
        return np.asarray(index)

    def _extents(self) -> Extents:
        owners = np.searchsorted(self.starts, np.arange(self.size), "right") - 1
        extents = self.parent.extents.over(self.parent.variables, self.variables)[owners]
        for position, child in self.children.items():
            own = slice(self.starts[position], self.starts[position] + child.size)
            inner = extents[own].meet(child.extents.over(child.variables, self.variables))
            extents.limits[own], extents.closed[own] = inner.limits, inner.closed
        return extents

    def to_dict(self) -> dict[str, Any]:
        plain = self.parent.to_dict()
        nested = {str(position): child.to_dict() for position, child in self.children.items()}
        return ({"product": [plain]} if "nested" in plain else plain) | {"nested": nested}


class Product(Binning):
    """Every combination of the factors' bins; the last factor varies fastest."""

    def __init__(self, factors: Sequence[Binning]) -> None:
        self.factors = tuple(factors)
        self.variables = union(*(factor.variables for factor in factors))
        self.size = math.prod(factor.size for factor in factors)
        limits.check_bins(self.size)

    def index(self, events: Mapping[str, Any]) -> Array:
        index = self.factors[0].index(events)
        for factor in self.factors[1:]:
            own = factor.index(events)
            index = np.where((index < 0) | (own < 0), -1, index * factor.size + own)
        return index

    def _extents(self) -> Extents:
        positions = np.unravel_index(np.arange(self.size), [factor.size for factor in self.factors])
        parts = [
            factor.extents.over(factor.variables, self.variables)[own]
            for factor, own in zip(self.factors, positions, strict=True)
        ]
        for part in parts[1:]:
            parts[0] = parts[0].meet(part)
        return parts[0]

    def to_dict(self) -> dict[str, Any]:
        return {"product": [factor.to_dict() for factor in self.factors]}
