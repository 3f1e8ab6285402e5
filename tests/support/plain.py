"""The likelihood as a slow loop over the formula, sharing no code with the package."""

import itertools
import math

import numpy as np
import pyhf
from scipy import stats


def _interpolated(code, down, nominal, up, alpha):
    """One value from pyhf's slow reference interpolators."""
    interpolator = getattr(pyhf.interpolators, code)([[[[down], [nominal], [up]]]], subscribe=False)
    return float(np.ravel(interpolator(np.array([[alpha]])))[0])


def prediction(sample, values, codes):
    """A sample's bins after its modifiers, in its own space."""
    bins = []
    for j, nominal in enumerate(sample["data"]):
        shift, factor = 0.0, 1.0
        for modifier in sample["modifiers"]:
            kind, data, own = modifier["type"], modifier["data"], values.get(modifier["name"])
            if kind == "histosys":
                down, up = data["lo_data"][j], data["hi_data"][j]
                shift += _interpolated(codes[0], down, nominal, up, own[0])
            elif kind == "normsys":
                factor *= _interpolated(codes[1], data["lo"], 1.0, data["hi"], own[0])
            elif kind in ("normfactor", "lumi"):
                factor *= own[0]
            elif kind != "response":
                factor *= own[j]
        bins.append((nominal + shift) * factor)
    return np.array(bins)


def _constraints(spec, values):
    """For observed auxiliary data at their nominal values, and per-bin names used once."""
    terms = {}
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            for modifier in sample["modifiers"]:
                kind, name = modifier["type"], modifier["name"]
                if kind in ("histosys", "normsys"):
                    terms[name] = stats.norm.logpdf(0, values[name][0], 1)
                elif kind == "lumi":
                    terms[name] = stats.norm.logpdf(1, values[name][0], 0.05)
                elif kind in ("staterror", "shapesys"):
                    relative = np.array(modifier["data"]) / sample["data"]
                    terms[name] = sum(
                        stats.norm.logpdf(1, gamma, width)
                        if kind == "staterror"
                        else _log_poisson(width**-2, gamma * width**-2)
                        for gamma, width in zip(values[name], relative, strict=True)
                    )
    return sum(terms.values())


def _log_poisson(count, rate):
    if rate < 0 or (rate == 0 and count > 0):
        return -math.inf
    return (count * math.log(rate) if count else 0.0) - rate - math.lgamma(count + 1)


def _response(sample):
    return next((one for one in sample["modifiers"] if one["type"] == "response"), None)


def log_likelihood(spec, model, point, codes=("code4p", "code4")):
    """The maximum over profiled toy sets of the weighted sum over the marginal ones."""
    values = {
        name: np.asarray(point)[model.config.par_slice(name)] for name in model.config.par_order
    }
    counts = {observation["name"]: observation["data"] for observation in spec["observations"]}
    sets, parts = {}, {name: [] for name in counts}
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            own, modifier = prediction(sample, values, codes), _response(sample)
            if modifier:
                data = modifier["data"]
                own = np.array(data["matrices"]) @ own
                weights = np.array(data.get("weights", np.ones(len(own))))
                sets[modifier["name"]] = weights / weights.sum(), data.get("treatment", "marginal")
            parts[channel["name"]].append((modifier and modifier["name"], own))

    def given(toys):
        total = 0.0
        for name, own in parts.items():
            rates = sum(part if toy_set is None else part[toys[toy_set]] for toy_set, part in own)
            total += sum(map(_log_poisson, counts[name], rates))
        return total

    def choices(treatment):
        names = [name for name, own in sets.items() if own[1] == treatment]
        for toys in itertools.product(*(np.flatnonzero(sets[name][0]) for name in names)):
            yield dict(zip(names, toys, strict=True))

    def log_weight(toys):
        return sum(math.log(sets[name][0][toy]) for name, toy in toys.items())

    main = max(
        np.logaddexp.reduce([given(held | toys) + log_weight(toys) for toys in choices("marginal")])
        for held in choices("profile")
    )
    return main + _constraints(spec, values)


def derivative(function, point, step=1e-5):
    """Central differences; the parameter is the last axis."""
    shifts = step * np.eye(len(point))
    columns = [(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts]
    return np.stack(columns, axis=-1)
