"""Small workspaces, written out or drawn at random."""

import numpy as np

import pyhf_response


def normfactor(name="mu"):
    return {"name": name, "type": "normfactor", "data": None}


def response(matrices=None, name="detector", **data):
    if matrices is not None:
        data["matrices"] = np.asarray(matrices).tolist()
    return {"name": name, "type": "response", "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": np.asarray(data, float).tolist(), "modifiers": list(modifiers)}


def parameter(name, init, lower, upper):
    return {"name": name, "inits": [init], "bounds": [[lower, upper]]}


def workspace(channels, parameters=(), poi="mu"):
    """`channels` maps each name to (counts, sample, sample, ...)."""
    return {
        "channels": [{"name": name, "samples": list(own[1:])} for name, own in channels.items()],
        "observations": [
            {"name": name, "data": np.asarray(own[0], float).tolist()}
            for name, own in channels.items()
        ],
        "measurements": [{"name": "fit", "config": {"poi": poi, "parameters": list(parameters)}}],
        "version": "1.0.0",
    }


def loaded(spec, **options):
    """(data, model) from a specification or a path."""
    make = pyhf_response.Workspace if isinstance(spec, dict) else pyhf_response.Workspace.load
    own = make(spec)
    model = own.model(**options)
    return own.data(model), model


def toy_matrices(rng, n_toys, n_reco, n_truth, spread=0.1):
    nominal = rng.dirichlet(np.ones(n_reco), n_truth).T * rng.uniform(0.4, 0.9, n_truth)
    return nominal * rng.lognormal(0, spread, (n_toys, n_reco, n_truth))


def simple(n_toys=20, spread=0.05, seed=1, scale=1.0, **data):
    """A folded signal over an ordinary background, in four reco bins."""
    rng = np.random.default_rng(seed)
    matrices = toy_matrices(rng, n_toys, 4, 3, spread)
    truth, background = scale * np.array([30.0, 50, 20]), scale * np.array([20.0, 15, 10, 5])
    counts = rng.poisson(matrices.mean(axis=0) @ truth + background)
    signal = sample("signal", truth, normfactor(), response(matrices, **data))
    return workspace({"sr": (counts, signal, sample("background", background))})


def counting(observed, background, upper=30.0, signal=1.0):
    """One bin with a known background."""
    folded = sample("signal", [2 * signal], normfactor(), response([[0.5]]))
    channel = ([observed], folded, sample("background", [background]))
    return workspace({"sr": channel}, [parameter("mu", 1.0, 0.0, upper)])


def _modifiers(rng, data, tag, per_bin):
    """Any of pyhf's seven modifiers. `tag` keeps per-bin names apart."""
    size = len(data)
    histosys = {
        key: (data * rng.uniform(*limits, size)).tolist()
        for key, limits in (("lo_data", (0.85, 1.02)), ("hi_data", (0.98, 1.2)))
    }
    normsys = {"lo": rng.uniform(0.8, 1.0), "hi": rng.uniform(1.0, 1.3)}
    errors = (data * rng.uniform(0.05, 0.2, size)).tolist()
    choices = [
        ("normfactor", f"k{rng.integers(2)}", None),
        ("lumi", "lumi", None),
        ("normsys", f"syst{rng.integers(2)}", normsys),
        ("histosys", f"syst{rng.integers(3)}", histosys),
    ]
    if per_bin:
        choices += [
            ("shapefactor", f"free_{tag}", None),
            ("shapesys", f"shape_{tag}", errors),
            ("staterror", f"stat_{tag}", errors),
        ]
    chosen = [choices[k] for k in rng.permutation(len(choices)) if rng.random() < 0.45]
    return [{"name": name, "type": kind, "data": own} for kind, name, own in chosen]


def random_workspace(seed, n_toys=None, treatments=("marginal", "profile")):
    """Channels with folded and ordinary samples, on shared and independent weighted toy sets."""
    rng = np.random.default_rng(seed)
    toy_sets = {
        name: (rng.uniform(0.2, 1, n_toys or rng.integers(2, 5)), str(rng.choice(treatments)))
        for name in ("a", "b", "c")
    }
    if not n_toys:
        toy_sets["a"][0][0] = 0.0
    channels = {}
    for number in rng.permutation(rng.integers(1, 4)):
        n_reco, samples = rng.integers(1, 5), []
        for position in range(rng.integers(1, 4)):
            folded = position == 0 or rng.random() < 0.6
            data = rng.uniform(5, 40, rng.integers(1, 7) if folded else n_reco)
            modifiers = _modifiers(rng, data, f"{number}{position}", rng.random() < 0.5)
            if position == 0:
                modifiers.append(normfactor())
            if folded:
                name = str(rng.choice(list(toy_sets)))
                weights, treatment = toy_sets[name]
                matrices = toy_matrices(rng, len(weights), n_reco, len(data))
                modifier = response(matrices, name, weights=weights.tolist(), treatment=treatment)
                modifiers.insert(rng.integers(len(modifiers) + 1), modifier)
            samples.append(sample(f"s{position}", data, *modifiers))
        counts = rng.poisson(30, n_reco) * (rng.random(n_reco) < 0.85)
        channels[f"c{number}"] = (counts, *samples[:: rng.choice([1, -1])])
    lumi = parameter("lumi", 1.0, 0.5, 1.5) | {"auxdata": [1.0], "sigmas": [0.05]}
    return workspace(channels, [lumi])


def random_point(model, seed):
    """Within 1.6 of the start for a normsys or histosys, so that every piece is visited."""
    start = np.array(model.config.suggested_init())
    steps = np.random.default_rng(seed).uniform(-1, 1, len(start))
    return start + steps * np.where(start == 0, 1.6, 0.3)
