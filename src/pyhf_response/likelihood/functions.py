"""Cells given by a Python function, differentiated numerically where it has no gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from pyhf_response.base.arrays import Array

_RELATIVE_STEP = 1e-4
_MOST_REMEMBERED_VALUES = 2**23


@dataclass(frozen=True)
class CellFunction:
    """Adds `function(x[parameters])` to `cells`. It is never called outside its bounds."""

    function: Callable[[Array], Array]
    parameters: Array
    cells: Array
    lower: Array
    upper: Array
    typical: Array  # the size below which a step no longer shrinks with its parameter
    gradient: Callable[[Array], Array] | None = None  # gives (own cell, own par)
    starts: int = 0  # points at which the global fit looks for other minima
    # Fits come back to the same points: starts, and parameters that are held fixed.
    _known: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return CellFunction, tuple(vars(self).values())[:-1]

    def values(self, x: Array) -> Array:
        """(batch, own cell)"""
        points, inverse = self._distinct(x)
        return np.array([self.function(point) for point in points])[inverse]

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """(batch, own cell, own par) and (batch, own cell, own par, own par)"""
        points, inverse = self._distinct(x)
        if len(self._known) * len(self.cells) * len(self.parameters) ** 2 > _MOST_REMEMBERED_VALUES:
            self._known.clear()
        found = []
        for point in points:
            pair = self._known.get(point.tobytes()) or self._differentiate(point)
            self._known[point.tobytes()] = pair
            found.append(pair)
        first, second = zip(*found, strict=True)
        return np.array(first)[inverse], np.array(second)[inverse]

    def _distinct(self, x: Array) -> tuple[Array, Array]:
        own = np.clip(x[:, self.parameters], self.lower, self.upper)
        if len(own) == 1:
            return own, np.zeros(1, dtype=np.intp)
        points, inverse = np.unique(own, axis=0, return_inverse=True)
        return points, inverse.reshape(-1)

    def _differentiate(self, point: Array) -> tuple[Array, Array]:
        step = _RELATIVE_STEP * np.maximum(np.abs(point), self.typical)
        step = np.minimum(step, (self.upper - self.lower) / 4)
        centre = np.clip(point, self.lower + step, self.upper - step)
        shifts = np.diag(step)

        def at(shift: Array | float, function: Callable[[Array], Array] = self.function) -> Array:
            return function(np.clip(centre + shift, self.lower, self.upper))

        first = np.zeros((len(self.cells), len(point)))
        second = np.zeros((len(self.cells), len(point), len(point)))
        if self.gradient is not None:
            for p in np.flatnonzero(step):
                change = at(shifts[p], self.gradient) - at(-shifts[p], self.gradient)
                second[:, p] = change / (2 * step[p])
            return self.gradient(point), (second + second.transpose(0, 2, 1)) / 2
        middle, bends = at(0.0), {}
        for p in np.flatnonzero(step):
            above, below = at(shifts[p]), at(-shifts[p])
            bends[p] = above + below - 2 * middle
            first[:, p] = (above - below) / (2 * step[p])
            second[:, p, p] = bends[p] / step[p] ** 2
        for p, q in combinations(bends, 2):
            both = shifts[p] + shifts[q]
            mixed = at(both) + at(-both) - 2 * middle - bends[p] - bends[q]
            second[:, p, q] = second[:, q, p] = mixed / (2 * step[p] * step[q])
        return first + second @ (point - centre), second
