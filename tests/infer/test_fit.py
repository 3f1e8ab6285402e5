import dataclasses
import pickle

import numpy as np
import pyhf
import pytest
from scipy import stats
from support import plain, specs

import pyhf_response
from pyhf_response import ResponseError


def test_a_count_has_its_closed_form():
    result = pyhf_response.fit(*specs.loaded(specs.counting(25, 9.0)))
    assert result.valid
    assert not result.warnings
    assert result.parameters["mu"] == result.parameters[0] == pytest.approx(16)
    assert result.uncertainties["mu"] == pytest.approx(5)
    assert result.twice_nll == pytest.approx(-2 * stats.poisson.logpmf(25, 25))


def test_covariance_weights_and_coverage_ratios():
    entries = np.array([1000.0, 40, 500])
    spec = specs.simple(spread=0.2, truth_entries=entries.tolist())
    spec["channels"][0]["samples"][1]["modifiers"].append(specs.normfactor("k"))
    data, model = specs.loaded(spec)
    result = pyhf_response.fit(data, model)
    mu, k = result.parameters["mu"], result.parameters["k"]

    def slope(point):
        return plain.derivative(lambda x: -model.logpdf(x, data)[0], point, 1e-4)

    hessian = plain.derivative(slope, np.asarray(result.parameters), 1e-4)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(hessian), rtol=1e-4)
    matrices = np.array(spec["channels"][0]["samples"][0]["modifiers"][1]["data"]["matrices"])
    truth = mu * np.array([30, 50, 20])
    weights = stats.poisson.pmf(data, matrices @ truth + k * np.array([20, 15, 10, 5])).prod(axis=1)
    weights /= weights.sum()
    np.testing.assert_allclose(result.toy_weights["detector"], weights)
    assert result.effective_toys == pytest.approx(1 / (weights**2).sum())
    np.testing.assert_allclose(result.truth_coverage["sr"]["signal"], truth / entries)
    np.testing.assert_allclose(
        result.reco_coverage["sr"], (data / (matrices @ entries)).max(axis=0)
    )
    assert f"truth bin 1 predicts {truth[1] / 40:.3g} times" in " ".join(result.warnings)


def test_a_flat_direction_is_named_and_makes_the_fit_invalid():
    spec = specs.counting(25, 9.0)
    spec["channels"][0]["samples"][1]["modifiers"].append(specs.normfactor("k"))
    result = pyhf_response.fit(*specs.loaded(spec))
    assert not result.valid
    assert np.isnan(result.uncertainties).all()
    assert "do not constrain 1 direction" in " ".join(result.warnings)


def test_fixed_parameters_and_their_errors():
    data, model = specs.loaded(specs.counting(25, 9.0))
    result = pyhf_response.fit(data, model, fixed={"mu": 11.0})
    assert result.twice_nll == pytest.approx(-2 * stats.poisson.logpmf(25, 20))
    assert result.uncertainties["mu"] == 0
    with pytest.raises(ResponseError, match="Did you mean 'mu'"):
        pyhf_response.fit(data, model, fixed={"muu": 1.0})
    with pytest.raises(ResponseError, match=r"outside its bounds \[0, 30\]"):
        pyhf_response.fit(data, model, fixed={"mu": 31.0})
    with pytest.raises(ResponseError, match="data come first"):
        pyhf_response.fit(model, data)
    with pytest.raises(ResponseError, match="reco bin 0 has the rate 0"):
        pyhf_response.fit(*specs.loaded(specs.counting(2, 0.0)), fixed={"mu": 0.0})


def test_the_result_is_frozen_and_pickles():
    result = pickle.loads(pickle.dumps(pyhf_response.fit(*specs.loaded(specs.simple()))))
    assert list(dict(result.parameters)) == ["mu"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.valid = False
    with pytest.raises(ValueError, match="read-only"):
        result.parameters[0] = 0


def test_minuit_has_names_limits_and_a_gradient():
    data, model = specs.loaded(specs.counting(25, 9.0))
    minuit = pyhf_response.minuit(data, model)
    assert (minuit.parameters, minuit.limits["mu"], minuit.errordef) == (("mu",), (0, 30), 1)
    minuit.values["mu"] = 3.0
    minuit.migrad().minos()
    assert minuit.ngrad > 0
    assert minuit.fval == pytest.approx(-2 * stats.poisson.logpmf(25, 25), abs=1e-3)
    for side in (minuit.merrors["mu"].lower, minuit.merrors["mu"].upper):
        rate = 9 + minuit.values["mu"] + side
        assert 2 * (rate - 25 - 25 * np.log(rate / 25)) == pytest.approx(1, abs=0.01)


def test_the_optimizer_puts_the_global_fit_behind_pyhf(reference):
    data, model = specs.loaded(reference / "remu/03/modelA.json", treatment="profile")
    local = pyhf.infer.mle.fit(data, model, return_fitted_val=True)[1]
    pyhf.set_backend("numpy", pyhf_response.Optimizer())
    values, correlations, twice_nll = pyhf.infer.mle.fit(
        data, model, return_fitted_val=True, return_uncertainties=True, return_correlations=True
    )
    assert twice_nll == pytest.approx(2 * 24.121061, abs=2e-6)
    assert local > twice_nll + 0.1
    assert values[0] == pytest.approx([876.64, 876.64 / np.sqrt(sum(data))], abs=0.01)
    assert correlations == pytest.approx(np.ones((1, 1)))


def test_the_optimizer_serves_hypotest_and_passes_other_objectives_on():
    data, model = specs.loaded(specs.simple())
    pyhf.set_backend("numpy", pyhf_response.Optimizer())
    expected = pyhf_response.cls(data, model, 1.3).observed
    assert pyhf.infer.hypotest(1.3, data, model) == pytest.approx(expected, rel=1e-6)
    found = pyhf.optimizer.minimize(lambda x, *_: (x - 3.0) ** 2, data, model, [1.0], [(0, 9)])
    assert found[0] == pytest.approx(3, abs=1e-4)
