"""The paper's mock experiment: the detector smears x, and its efficiency rises with y."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from pyhf_response.base.arrays import Array

# The mean and the covariance of (x, y).
MODELS: dict[str, Any] = {
    "A": ([0.1, 0.2], [[1, 0], [0, 1]]),
    "B": ([0.0, 0.0], [[1, 0.5], [0.5, 1]]),
}
_PEAK_EFFICIENCY = 0.9
# How well the resolution, the peak efficiency, and the place where it rises are known.
_ERRORS = (0.1, 0.03, 0.1)


def simulate(model: str, count: int, rng: np.random.Generator) -> dict[str, Array]:
    mean, covariance = MODELS[model]
    x, y = rng.multivariate_normal(mean, covariance, count).T
    seen = rng.random(count) < _PEAK_EFFICIENCY * ndtr(y)
    return {"true_x": x, "true_y": y, "reco_x": x + rng.standard_normal(count), "seen": seen}


def toy_detectors(count: int, rng: np.random.Generator) -> Array:
    """(toy, parameter)"""
    return rng.normal((1.0, _PEAK_EFFICIENCY, 0.0), _ERRORS, (count, 3))


def with_toys(events: dict[str, Array], detectors: Array) -> dict[str, Array]:
    """The events with a vector of reco x and one of weights, each with a value for every toy."""
    x, y = events["true_x"][:, None], events["true_y"][:, None]
    resolution, peak, threshold = detectors.T
    varied = {
        "toy_reco_x": x + resolution * (events["reco_x"][:, None] - x),
        "toy_weight": peak * ndtr(y - threshold) / (_PEAK_EFFICIENCY * ndtr(y)),
    }
    return events | {name: values.astype(np.float32) for name, values in varied.items()}
