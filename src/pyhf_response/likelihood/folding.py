"""How cells reach the reco bins: the description that the likelihood is assembled from."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from pyhf_response.base.arrays import Array

Treatment = Literal["marginal", "profile"]
TREATMENTS: tuple[str, ...] = get_args(Treatment)


@dataclass(frozen=True)
class ToyIndex:
    """One toy set's index, shared by every sample whose response modifier has this name."""

    name: str
    weights: Array  # (toy,), adding up to 1
    treatment: Treatment

    @property
    def used(self) -> Array:
        """The toys that have weight."""
        return np.flatnonzero(self.weights)

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood runs over this index; a single toy is a plain matrix."""
        return len(self.used) > 1


@dataclass(frozen=True)
class Folding:
    """One sample in one channel: `rate[toy, bins] += matrices[toy] @ cell values[cells]`."""

    toy_set: str
    bins: slice
    cells: slice
    matrices: Array  # (toy, reco, cell)
