import numpy as np
import pytest
from support import specs

import pyhf_response

cabinetry = pytest.importorskip("cabinetry")


@pytest.mark.parametrize("treatment", ["marginal", "gaussian"])
def test_cabinetry_runs_and_agrees(treatment, tmp_path):
    pyhf_response.register()
    spec = specs.simple(treatment=treatment)
    normsys = {"name": "norm", "type": "normsys", "data": {"lo": 0.9, "hi": 1.1}}
    spec["channels"][0]["samples"][1]["modifiers"].append(normsys)
    model, data = cabinetry.model_utils.model_and_data(spec)
    expected = pyhf_response.fit(data, model)

    fit = cabinetry.fit.fit(model, data, goodness_of_fit=True)
    np.testing.assert_allclose(fit.bestfit, expected.parameters, atol=0.01)
    np.testing.assert_allclose(fit.uncertainty, expected.uncertainties, rtol=0.01)
    scan = cabinetry.fit.scan(model, data, "mu", par_range=(0.8, 1.2), n_steps=2)
    held = pyhf_response.fit(data, model, fixed={"mu": 1.2})
    assert scan.delta_nlls[-1] == pytest.approx(held.twice_nll - expected.twice_nll, abs=1e-3)
    ranking = cabinetry.fit.ranking(model, data, fit_results=fit)
    assert ranking.prefit_up[ranking.labels.index("norm")] < 0
    limit = cabinetry.fit.limit(model, data, bracket=(0.1, 3.0))
    assert pyhf_response.cls(data, model, limit.observed_limit).observed == pytest.approx(
        0.05, abs=0.005
    )

    for result in (None, fit):
        prediction = cabinetry.model_utils.prediction(model, fit_results=result)
        point = model.config.suggested_init() if result is None else fit.bestfit
        np.testing.assert_allclose(
            np.sum(prediction.model_yields[0], 0), model.expected_actualdata(point)
        )
    figures = cabinetry.visualize.data_mc(
        prediction, data, figure_folder=tmp_path, close_figure=True
    )
    assert [figure["region"] for figure in figures] == ["sr"]
