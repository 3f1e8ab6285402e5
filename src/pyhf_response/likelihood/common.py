"""The part of the rates that is common to all toys."""

from collections.abc import Mapping, Sequence

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.likelihood.cells import Expansion
from pyhf_response.likelihood.folding import Folding, ToyIndex


class CommonRates:
    """Ordinary samples, and folded ones whose toy set needs no sum over toys."""

    def __init__(
        self,
        n_bins: int,
        cell_bins: Array,
        foldings: Sequence[Folding],
        toy_sets: Mapping[str, ToyIndex],
    ) -> None:
        """`cell_bins` is the reco bin of each cell of an ordinary sample, and -1 for the rest."""
        self.matrix = (cell_bins == np.arange(n_bins)[:, None]).astype(float)  # (reco, cell)
        for folding in foldings:
            weights = toy_sets[folding.toy_set].weights
            self.matrix[folding.bins, folding.cells] = np.tensordot(weights, folding.matrices, 1)
        self.reaches: Array = self.matrix.any(axis=1)

    def rates(self, x: Array, cells: Array) -> Array:
        """(batch, reco)"""
        rates: Array = cells @ self.matrix.T
        return rates

    def jacobian(self, x: Array, cells: Expansion) -> Array:
        """(batch or 1, reco, par)"""
        jacobian: Array = self.matrix @ cells.jacobian
        return jacobian

    def pull_back(self, x: Array, slope: Array) -> Array:
        """A derivative by the rates (batch, reco) as one by the cells (batch, cell)."""
        by_cell: Array = slope @ self.matrix
        return by_cell
