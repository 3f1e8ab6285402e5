"""Write this folder's response.npz and workspace.json, with NumPy alone.

The mock experiment is that of L. Koch, "A response-matrix-centred approach to presenting
cross-section measurements": events have the properties x and y, the detector smears x, and its
efficiency rises with y. Each toy is a detector with another resolution and peak efficiency.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import ndtr

RECO_EDGES = [-np.inf, -2, -1.2, -0.6, 0, 0.6, 1.2, 2, np.inf]
TRUTH_EDGES = [[-np.inf, -1.5, -0.75, 0, 0.75, 1.5, np.inf], [-np.inf, -1, -0.3, 0.3, 1, np.inf]]
MODEL_A = ([0.1, 0.2], [[1, 0], [0, 1]])
MODEL_B = ([0.0, 0.0], [[1, 0.5], [0.5, 1]])


def measure(events, rng, resolution=1.0, efficiency=0.9):
    """The reco x of each event, NaN where it is lost."""
    x, y = events.T
    seen = rng.random(len(x)) < efficiency * ndtr(y)
    return np.where(seen, x + resolution * rng.standard_normal(len(x)), np.nan)


def main(folder):
    rng = np.random.default_rng(1)
    simulated = rng.multivariate_normal(*MODEL_A, 200_000)
    entries = np.histogramdd(simulated, TRUTH_EDGES)[0].ravel()
    matrices = []
    for _ in range(100):
        reco = measure(simulated, rng, rng.normal(1, 0.1), rng.normal(0.9, 0.03))
        table = np.column_stack([reco, simulated])[~np.isnan(reco)]
        selected = np.histogramdd(table, [RECO_EDGES, *TRUTH_EDGES])[0]
        matrices.append(selected.reshape(len(RECO_EDGES) - 1, -1) / entries)
    np.savez_compressed(
        folder / "response.npz", matrices=np.float32(matrices), truth_entries=entries
    )

    real = measure(rng.multivariate_normal(*MODEL_B, rng.poisson(1000)), rng)
    counts = np.histogram(real[~np.isnan(real)], RECO_EDGES)[0]

    def folded(name, model, events, modifiers):
        shape = np.histogramdd(rng.multivariate_normal(*model, 200_000), TRUTH_EDGES)[0].ravel()
        response = {"name": "detector", "type": "response", "data": {"file": "response.npz"}}
        data = np.round(events * shape / shape.sum(), 3).tolist()
        return {"name": name, "data": data, "modifiers": [*modifiers, response]}

    # Is there room for 200 events of model A on top of the 1,000 of model B?
    rate = {"name": "rate_B", "type": "normsys", "data": {"lo": 0.95, "hi": 1.05}}
    samples = [
        folded("model_A", MODEL_A, 200, [{"name": "mu", "type": "normfactor", "data": None}]),
        folded("model_B", MODEL_B, 1000, [rate]),
    ]
    workspace = {
        "channels": [{"name": "reco_x", "samples": samples}],
        "observations": [{"name": "reco_x", "data": counts.tolist()}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    (folder / "workspace.json").write_text(json.dumps(workspace, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
