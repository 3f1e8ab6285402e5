"""`compare` and `rebin`, against ReMU and on 5,000 truth bins."""

from functools import partial

import numpy as np
from harness import compare, reference, remu, seconds, show

import pyhf_response


def reference_release(truth, model):
    folder = reference() / "remu"
    process = {
        "truth": folder / f"01/{truth}-truth-binning.yml",
        "selected": str(folder / f"00/model{model}_data.txt"),
        "generated": str(folder / f"00/model{model}_truth.txt"),
    }
    return pyhf_response.build(
        {"reco": folder / "01/reco-binning.yml", "processes": {"signal": process}}
    )


def large_release(shape, count, seed):
    rng = np.random.default_rng(seed)
    events = dict(zip("xy", rng.random((2, count)), strict=True))
    events |= {"reco": events["x"] + rng.normal(0, 0.03, count), "passed": rng.random(count) < 0.8}
    truth = {name: np.linspace(0, 1, size + 1) for name, size in zip("xy", shape, strict=False)}
    process = {"truth": truth, "events": events, "selection": "passed"}
    return pyhf_response.build(
        {"reco": {"reco": np.linspace(0, 1, 61)}, "processes": {"signal": process}}
    )


def main():
    pair = [reference_release("optimised", model) for model in "AB"]
    ours = seconds(partial(pyhf_response.compare, *pair))
    compare("compare against ReMU", ours, remu("compare", reference() / "remu"), 1)
    ours = seconds(partial(pyhf_response.rebin, reference_release("fine", "?")))
    compare("rebin against ReMU", ours, remu("rebin", reference() / "remu"), 10)
    runs = {
        "compare, 60 x 5,000 bins": partial(
            pyhf_response.compare, *(large_release((100, 50), 2_000_000, seed) for seed in (1, 2))
        ),
        "rebin, 100 x 50 truth bins": partial(
            pyhf_response.rebin, large_release((100, 50), 20_000, 1)
        ),
        "rebin, 5,000 truth bins in a row": partial(
            pyhf_response.rebin, large_release((5000,), 20_000, 1)
        ),
    }
    for what, run in runs.items():
        time = seconds(run, 1)
        show(f"{what}, over a minute", f"{time:.2g} s", time / 60, "<=", 1)
