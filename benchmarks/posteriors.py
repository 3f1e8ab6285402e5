"""Effective samples per second, the choice of sampler, and a large unfolding."""

import importlib.util
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import compare, reference, remu, seconds, show
from iminuit import Minuit
from scipy.special import ndtr
from support import specs

import pyhf_response
from pyhf_response.infer.bayes import samplers
from pyhf_response.infer.bayes.priors import Prior
from pyhf_response.infer.bayes.target import Target
from pyhf_response.infer.setup import Setup


def rate(draw):
    """Of the worst parameter, warm-up included. `draw` gives (chain, step, parameter)."""
    start = time.perf_counter()
    chains = draw()
    return samplers.effective_size(chains).min() / (time.perf_counter() - start)


def against_remu():
    path = reference() / "remu/05/modelB.json"
    data, model = specs.loaded(path)
    pyhf_response.sample(data, model, steps=20, warmup=20)  # loads the libraries
    start = time.perf_counter()
    result = pyhf_response.sample(data, model, seed=1)
    ours = min(own.ess for own in result.parameters.values()) / (time.perf_counter() - start)
    with tempfile.TemporaryDirectory() as folder:
        taken = remu("posterior", path, Path(folder) / "chain.npy")
        theirs = samplers.effective_size(np.load(Path(folder) / "chain.npy")).min() / taken
    show(
        "effective samples a second on 05/modelB",
        f"{ours:.0f} against ReMU's {theirs:.0f}",
        ours / theirs,
        ">=",
        3,
    )


def many_bins(n_truth, n_toys):
    """A sample with a free factor for each truth bin, smeared into 1.2 reco bins for each."""
    rng, truth = np.random.default_rng(1), np.arange(n_truth) + 0.5
    sources = rng.standard_normal((3, n_toys, 1, 1))
    edges = np.linspace(0, n_truth, n_truth * 6 // 5 + 1)[:, None]
    smearing = np.diff(
        ndtr((edges - truth - 0.02 * sources[0]) / (0.4 + 0.02 * sources[1])), axis=1
    )
    toys = smearing * (0.7 + 0.005 * sources[2])
    modifiers = (
        {"name": "g", "type": "shapefactor", "data": None},
        specs.response() | {"data": {"matrices": toys}},
    )
    counts = rng.poisson(toys[0] @ (200 + 50 * np.sin(truth / 7)))
    return specs.loaded(
        specs.workspace(
            {"sr": (counts, specs.sample("signal", np.full(n_truth, 200), *modifiers))}, poi=""
        )
    )


def nutpie_chains(target, size):
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    def density(u):
        slope, cost = target.slope_and_cost(u)
        return -cost, -slope

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda u: {"u": u.copy()},
        [np.dtype(float)],
        [(size,)],
        ["u"],
    )
    return (
        sample(model, draws=1000, tune=300, chains=4, cores=1, seed=1, progress_bar=False)
        .posterior["u"]
        .to_numpy()
    )


def choice_of_sampler(size=50):
    setup, rng = Setup.of(*many_bins(size, 100)), np.random.default_rng(1)
    best = setup.best().x
    target = Target(setup, Prior(setup, None), best[0])

    def chains(run, count, warmup, steps):
        return run(
            target, samplers.starting_points(target, best, count, rng), warmup, steps, rng
        ).positions

    rates = {
        "Mici": rate(lambda: chains(samplers.run_nuts, 4, 300, 1000)),
        "emcee": rate(lambda: chains(samplers.run_emcee, 4 * size, 300, 1000)),
    }
    if importlib.util.find_spec("nutpie"):
        rates["nutpie"] = rate(lambda: nutpie_chains(target, size))
    print(
        f"effective samples a second with {size} parameters:",
        ", ".join(f"{name} {own:.0f}" for name, own in rates.items()),
    )


def large_unfolding():
    data, model = many_bins(100, 500)
    ours = seconds(lambda: pyhf_response.unfold(data, model), 2)
    minuit = Minuit(lambda x: -2 * model.logpdf(x, data)[0], model.config.suggested_init())
    minuit.limits = model.config.suggested_bounds()
    theirs = seconds(minuit.migrad, 1)
    best = pyhf_response.fit(data, model).twice_nll
    print(f"Migrad ends {minuit.fval - best:.1e} above the engine, after {minuit.nfcn} calls")
    compare("unfolding 100 bins with 500 toys, against iminuit on logpdf", ours, theirs, 50, "s")


def main():
    against_remu()
    choice_of_sampler()
    large_unfolding()
