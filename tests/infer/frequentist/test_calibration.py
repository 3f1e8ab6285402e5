"""Calibration with held-out toys."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import detector, families, specs

import pyhf_response as pr
from pyhf_response.base.seeds import stream
from pyhf_response.infer.experiments import runner
from pyhf_response.infer.experiments.leaving_out import without
from pyhf_response.infer.setup import Setup
from pyhf_response.likelihood.information import expected_hessian
from pyhf_response.likelihood.treatments.calibration_map import CalibrationMap
from pyhf_response.likelihood.treatments.leave_one_out import LeftOut, Roots

SIGMA = 0.6826894921370859


def kinds(result):
    return {warning.kind for warning in result.warnings}


def few_toys(seed=1, toys=14, events=1e6):
    spec, _ = families.normalisation(np.random.default_rng(seed), toys, events)
    return specs.loaded(spec)


@pytest.mark.parametrize("draws", [1, 3])
def test_the_algebra_is_that_of_fits_without_each_toy(draws):
    """Small variations make the model linear. Then real fits must give the same offsets."""
    rng, count = np.random.default_rng(1), 12
    matrices = np.exp(rng.normal(0, 1e-3, (count, 9, 2))) * rng.uniform(0.2, 1, (9, 2))
    folding = specs.response(matrices[:, :, :1], treatment="smooth", components=count - 1)
    signal = specs.sample("s", [1e7], specs.normfactor(), folding)
    background = specs.sample("b", 1e7 * matrices[0, :, 1], specs.normfactor("b"))
    setup = Setup.of(*specs.loaded(specs.workspace({"sr": ([1e7] * 9, signal, background)})))
    toys = setup.likelihood.toy_sets["detector"]
    likelihood = setup.likelihood.with_toys([replace(toys, draws=draws)])
    problem, index = setup.with_likelihood(likelihood).problem, setup.index("mu")
    left_out = LeftOut.of([*likelihood.toy_sets.values()], likelihood.common.loadings, problem.free)
    information = expected_hessian(likelihood, problem.start)
    roots = left_out.ratio(information, problem.free, np.array([index]))
    misfits = left_out.deviance(information, problem.free, 7)
    for toy in range(0, count, 4):
        rest = setup.with_likelihood(without(likelihood, {"detector": toy}, likelihood)).problem
        rates = 1e7 * (matrices[toy, :, 0] + matrices[0, :, 1])
        data = np.zeros((1001, len(setup.data)))
        data[:, :9] = np.vstack([rates, rng.poisson(rates, (1000, 9))])
        best, null = rest.solve(data), rest.fixing(index, 1.0).solve(data)
        found = np.sign(best.x[:, index] - 1) * np.sqrt(2 * np.abs(null.value - best.value))
        assert roots.offsets[toy] == pytest.approx(found[0], rel=0.01, abs=0.01)
        assert roots.trace[toy] == pytest.approx(found[1:].var(), rel=4 * np.sqrt(2 / 1000))
        deviance, square = 2 * best.value, misfits.offsets[toy] ** 2
        assert square == pytest.approx(deviance[0], rel=0.01)
        variance = 2 * misfits.square[toy] + 4 * square * misfits.along[toy]
        mean = pytest.approx(deviance[1:].mean(), abs=4 * np.sqrt(variance / 1000))
        assert square + misfits.trace[toy] == mean
        assert variance == pytest.approx(deviance[1:].var(), rel=0.3)


def test_a_set_that_loses_no_toy_keeps_its_factors_and_one_that_does_gets_new_ones():
    rng = np.random.default_rng(1)
    samples = [
        specs.sample(
            f"{name}{k}",
            [100, 200],
            specs.normfactor(),
            specs.response(specs.toy_matrices(rng, 10, 4, 2, 0.1), treatment="smooth")
            | {"name": name},
        )
        for name in "ab"
        for k in range(2)
    ]
    whole = Setup.of(*specs.loaded(specs.workspace({"sr": ([200] * 4, *samples)}))).likelihood
    kept = dict(whole.toy_sets["b"].known)
    quick = without(whole, {"a": 3}, whole)
    assert len(kept) == 2
    assert all(quick.toy_sets["b"].known[key] is kept[key] for key in kept)
    anew = whole.with_toys(replace(toys) for toys in quick.toy_sets.values())
    x = rng.uniform(0.5, 1.5, (5, whole.n_parameters))
    assert np.array_equal(quick.mean_rates(x), anew.mean_rates(x))
    assert not np.allclose(quick.mean_rates(x), whole.mean_rates(x))


@pytest.mark.parametrize("degrees", [1, 2, 20])
def test_the_map_changes_nothing_where_toys_do_not_matter(degrees):
    ones = np.ones(30)
    roots = Roots(0 * ones, ones, degrees * ones, degrees * ones, ones / 30, degrees, 30.0)
    values = np.sqrt(stats.chi2.isf([0.9, 0.5, 0.05, 1e-3, 1e-9], degrees))
    np.testing.assert_allclose(CalibrationMap.two_sided(roots)(values), values, rtol=1e-3)
    if degrees == 1:
        np.testing.assert_allclose(CalibrationMap.one_sided(roots, -1)(-values), -values, atol=1e-3)


def test_the_map_allows_for_the_toys_being_few():
    """The next of 20 skewed offsets lies beyond their own 95% quantile 9% of the time."""
    rng, count, trials = np.random.default_rng(2), 20, 1500
    noise, beyond = np.full(count, 1e-4), []
    for *known, true in rng.gamma(3, size=(trials, count + 1)) - 3:
        roots = Roots(np.array(known), noise, noise, noise**2, np.full(count, 1 / count), 1, count)
        two, one = CalibrationMap.two_sided(roots), CalibrationMap.one_sided(roots, 1)
        naive = true > np.quantile(known, 0.95)
        beyond.append((two(abs(true)) > 1.96, one(true) > 1.645, naive))
    *calibrated, naive = np.mean(beyond, axis=0)
    error = 3 * np.sqrt(0.05 * 0.95 / trials)
    assert calibrated == pytest.approx([0.05, 0.05], abs=error)
    assert naive > 0.05 + error


def test_intervals_and_tests_hold_with_few_toys_and_do_not_without_calibration():
    rng, trials, found = np.random.default_rng(3), 100, []
    for _ in range(trials):
        given = few_toys(rng)
        tests = (
            pr.pvalue(*given, fixed={"mu": 1}, method="wilks"),
            pr.pvalue(*given, method="wilks"),
        )
        found.append([(one.p_value, one.calibration.uncalibrated[0]) for one in tests])
    covered, _ = np.mean(np.array(found) > 1 - SIGMA, axis=0)
    _, rejected = np.mean(np.array(found) < 0.05, axis=0)
    error = 3 * np.sqrt(SIGMA * (1 - SIGMA) / trials)
    assert covered[0] == pytest.approx(SIGMA, abs=error)
    assert covered[1] < SIGMA - error
    assert rejected[0] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials) < rejected[1]


def test_results_agree_with_each_other_and_say_what_calibration_did():
    given = few_toys()
    interval, plain = pr.interval(*given), pr.interval(*given, calibration=False)
    assert interval.to_json() == pr.interval(*given).to_json()
    assert not interval.warnings
    assert (plain.calibration, kinds(plain)) == (None, {"uncalibrated"})
    np.testing.assert_allclose(interval.calibration.uncalibrated, plain.pieces[0])
    np.testing.assert_allclose(interval.calibration.moved, (interval.pieces - plain.pieces)[0])
    assert interval.calibration.error_factor > 1.5
    ends = pr.scan(*given, {"mu": interval.pieces[0]})
    np.testing.assert_allclose(ends.p_values, 1 - SIGMA, atol=1e-4)
    tested = pr.pvalue(*given, fixed={"mu": interval.upper}, method="wilks")
    assert tested.p_value == pytest.approx(1 - SIGMA, abs=1e-4)
    assert pr.scan(*given).inside.sum() in range(3, 25)
    assert "beyond-the-toys" in kinds(pr.interval(*given, level=0.99))


def test_pseudo_experiments_from_held_out_toys_agree_with_the_closed_form(tmp_path):
    spec, _ = families.clusters(np.random.default_rng(6), 25, 1e6)
    given = specs.loaded(spec)
    limit = pr.limit(*given, 0.8)
    assert limit.calibration.moved[0] > 0
    formula = pr.cls(*given, limit.observed)
    assert formula.observed == pytest.approx(0.2, abs=1e-4)
    tested = round(limit.observed, 4)  # its last digits would choose the random numbers
    counted = pr.cls(*given, tested, pseudo_experiments=1600)
    # The two differ by how they fill the gaps between toys, each of which holds 1 / 26.
    assert counted.clsb == pytest.approx(formula.clsb, abs=3 * counted.error + 1 / 26)
    plain = pr.cls(*given, tested, pseudo_experiments=1600, calibration=False, seed=1)
    assert plain.clsb < counted.clsb - 3 * counted.error
    assert counted.experiments.seeds == (0,)
    counted.save(tmp_path / "cls.json")
    read = pr.load_result(tmp_path / "cls.json")
    assert pr.merge([read]).calibration.toys == pytest.approx(25)
    with pytest.raises(pr.ResponseError, match="different model, data or test"):
        pr.merge([read, plain])


@pytest.mark.parametrize(("toys", "count"), [(25, 400), (300, 200), (40, 100)])
def test_toys_that_decide_the_tail_scatter_no_more_than_the_quoted_error(toys, count):
    rng, seeds = np.random.default_rng(6), 200
    setup = Setup.of(*specs.loaded(families.clusters(rng, toys, 1e6)[0]))
    (name,) = setup.likelihood.toy_sets
    job = runner.Job("", setup.likelihood, setup.problem.start, None, 0.0, None)
    job = runner.Runner(count, 0, None, None, (name,))._holding_out(job)
    in_tail = rng.permutation(toys) < toys / 5

    def scatter(block):
        def share(seed):
            blocks = range(-(-count // block))
            drawn = [runner._held_out_toys(job, stream(seed), k)[name] for k in blocks]
            return np.repeat(in_tail[drawn], block)[:count].mean()

        return np.std([share(seed) for seed in range(seeds)]) / np.sqrt(0.2 * 0.8 / count)

    allowed = 1 + 3 / np.sqrt(2 * seeds)
    assert scatter(job.block_size) < allowed < scatter(16)


def test_a_discovery_says_that_it_lies_beyond_the_toys():
    spec, _ = families.clusters(np.random.default_rng(6), 25, 1e5)
    result = pr.significance(*specs.loaded(spec))
    assert 3 < result.significance < result.calibration.uncalibrated[0] == result.q0**0.5
    assert "beyond-the-toys" in kinds(result)


def test_two_toy_sets_are_held_out_together():
    rng = np.random.default_rng(7)

    def sample(name, count, *modifiers):
        matrices = np.exp(rng.normal(0, 0.03, (count, 16, 1))) * rng.uniform(0.1, 1, (16, 1))
        return specs.sample(
            name, [1e6], *modifiers, specs.response(matrices, name, treatment="smooth")
        )

    samples = sample("s", 6, specs.normfactor()), sample("b", 9)
    _, model = specs.loaded(specs.workspace({"sr": ([1e6] * 16, *samples)}))
    data = model.expected_data(model.config.suggested_init())
    interval = pr.interval(data, model)
    assert interval.calibration.toys == pytest.approx(6)
    counted = pr.pvalue(data, model, fixed={"mu": interval.upper}, pseudo_experiments=432)
    assert counted.p_value == pytest.approx(1 - SIGMA, abs=3 * np.sqrt(0.22 / 9))
    assert interval.calibration.error_factor > 3


def test_coverage_calibrates_and_reports_the_bias():
    given, options = few_toys(toys=20), {"truth": {"mu": 1}, "pseudo_experiments": 200, "seed": 1}
    calibrated, plain = (
        pr.coverage(*given, **options),
        pr.coverage(*given, calibration=False, **options),
    )
    error = 3 * np.hypot(calibrated.error, calibrated.toy_error)
    assert calibrated.coverage == pytest.approx(SIGMA, abs=error)
    assert plain.coverage < calibrated.coverage - 3 * calibrated.error
    assert abs(calibrated.bias) < 3 * calibrated.spread * np.sqrt(np.pi / 2 / 20)
    more = pr.coverage(*given, **options | {"seed": 2})
    assert pr.merge([calibrated, more]).bias_error < 0.9 * calibrated.bias_error


def repeated(times, as_weights=False):
    spec, _ = families.normalisation(np.random.default_rng(1), len(times), 1e6)
    given = spec["channels"][0]["samples"][0]["modifiers"][-1]["data"]
    if as_weights:
        given["weights"] = list(times)
    else:
        given["matrices"] = np.repeat(given["matrices"], times, axis=0)
    return specs.loaded(spec)


def test_copies_of_a_toy_are_held_out_with_it():
    """A Markov chain repeats its states. That is a weight, and no further evidence."""
    times = [3, 2, 4, 2, 2, 5, 3, 2]
    copies, weighted = repeated(times), repeated(times, as_weights=True)
    found, expected = pr.interval(*copies), pr.interval(*weighted)
    np.testing.assert_allclose(found.pieces, expected.pieces, rtol=1e-3)
    assert found.calibration.toys == pytest.approx(sum(times) ** 2 / np.square(times).sum())
    assert found.calibration.error_factor > 2
    counted = [
        pr.pvalue(*given, fixed={"mu": expected.upper}, pseudo_experiments=160).p_value
        for given in (copies, weighted)
    ]
    assert counted[0] == pytest.approx(counted[1], abs=2 / 160)
    assert counted[0] > 0.1


def test_holding_one_component_says_that_calibration_is_lost():
    data, model = few_toys()
    names = [name for name in model.config.par_names if name != "mu"]
    for result in (
        pr.interval(data, model, fixed={names[-1]: 0}),
        pr.interval(data, model, names[0]),
        pr.scan(data, model, {"mu": [0.9, 1.1], names[0]: [-1, 1]}),
        pr.pvalue(data, model, fixed={names[0]: 0}, method="wilks"),
    ):
        assert result.calibration is None
        assert "uncalibrated" in kinds(result)
    assert "uncalibrated" not in kinds(pr.interval(data, model, fixed=dict.fromkeys(names, 0)))


@pytest.mark.parametrize("ask", [pr.interval, pr.limit])
def test_a_bootstrap_resamples_the_calibrated_result(ask):
    """The oracle makes a new workspace for each resampling."""
    count, seed = 8, 4
    rng, ends = stream(seed), []
    for _ in range(3):
        times = np.bincount(rng.choice(count, count), minlength=count)
        own = ask(*repeated(times.tolist(), as_weights=True))
        ends.append(own.upper if ask is pr.interval else own.observed)
    errors = ask(*repeated([1] * count), bootstrap=3, seed=seed).toy_errors
    assert errors[1 if ask is pr.interval else 0] == pytest.approx(np.std(ends, ddof=1), rel=0.02)


def test_the_expected_band_is_in_order_with_one_heavy_toy():
    matrices = np.exp(np.random.default_rng(2).normal(0, 0.05, (8, 6, 1)))
    folding = specs.response(matrices, treatment="smooth", weights=[1000] + [1] * 7)
    signal = specs.sample("s", [0, 500, 2000, 500, 0, 0], specs.normfactor())
    channel = ([1e4] * 6, signal, specs.sample("b", [1e4], folding))
    limit = pr.limit(*specs.loaded(specs.workspace({"sr": channel})))
    assert (np.diff(limit.expected) >= 0).all()


def test_an_uncalibrated_limit_warns_of_toys_that_matter_only_with_signal():
    efficiencies = np.array([0.2, 0.5, 0.9])[:, None, None]
    folding = specs.response(efficiencies, treatment="smooth")
    signal = specs.sample("s", [100], specs.normfactor(), folding)
    channel = ([95], signal, specs.sample("b", [100]))
    given = specs.loaded(specs.workspace({"sr": channel}, [specs.parameter("mu", 1, 0, 1e3)]))
    calibrated, plain = pr.limit(*given), pr.limit(*given, calibration=False)
    assert calibrated.observed > 1.25 * plain.observed
    assert "uncalibrated" in kinds(plain) - kinds(calibrated)


def test_toys_that_share_a_detector_are_named():
    rng = np.random.default_rng(2)

    def warns(matrices):
        spec, _ = families.normalisation(np.random.default_rng(1), 8, 1e6)
        spec["channels"][0]["samples"][0]["modifiers"][-1]["data"]["matrices"] = matrices
        return "related-toys" in kinds(pr.fit(*specs.loaded(spec)))

    few = detector.matrices(8, rng)
    flux = pr.ToySet.of(rng.lognormal(0, 0.002, (6, 1, 1)))
    assert warns(pr.compose(pr.ToySet.of(few), flux, independent=True).matrices)
    draws = np.repeat(few, 4, axis=0)
    assert warns(draws * rng.lognormal(0, 0.002, draws.shape))
    assert not warns(detector.matrices(48, rng))
    assert not warns(few[0] * np.linspace(0.8, 1.2, 48)[:, None, None])
