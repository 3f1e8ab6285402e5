"""Backgrounds with a control region: one toy index varies every process and region together."""

import numpy as np

import pyhf_response as pr

rng = np.random.default_rng(1)


def simulate(count, mean_energy, mean_score):
    """Events with a smeared energy, and a score that tells signal from background."""
    energy = rng.gamma(4, mean_energy / 4, count)
    return {
        "true_energy": energy,
        "energy": energy * rng.normal(1, 0.1, count),
        "score": rng.normal(mean_score, 1, count),
        "seen": rng.random(count) < 0.8,
    }


def observe(*processes):
    return {
        key: np.concatenate([own[key][own["seen"]] for own in processes])
        for key in ("energy", "score")
    }


edges = [0, 1, 1.5, 2, 3, np.inf]
common = {"truth": {"true_energy": edges}, "selection": "seen"}
release = pr.build({
    "regions": {
        "signal_region": {"reco": {"energy": edges}, "selection": "score > 0"},
        "control_region": {"reco": {"energy": edges}, "selection": "score <= 0"},
    },
    "data": observe(simulate(300, 2, 1), simulate(900, 1.5, -1), simulate(50, 0.5, 0)),
    "processes": {
        "signal": {"events": simulate(30_000, 2, 1), "scale": 0.01, **common},
        # Physics-like: its own truth bins. The simulation has only two thirds of the true rate.
        "background": {"events": simulate(60_000, 1.5, -1), "scale": 0.01, **common},
        # Detector-specific: a template in reco space, known to 30%.
        "noise": {"selected": simulate(4000, 0.5, 0), "scale": 0.01, "normalisation": 0.3},
    },
    "toys": {"count": 50, "columns": {"energy": "energy * (0.98 + 0.0008 * {toy})"}},
})  # fmt: skip

both = pr.Workspace(release.workspace())
for name, workspace in (("with", both), ("without", both.prune(channels=["control_region"]))):
    model = workspace.model()
    result = pr.fit(workspace.data(model), model)
    mu, error = result.parameters["mu"], result.uncertainties["mu"]
    print(f"{name} the control region: mu = {mu:.2f} +- {error:.2f}")
