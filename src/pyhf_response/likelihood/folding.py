"""How cells reach the reco bins: the description that the likelihood is assembled from."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from pyhf_response.base.arrays import Array

Treatment = Literal["marginal", "profile", "gaussian"]
TREATMENTS: tuple[str, ...] = get_args(Treatment)


@dataclass(frozen=True)
class Components:
    """The principal components of a toy set, for the gaussian treatment.

    `sums` holds each sample's folded rates and `details` those of its single cells, both in
    units of the Poisson error. `parameters` are the indices of the z that are kept.
    """

    sums: Array  # (toy, feature)
    details: Array  # (toy, feature)
    parameters: Array

    def loadings(self, weights: Array, count: int | None = None) -> Array:
        """L (toy, component) with E[k] = sum over t of L[t, k] * R[t]; all of them by default.

        Components beyond the rank of the toys are zero. Each is signed so that a positive z
        raises the rate that it moves most.
        """
        features = np.concatenate([self.sums, self.details], axis=1)
        roots = np.sqrt(weights)[:, None]
        left, sizes, right = np.linalg.svd(roots * (features - weights @ features), False)
        rank = int((sizes > 1e-10 * np.linalg.norm(roots * features)).sum())
        effects = right[:rank] * np.where(np.arange(right.shape[1]) < self.sums.shape[1], 1, 1e-6)
        largest = np.abs(effects) > (1 - 1e-6) * np.abs(effects).max(axis=1, keepdims=True)
        signs = np.sign(effects[np.arange(rank), largest.argmax(axis=1)])
        loadings = roots * left[:, :rank] * signs
        loadings -= weights[:, None] * loadings.sum(axis=0)
        count = rank if count is None else count
        padded: Array = np.pad(loadings[:, :count], ((0, 0), (0, max(0, count - rank))))
        return padded


@dataclass(frozen=True)
class ToyIndex:
    """One toy set's index, shared by every sample whose response modifier has this name."""

    name: str
    weights: Array  # (toy,), adding up to 1
    treatment: Treatment
    components: Components | None = None
    draws: int = 1  # this many toys in a row are statistical draws of one detector

    @property
    def used(self) -> Array:
        """The toys that have weight."""
        return np.flatnonzero(self.weights)

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood runs over this index; a single toy is a plain matrix."""
        return self.treatment != "gaussian" and len(self.used) > 1


@dataclass(frozen=True)
class Folding:
    """One sample in one channel: `rate[toy, bins] += matrices[toy] @ cell values[cells]`."""

    toy_set: str
    bins: slice
    cells: slice
    matrices: Array  # (toy, reco, cell)
