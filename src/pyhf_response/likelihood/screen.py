"""A cheap look from one minimum of a sum over toys for signs of a better one.

Near the minimum every toy's likelihood is taken as a Gaussian with the toys' mean curvature. In
units of its width, toy t then peaks at `centre[t]` with the height `share[t] * exp(|centre|^2/2)`,
relative to the likelihood at the minimum. Bounds are ignored, which can only raise a peak.
"""

from typing import NamedTuple

import numpy as np

from pyhf_response.base.arrays import Array, chunks
from pyhf_response.likelihood.engine import ToyPulls
from pyhf_response.likelihood.linalg import apply, inverse_root, restrict
from pyhf_response.likelihood.newton import RIDGE, natural_units

_FEWEST_EFFECTIVE_TOYS = 5.0
_TRUSTED_DISTANCE = 5.0
_OWN_PEAK_DISTANCE = 1.5
_RIVAL_LOG_HEIGHT = -0.25
_MOST_CENTRES = 1024


class Verdict(NamedTuple):
    doubtful: Array  # (batch,): the Gaussian picture cannot be trusted
    rival_rows: Array  # rows with another peak that is nearly as high, or higher
    rival_starts: Array  # (rival, par)


def screen(x: Array, hessian: Array, toys: ToyPulls, lower: Array, upper: Array) -> Verdict:
    n_toys = toys.log_shares.shape[1]
    curvature = hessian + toys.spread
    free = lower < upper
    units = natural_units(curvature, x, lower, upper) * free
    scaled = restrict(curvature * units[:, :, None] * units[:, None, :], free, RIDGE)
    roots, definite = inverse_root(scaled)
    roots = roots * units[:, None, :]
    centres = -toys.pulls @ roots.transpose(0, 2, 1)
    squared = np.einsum("btp,btp->bt", centres, centres)

    # A better peak holds a toy at least 1 / n_toys high. Far toys get twice their estimated gain.
    hopeful = toys.log_shares + squared > -np.log(n_toys)
    doubtful = ~definite | ~np.isfinite(toys.log_shares + squared).all(axis=1)
    doubtful |= (hopeful & (squared > _TRUSTED_DISTANCE**2)).any(axis=1)
    doubtful |= np.exp(2 * toys.log_shares).sum(axis=1) > 1 / _FEWEST_EFFECTIVE_TOYS
    apart = hopeful & (squared > _OWN_PEAK_DISTANCE**2)
    counts = apart.sum(axis=1)
    doubtful |= counts > _MOST_CENTRES

    rows = np.flatnonzero(~doubtful & (counts > 0))
    rows = rows[np.argsort(counts[rows], kind="stable")]
    heights, peaks = np.empty(len(rows)), np.empty((len(rows), x.shape[1]))
    for part in chunks(len(rows), n_toys * int(counts[rows].max(initial=1)), 2**18):
        own = rows[part]
        heights[part], peaks[part] = _highest_centre(toys.log_shares[own], centres[own], apart[own])
    rival = heights > _RIVAL_LOG_HEIGHT
    rows = rows[rival]
    return Verdict(doubtful, rows, x[rows] + apply(roots[rows].transpose(0, 2, 1), peaks[rival]))


def _highest_centre(log_shares: Array, centres: Array, chosen: Array) -> tuple[Array, Array]:
    """Among the `chosen` toys' centres the one where the sum is highest, and its log there."""
    rows = np.arange(len(centres))[:, None]
    order = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    points = centres[rows, order]
    # Single precision halves the cost, and the answer only decides whether to fit again.
    exponents = points.astype(np.float32) @ centres.transpose(0, 2, 1).astype(np.float32)
    exponents += np.maximum(log_shares, -1e30).astype(np.float32)[:, None, :]
    np.exp(np.minimum(exponents, 80.0, out=exponents), out=exponents)
    sums = exponents @ np.ones(centres.shape[1], dtype=np.float32)
    heights = np.log(np.maximum(sums, 1e-30)) - 0.5 * np.einsum("bkp,bkp->bk", points, points)
    heights[~chosen[rows, order]] = -np.inf
    best = heights.argmax(axis=1)
    return heights[rows[:, 0], best], points[rows[:, 0], best]
