"""Cells given by a Python function, differentiated numerically."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pyhf_response.base.arrays import Array

_RELATIVE_STEP = 1e-4


@dataclass(frozen=True)
class CellFunction:
    """Adds `function(x[parameters])` to `cells`. It is never called outside its bounds."""

    function: Callable[[Array], Array]
    parameters: Array
    cells: Array
    lower: Array
    upper: Array

    def values(self, x: Array) -> Array:
        """(batch, own cell)"""
        points, inverse = self._distinct(x)
        return np.array([self.function(point) for point in points])[inverse]

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """(batch, own cell, own par) and (batch, own cell, own par, own par)"""
        points, inverse = self._distinct(x)
        first, second = zip(*(self._differentiate(point) for point in points), strict=True)
        return np.array(first)[inverse], np.array(second)[inverse]

    def _distinct(self, x: Array) -> tuple[Array, Array]:
        # Rows often share a point: the start of a batch, or parameters held fixed.
        points, inverse = np.unique(x[:, self.parameters], axis=0, return_inverse=True)
        return points, inverse.reshape(-1)

    def _differentiate(self, point: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        typical = np.where(np.isfinite(width), 1e-2 * width, 1.0)
        step = np.minimum(_RELATIVE_STEP * np.maximum(np.abs(point), typical), width / 4)
        centre = np.clip(point, self.lower + step, self.upper - step)
        shifts = np.diag(step)

        def at(shift: Array | float) -> Array:
            return self.function(np.clip(centre + shift, self.lower, self.upper))

        middle = at(0.0)
        first = np.zeros((len(middle), len(point)))
        second = np.zeros((len(middle), len(point), len(point)))
        bends = {}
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
