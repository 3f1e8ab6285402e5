"""The numbers in each figure are those of the result, and names are shown as typed."""

import numpy as np
import pytest
from scipy import stats
from support import events as sim
from support import specs
from support.commands import own, refusal

import pyhf_response
from pyhf_response import plot

plt = pytest.importorskip("matplotlib.pyplot")
EVENTS = sim.simulate(4000)
ODD = r"_cost in $ and $\bad"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def make(truth, output=None, events=EVENTS):
    process = {"truth": truth, "events": events, "selection": "passed", "columns": {ODD: "w"}}
    config = sim.config(
        process, toys={"count": 3, "weight": "1 + 0.05 * {toy}"}, data={"counts": [20, 35, 30, 25]}
    )
    return pyhf_response.build(config, output)


GRID = {"true_x": sim.TRUTH, ODD: [0.5, 0.8, 1.5]}
NESTED = {"true_x": sim.TRUTH, "nested": {1: {ODD: [0.5, 1, 1.5], "w_0": [0, 1, 2]}}}


@pytest.mark.parametrize("truth", [GRID, NESTED])
def test_projections_match_a_plain_histogram(truth):
    release, expected = make(truth), 1.05 * sim.plain_matrix(EVENTS)
    ax = plt.subplots()[1]
    drawn = plot.matrix(release, ax=ax)
    assert drawn.ax is ax
    np.testing.assert_allclose(drawn.artists["mesh"].get_array(), expected)
    assert "\N{INFINITY}" in [label.get_text() for label in ax.get_xticklabels()]
    np.testing.assert_allclose(
        plot.efficiency(release).artists["mean"].get_data()[0], expected.sum(axis=0)
    )
    steps = plot.truth(release, variable="true_x").artists["steps"]
    np.testing.assert_allclose(steps.get_data()[0], np.histogram(EVENTS["true_x"], sim.TRUTH)[0])
    for drawn in (
        plot.uncertainty(release),
        plot.variation(release),
        plot.efficiency(release, variable=ODD),
    ):
        drawn.figure.canvas.draw()
    assert drawn.ax.get_xlabel().replace(r"\$", "$").endswith(ODD)


@pytest.mark.parametrize("treatment", ["marginal", "gaussian"])
def test_the_stack_and_its_band(treatment):
    spec = specs.simple(spread=0.2)
    signal = spec["channels"][0]["samples"][0]
    signal["name"], signal["modifiers"][1]["data"]["components"] = ODD, 4
    data, model = specs.loaded(spec, treatment=treatment)
    by_toy = np.array(signal["modifiers"][1]["data"]["matrices"]) @ signal["data"]
    before, after = (pyhf_response.rates(data, model, fitted=fitted) for fitted in (False, True))
    drawn = plot.stack(before)
    drawn.figure.canvas.draw()
    upper, _, lower = drawn.artists["band"].get_data()
    np.testing.assert_allclose((upper + lower) / 2, by_toy.mean(axis=0) + np.array([20, 15, 10, 5]))
    np.testing.assert_allclose((upper - lower) / 2, by_toy.std(axis=0), rtol=0.01)
    assert len(drawn.ax.get_legend().get_texts()) == 4
    if treatment == "marginal":
        fit = pyhf_response.fit(data, model)
        weights = fit.toy_weights["detector"]
        np.testing.assert_allclose(
            after.channels["sr"].samples[ODD], fit.parameters[0] * weights @ by_toy
        )
        assert plot.weights(fit).artists["weights"].get_data()[0].tolist() == sorted(
            weights, reverse=True
        )
    else:
        scale = pyhf_response.fit(data, model).parameters["mu"]
        assert (after.channels["sr"].band < scale * before.channels["sr"].band).all()


def test_curves_hold_the_result_s_numbers():
    data, model = specs.loaded(specs.counting(25, 9.0, upper=60))
    values, ratios = (
        plot.likelihood(pyhf_response.interval(data, model)).artists["curve"].get_data()
    )
    np.testing.assert_allclose(
        ratios, 2 * (stats.poisson.logpmf(25, 25) - stats.poisson.logpmf(25, 9 + values)), atol=1e-8
    )
    limit = pyhf_response.limit(data, model)
    values, cls = plot.band(limit).artists["observed"].get_data()
    assert np.interp(limit.observed, values, cls) == pytest.approx(0.05, abs=0.01)
    drawn = plot.statistic(pyhf_response.cls(data, model, 20, pseudo_experiments=300, seed=1))
    assert drawn.artists["background"].get_data()[0].sum() == 300


def test_the_command_draws_every_kind(tmp_path):
    folder, other, saved = tmp_path / "release", tmp_path / "other", tmp_path / "result.json"
    make({"true_x": sim.TRUTH, "w": [0, 1, 2]}, folder)
    make({"true_x": sim.TRUTH, "w": [0, 1, 2]}, other, sim.simulate(4000, 1))

    def drawn(kind, source):
        assert own("plot", kind, source, "--output", tmp_path / "figure.svg").exit_code == 0
        return (tmp_path / "figure.svg").read_text()

    for kind, words in {
        "matrix": "reco_x",
        "efficiency": "toys",
        "uncertainty": "error",
        "variation": "in-bin",
        "truth": "events",
        "stack": "reco_x",
        "weights": "effective",
    }.items():
        assert words in drawn(kind, folder)
    for command, kinds in (
        (("compare", folder, other), {"compatibility": "Mahalanobis", "distances": "truth bin"}),
        (
            ("scan", folder, "--points", 5, "--pseudo-experiments", 50),
            {"p-values": "p-value", "likelihood": "68.3%"},
        ),
        (
            (
                "scan",
                folder,
                "--treatment",
                "gaussian",
                "--parameter",
                "mu",
                "--parameter",
                "detector_0",
                "--points",
                9,
            ),
            {"region": "best fit"},
        ),
        (("pvalue", folder, "--pseudo-experiments", 50), {"statistic": "data: p"}),
        (("limit", folder), {"band": "observed"}),
    ):
        assert own(*command, "--output-file", saved).exit_code == 0
        for kind, words in kinds.items():
            assert words in drawn(kind, saved)
    assert "not of limit" in refusal(
        own("plot", "region", saved, "--output", tmp_path / "figure.svg")
    )
