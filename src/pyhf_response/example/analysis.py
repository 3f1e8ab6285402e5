"""The steps of the example, through the public interface alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pyhf_response as pr
from pyhf_response.example import mock

_RECO = {"reco_x": [-np.inf, -3, -2, -1, 0, 1, 2, 3, np.inf]}
_X = [-np.inf, *np.arange(-3, 3.1, 0.5).tolist(), np.inf]
_Y = [-np.inf, *np.arange(-2.5, 2.6, 0.25).tolist(), np.inf]
_SIMULATED, _TOYS, _TRUE_EVENTS = 10_000, 100, 1000
_SCANNED, _PSEUDO_EXPERIMENTS = np.linspace(700, 1400, 21), 400


class ModelTest(NamedTuple):
    truth: Any  # the prediction in truth bins
    rates: pr.Rates
    scans: dict[str, dict[str, pr.Scan]]  # by test, then with "toys" or the "nominal" detector


class Analysis(NamedTuple):
    comparisons: dict[str, pr.Comparison]
    release: pr.Release
    models: dict[str, ModelTest]
    summary: dict[str, Any]


def _config(truth: Any, *events: Any, **more: Any) -> dict[str, Any]:
    process = {"truth": truth, "events": list(events), "selection": "seen"}
    return {"reco": _RECO, "processes": {"signal": process}, **more}


def _test_model(
    events: Any, release: pr.Release, workspaces: dict[str, pr.Workspace], rng: Any
) -> tuple[ModelTest, dict[str, Any]]:
    prediction = pr.predict(release, events, total=1.0)
    # The prediction is one event, so that mu counts true events.
    bounds = {
        "op": "replace",
        "path": "/parameters/0",
        "value": {"name": "mu", "inits": [1000], "bounds": [[0, 5000]]},
    }
    loaded = {}
    for name, workspace in workspaces.items():
        model = workspace.model(patches=[prediction.patch, [bounds]])
        loaded[name] = workspace.data(model), model
    options = {"pseudo_experiments": _PSEUDO_EXPERIMENTS, "seed": rng}
    scans = {
        "max-likelihood": {
            name: pr.scan(*own, {"mu": _SCANNED}, test="max-likelihood", **options)
            for name, own in loaded.items()
        },
        "ratio": {name: pr.scan(*own, {"mu": _SCANNED}, **options) for name, own in loaded.items()},
    }
    interval, goodness = pr.interval(*loaded["toys"]), pr.pvalue(*loaded["toys"], seed=rng)
    summary = {
        "true_events": interval.best_fit,
        "lower": interval.lower,
        "upper": interval.upper,
        "p_value": goodness.p_value,
        "effective_toys": interval.effective_toys,
        "warnings": interval.warnings,
    }
    return ModelTest(prediction.truth, pr.rates(*loaded["toys"]), scans), summary


def analyse(folder: Path, seed: int, say: Callable[[str], None]) -> Analysis:
    rng = np.random.default_rng(seed)
    say("Simulating models A and B, and real data from model B.")
    simulated = {name: mock.simulate(name, _SIMULATED, rng) for name in mock.MODELS}
    real = mock.simulate("B", rng.poisson(_TRUE_EVENTS), rng)
    data = {"reco_x": real["reco_x"][real["seen"]]}

    def compare(truth: Any) -> pr.Comparison:
        return pr.compare(
            *(pr.build(_config(truth, own, data=data)) for own in simulated.values()), seed=rng
        )

    comparisons = {"x alone": compare({"true_x": _X})}
    say(
        "Binned in x alone, their matrices have a compatibility of at most "
        f"{comparisons['x alone'].compatibility:.1g}."
    )
    fine = pr.build(_config({"true_x": _X, "true_y": _Y}, *simulated.values(), data=data))
    binning = pr.rebin(fine, events=150).binning
    pr.save_binning(binning, folder / "truth-binning.yml")
    comparisons["x and y"] = compare(binning)
    say(
        f"Merged from {fine.toys.n_truth} to {binning.size} bins in x and y, it is "
        f"{comparisons['x and y'].compatibility:.2g}."
    )

    say(f"Building the release with {_TOYS} toy detectors.")
    detectors = mock.toy_detectors(_TOYS, rng)
    varied = [mock.with_toys(events, detectors) for events in simulated.values()]
    toys = {"count": _TOYS, "weight": "toy_weight", "columns": {"reco_x": "toy_reco_x"}}
    release = pr.build(
        _config(binning, *varied, data=data, toys=toys, statistics=1, seed=seed), folder / "release"
    )
    nominal = pr.build(_config(binning, *simulated.values(), data=data)).workspace()
    workspaces = {"toys": pr.Workspace.load(folder / "release"), "nominal": pr.Workspace(nominal)}
    models, summary = {}, {}
    for name, events in simulated.items():
        say(f"Fitting and testing model {name}.")
        models[name], summary[name] = _test_model(events, release, workspaces, rng)
    compatibility = {name: own.compatibility for name, own in comparisons.items()}
    return Analysis(
        comparisons, release, models, {"compatibility": compatibility, "models": summary}
    )
