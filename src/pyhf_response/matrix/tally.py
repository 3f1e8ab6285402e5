"""Sums over simulated events, from which matrices are made. Tallies add."""

from dataclasses import dataclass
from typing import NamedTuple

from pyhf_response.base.arrays import Array


class Sums(NamedTuple):
    """Events, their weights and their squared weights."""

    entries: Array
    weights: Array
    squares: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def of_toy(self, toy: int) -> "Sums":
        return Sums(*(own[min(toy, len(own) - 1)] for own in self))

    def mean(self) -> "Sums":
        return Sums(*(own.mean(axis=0) for own in self))

    def columns(self, chosen: Array | slice) -> "Sums":
        return Sums(*(own[..., chosen] for own in self))


@dataclass(frozen=True, eq=False)
class Tally:
    """One process. An array whose toy axis has length 1 holds for all toys, or is their mean."""

    selected: Sums  # (toy, reco, truth)
    generated: Sums | None  # (toy, truth); None for a reco-space template

    def __add__(self, other: "Tally") -> "Tally":
        generated = self.generated and other.generated and self.generated.plus(other.generated)
        return Tally(self.selected.plus(other.selected), generated)

    def denominators(self) -> Sums:
        """The generated events; for a template, the mean over toys of its selected ones."""
        return self.generated or Sums(*(own.sum(axis=0)[None] for own in self.selected.mean()))
