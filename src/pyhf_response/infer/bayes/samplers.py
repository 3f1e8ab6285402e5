"""Chains from emcee, or from Mici's NUTS, and their diagnostics from ArviZ."""

import logging
from typing import Any, Literal, NamedTuple

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError
from pyhf_response.base.extras import need
from pyhf_response.base.parallel import progress_bar
from pyhf_response.infer.bayes.target import Target

Sampler = Literal["emcee", "nuts"]


class Chains(NamedTuple):
    positions: Array  # (chain, step, coordinate)
    divergences: int


def starting_points(target: Target, optima: Array, count: int, rng: np.random.Generator) -> Array:
    """Scattered around each optimum, and drawn in where the posterior is zero."""
    centres = target.coordinates(optima)[np.arange(count) % len(optima)]
    offsets = rng.standard_normal(centres.shape)
    for _ in range(40):
        bad = ~np.isfinite(target.log_density(centres + offsets))
        if not bad.any():
            return np.asarray(centres + offsets)
        offsets[bad] = rng.standard_normal(offsets[bad].shape) * 0.7 * offsets[bad].std()
    raise ResponseError(
        "the posterior is zero around the best fit. Check the priors and the bounds."
    )


def run_emcee(
    target: Target, starts: Array, warmup: int, steps: int, rng: np.random.Generator
) -> Chains:
    emcee = need("emcee", "bayes")
    # Differential evolution mixes faster than the default stretch; its long step jumps modes.
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(*starts.shape, target.log_density, moves=moves, vectorize=True)
    legacy = np.random.RandomState(rng.integers(2**32))
    state = emcee.State(starts, random_state=legacy.get_state())
    with progress_bar(warmup + steps, "steps") as bar:
        for _ in sampler.sample(state, iterations=warmup + steps, skip_initial_state_check=True):
            bar.update()
    return Chains(sampler.get_chain(discard=warmup).transpose(1, 0, 2), 0)


def run_nuts(
    target: Target, starts: Array, warmup: int, steps: int, rng: np.random.Generator
) -> Chains:
    mici = need("mici", "bayes")
    system = mici.systems.EuclideanMetricSystem(
        lambda u: -float(target.log_density(u[None])[0]), grad_neg_log_dens=target.slope_and_cost
    )
    sampler = mici.samplers.DynamicMultinomialHMC(
        system, mici.integrators.LeapfrogIntegrator(system), rng, max_tree_depth=8
    )
    adapters = [
        mici.adapters.DualAveragingStepSizeAdapter(0.85),
        mici.adapters.OnlineVarianceMetricAdapter(),
    ]
    logging.getLogger("mici").setLevel(logging.CRITICAL)
    with progress_bar(len(starts) * (warmup + steps), "steps") as bar:

        def trace(state: Any) -> dict[str, Array]:
            bar.update()
            return {"u": state.pos}

        _, traces, statistics = sampler.sample_chains(
            warmup,
            steps,
            list(starts),
            adapters=adapters,
            trace_funcs=[trace],
            trace_warm_up=True,
            display_progress=False,
        )
    positions = np.array(traces["u"])[:, warmup:]
    if np.isnan(positions).any():  # Mici catches Ctrl-C, and returns what it has
        raise KeyboardInterrupt
    return Chains(positions, int(np.array(statistics["diverging"])[:, warmup:].sum()))


def r_hat(values: Array) -> Array:
    """Rank-normalised and split, of values (chain, step, ...)."""
    return np.asarray(
        need("arviz_stats.base", "bayes").array_stats.rhat(values, chain_axis=0, draw_axis=1)
    )


def effective_size(values: Array, method: str = "bulk") -> Array:
    statistics = need("arviz_stats.base", "bayes").array_stats
    return np.asarray(statistics.ess(values, chain_axis=0, draw_axis=1, method=method))
