"""The part of the rates that needs no sum over toys."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.likelihood.cells import Expansion
from pyhf_response.likelihood.folding import Folding, ToyIndex

# Gaussian components are linear until they push a bin's rate below this share of its mean.
# From that floor f on the rate is f^2 / (2 f - linear): it meets the line with the same slope
# and stays positive. A hard wall would let one nearly empty bin restrict z for all the others.
FLOOR = 0.01


class Shift(NamedTuple):
    """The gaussian components of one folding."""

    parameters: Array
    bins: slice
    cells: slice
    matrices: Array  # (component, reco, cell)

    def folded(self, cells: Array) -> Array:
        """(batch, component, reco)"""
        flat: Array = cells[:, self.cells] @ self.matrices.reshape(-1, self.matrices.shape[2]).T
        return flat.reshape(len(cells), *self.matrices.shape[:2])


class RateExpansion(NamedTuple):
    """Rates around a point.

    `pull_back` maps a derivative by the rates (batch, reco) to one by the cells, and to the part
    of the Hessian that comes from the rates' own curvature at fixed cell Jacobian.
    """

    rates: Array  # (batch, reco)
    jacobian: Array  # (batch or 1, reco, par)
    pull_back: Callable[[Array], tuple[Array, Array | float]]


class CommonRates:
    """Ordinary samples, single matrices, and toy sets under the gaussian treatment."""

    def __init__(
        self,
        n_bins: int,
        cell_bins: Array,
        foldings: Sequence[Folding],
        toy_sets: Mapping[str, ToyIndex],
    ) -> None:
        """`cell_bins` is the reco bin of each cell of an ordinary sample, and -1 for the rest."""
        self.matrix = (cell_bins == np.arange(n_bins)[:, None]).astype(float)  # (reco, cell)
        self.loadings = {
            name: toys.components.loadings(toys.weights, len(toys.components.parameters))
            for name, toys in toy_sets.items()
            if toys.components is not None
        }
        self.shifts = []
        for folding in foldings:
            toys = toy_sets[folding.toy_set]
            mean = np.tensordot(toys.weights, folding.matrices, 1)
            self.matrix[folding.bins, folding.cells] = mean
            if toys.components is not None and toys.components.parameters.size:
                matrices = np.tensordot(self.loadings[toys.name].T, folding.matrices, 1)
                self.shifts.append(
                    Shift(toys.components.parameters, folding.bins, folding.cells, matrices)
                )
        self.reaches: Array = self.matrix.any(axis=1)

    def _linear(self, x: Array, cells: Array) -> tuple[Array, Array, list[Array]]:
        """The mean rates, the rates with the components added, and the folded components."""
        mean = cells @ self.matrix.T
        folded = [shift.folded(cells) for shift in self.shifts]
        linear = mean.copy() if folded else mean
        for shift, own in zip(self.shifts, folded, strict=True):
            linear[:, shift.bins] += (x[:, None, shift.parameters] @ own)[:, 0]
        return mean, linear, folded

    @staticmethod
    def _softening(mean: Array, linear: Array) -> tuple[Array, Array]:
        """Where the rate is below the floor, and there its size as a share of the floor."""
        floor = FLOOR * mean
        low = (linear < floor) & (floor > 0)
        return low, np.where(low, floor / np.where(low, 2 * floor - linear, 1.0), 1.0)

    def floored(self, x: Array, cells: Array) -> Array:
        """Which rates (batch, reco) have left the linear form."""
        return self._softening(*self._linear(x, cells)[:2])[0]

    def rates(self, x: Array, cells: Array) -> Array:
        """(batch, reco)"""
        mean, linear, _ = self._linear(x, cells)
        if not self.shifts:
            return mean
        low, share = self._softening(mean, linear)
        return np.where(low, FLOOR * mean * share, linear)

    def expand(self, x: Array, cells: Expansion) -> RateExpansion:
        mean, linear, folded = self._linear(x, cells.values)
        by_mean = self.matrix @ cells.jacobian
        if not self.shifts:
            return RateExpansion(mean, by_mean, lambda slope: (slope @ self.matrix, 0.0))

        by_linear = np.broadcast_to(by_mean, (len(x), *by_mean.shape[1:])).copy()
        for shift, own in zip(self.shifts, folded, strict=True):
            varied = np.tensordot(x[:, shift.parameters], shift.matrices, 1)
            by_linear[:, shift.bins] += varied @ cells.jacobian[:, shift.cells]
            by_linear[:, shift.bins, shift.parameters] += own.transpose(0, 2, 1)
        low, share = self._softening(mean, linear)
        on_linear, on_mean = share**2, 2 * FLOOR * share * (1 - share)
        floor = np.where(low, FLOOR * mean, 1.0)

        def pull_back(slope: Array) -> tuple[Array, Array]:
            through_linear = slope * on_linear
            by_cell = (through_linear + slope * on_mean) @ self.matrix
            hessian = np.zeros((len(x), x.shape[1], x.shape[1]))
            for shift in self.shifts:
                pulled = (through_linear[:, shift.bins] @ shift.matrices).transpose(1, 0, 2)
                by_cell[:, shift.cells] += (x[:, None, shift.parameters] @ pulled)[:, 0]
                hessian[:, shift.parameters] += pulled @ cells.jacobian[:, shift.cells]
            hessian += hessian.transpose(0, 2, 1)
            if low.any():
                direction = by_linear - (FLOOR * linear / floor)[:, :, None] * by_mean
                bend = low * slope * 2 * share**3 / floor
                hessian += (bend[:, :, None] * direction).transpose(0, 2, 1) @ direction
            return by_cell, hessian

        if not low.any():
            return RateExpansion(linear, by_linear, pull_back)
        jacobian = on_linear[:, :, None] * by_linear + on_mean[:, :, None] * by_mean
        return RateExpansion(np.where(low, floor * share, linear), jacobian, pull_back)
