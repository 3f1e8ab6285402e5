"""Choosing the components of the gaussian treatment, and measuring what they leave out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.likelihood.engine import Likelihood
from pyhf_response.likelihood.folding import Components, Folding

# The variance left out must stay below this share of the Poisson variance in every reco bin.
LEFT_OUT = 0.01


class Reference(NamedTuple):
    """A prediction at which the toys are compared."""

    cells: Array
    freedom: Array  # how far each cell can move on its own
    rates: Array  # the Poisson variance of each reco bin


def reference_at(likelihood: Likelihood, point: Array, free_cells: Array) -> Reference:
    """`free_cells` marks those whose share of their sample no constraint holds."""
    cells = likelihood.cells.expand(point[None])
    constraints = likelihood.constraints
    widths = np.where(constraints.is_poisson, constraints.scales**-0.5, constraints.scales)
    held = np.linalg.norm(cells.jacobian[0][:, constraints.parameters] * widths, axis=1)
    freedom = np.where(free_cells, np.abs(cells.values[0]), held)
    return Reference(cells.values[0], freedom, likelihood.mean_rates(point[None])[0])


def _own(likelihood: Likelihood, name: str) -> Iterator[Folding]:
    return (folding for folding in likelihood.foldings if folding.toy_set == name)


def analyse(likelihood: Likelihood, name: str, reference: Reference) -> Components:
    """A toy set's features, with no component kept yet.

    Samples stand side by side and are not added, so the basis also holds at other ratios
    between them. A cell that is empty at the reference gets a small size for the same reason.
    """
    errors = np.sqrt(np.maximum(reference.rates, 1e-9 * max(reference.rates.max(), 1e-100)))
    sums, details = [], []
    for folding in _own(likelihood, name):
        cells, scale = reference.cells[folding.cells], 1 / errors[folding.bins]
        sums.append(folding.matrices @ cells * scale)
        if len(cells) > 1:
            sizes = np.maximum(reference.freedom[folding.cells], 1e-3 * np.abs(cells).mean())
            sizes = sizes if sizes.any() else np.full(len(cells), 1e-3)
            details.append((folding.matrices * scale[:, None] * sizes).reshape(len(sums[0]), -1))
    detail = np.concatenate([sums[0][:, :0], *details], axis=1)
    if detail.shape[1] > len(detail):
        detail = np.transpose(
            np.linalg.qr(detail.T, mode="r")
        )  # the same products between toys, fewer columns
    return Components(np.concatenate(sums, axis=1), detail, np.zeros(0, dtype=np.intp))


def toy_rates(likelihood: Likelihood, name: str, cells: Array) -> Array:
    """What the samples of one toy set add to the reco bins, (toy, reco)."""
    rates = np.zeros((len(likelihood.toy_sets[name].weights), likelihood.n_bins))
    for folding in _own(likelihood, name):
        rates[:, folding.bins] += folding.matrices @ cells[folding.cells]
    return rates


def left_out(
    likelihood: Likelihood, name: str, loadings: Array, references: Sequence[Reference]
) -> Array:
    """The variance left out over the Poisson variance, (0 to all components kept, reco).

    It is the largest over the references, and over two ways to add the cells: coherently, as
    they stand, and in quadrature, as they can move.
    """
    weights = likelihood.toy_sets[name].weights

    def remaining(values: Array) -> Array:
        variance = np.tensordot(weights, (values - np.tensordot(weights, values, 1)) ** 2, 1)
        kept = np.cumsum(np.tensordot(loadings.T, values, 1) ** 2, axis=0)
        return np.asarray(np.maximum(np.concatenate([variance[None], variance - kept]), 0.0))

    by_cell = [(one, remaining(one.matrices)) for one in _own(likelihood, name)]
    worst = np.zeros((loadings.shape[1] + 1, likelihood.n_bins))
    for reference in references:
        apart = np.zeros_like(worst)
        for folding, variance in by_cell:
            apart[:, folding.bins] += variance @ reference.freedom[folding.cells] ** 2
        together = remaining(toy_rates(likelihood, name, reference.cells))
        poisson = np.where(reference.rates > 0, reference.rates, np.inf)
        worst = np.maximum(worst, np.maximum(apart, together) / poisson)
    return worst
