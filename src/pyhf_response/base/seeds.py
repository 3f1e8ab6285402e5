"""Seeds."""

import secrets
from typing import TypeAlias

import numpy as np

from pyhf_response.base.errors import ResponseError

Seed: TypeAlias = int | np.random.Generator | None

_BITS = 53  # what every JSON reader keeps


def as_integer(seed: Seed) -> int:
    """A seed that a result can record. None gives a fresh one."""
    if seed is None:
        return secrets.randbits(_BITS)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**_BITS))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ResponseError(f"the seed is {seed!r}. Give a whole number from 0, or a Generator.")
    return int(seed)


def stream(seed: int, *key: int) -> np.random.Generator:
    """Independent random numbers for each key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
