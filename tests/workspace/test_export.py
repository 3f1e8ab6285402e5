import json

import numpy as np
import pyhf
import pytest
from support import specs
from support.commands import output, own, refusal, stock, write

from pyhf_response import Workspace


def with_modifiers(*modifiers):
    spec = specs.simple(n_toys=100, spread=0.15)
    spec["channels"][0]["samples"][0]["modifiers"] += modifiers
    return spec


def test_stock_pyhf_agrees_on_the_export(reference, tmp_path):
    path, exported = reference / "remu/05/modelB.json", tmp_path / "plain.json"
    assert own("export", path, "--output-file", exported).exit_code == 0
    assert "response" not in exported.read_text()
    expected = output(own("cls", path, "--treatment", "gaussian", "--test-poi", 1300))
    found = output(stock("cls", exported, "--test-poi", 1300))
    assert found["CLs_obs"] == pytest.approx(expected["CLs_obs"], abs=1e-4)


def test_scale_factors_and_free_truth_bins_are_exact(tmp_path):
    normsys = {"name": "n", "type": "normsys", "data": {"lo": 0.8, "hi": 1.1}}
    workspace = Workspace(
        with_modifiers(normsys, {"name": "g", "type": "shapefactor", "data": None})
    )
    model, plain = workspace.model(treatment="gaussian"), workspace.export().workspace
    twin, point = plain.model(), specs.random_point(model, 1)
    assert type(twin) is pyhf.Model
    values = {
        name.replace("[", "_").rstrip("]"): value
        for name, value in zip(model.config.par_names, point, strict=True)
    }
    found = twin.logpdf([values[name] for name in twin.config.par_names], plain.data(twin))
    assert found == pytest.approx(model.logpdf(point, workspace.data(model)), abs=1e-9)
    pytest.importorskip("uproot")
    assert (
        stock("json2xml", write(tmp_path / "plain.json", plain), "--output-dir", tmp_path).exit_code
        == 0
    )
    assert "detector_0" in (tmp_path / "config/FitConfig_sr.xml").read_text()


def test_a_histosys_is_approximate_and_says_so(tmp_path):
    histosys = {
        "name": "h",
        "type": "histosys",
        "data": {"lo_data": [25, 50, 22], "hi_data": [36, 48, 20]},
    }
    result = own("export", write(tmp_path / "ws.json", with_modifiers(histosys)))
    assert "approximate" in result.stderr
    assert "'h'" in result.stderr
    _, model = specs.loaded(with_modifiers(histosys), treatment="gaussian")
    twin = pyhf.Workspace(json.loads(result.stdout)).model()
    rates = []
    for one in (model, twin):
        point = one.config.suggested_init()
        point[one.config.par_slice("h").start] = 0.7
        rates.append(one.expected_actualdata(point))
    np.testing.assert_allclose(*rates)


@pytest.mark.parametrize("kind", ["staterror", "shapesys"])
def test_what_cannot_be_expressed_is_refused_by_name(kind, tmp_path):
    path = write(
        tmp_path / "ws.json", with_modifiers({"name": "g", "type": kind, "data": [1, 1, 1]})
    )
    assert f"cannot express {kind} 'g'" in refusal(own("export", path))
