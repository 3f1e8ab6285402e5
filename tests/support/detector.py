"""A detector with 30 reco bins and 10 sources of systematic error, in closed form."""

import numpy as np
from scipy.special import ndtr

from support import specs

TRUTH = np.linspace(-3, 3, 40)
EDGES = np.array([-np.inf, *np.linspace(-2.8, 2.8, 29), np.inf])
SHAPE = np.exp(-(TRUTH**2) / (2 * 1.5**2))


def matrices(n_toys, seed):
    """Resolution, offset, scale, overall efficiency, and six shapes of the efficiency."""
    sources = np.random.default_rng(seed).standard_normal((10, n_toys, 1, 1))
    width = 0.3 * np.exp(0.1 * sources[0])
    centre = TRUTH * (1 + 0.03 * sources[1]) + 0.05 * sources[2]
    waves = sum(own * np.cos(k * np.pi * (TRUTH + 3) / 6) for k, own in enumerate(sources[4:], 1))
    efficiency = 0.6 * np.exp(0.04 * sources[3] + 0.06 * waves)
    return efficiency * np.diff(ndtr((EDGES[:, None] - centre) / width), axis=1)


def workspace(events, n_toys, seed=1):
    """The counts are what the nominal detector expects, to the nearest event."""
    toys = matrices(n_toys, seed)
    truth = SHAPE * events / (0.6 * SHAPE.sum())
    modifier = specs.response() | {"data": {"matrices": toys}}
    signal = specs.sample("signal", truth, specs.normfactor(), modifier)
    return specs.workspace({"sr": (np.round(toys.mean(axis=0) @ truth), signal)})
