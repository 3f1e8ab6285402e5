"""Unfold the distribution of x in three groups of truth bins. Writes unfolding.png."""

from pathlib import Path

import numpy as np

import pyhf_response as pr

workspace = pr.Workspace.load(Path(__file__).parent / "quickstart" / "release")
model = workspace.model(treatment="gaussian")
groups = {"true_x": [-np.inf, -0.75, 0.75, np.inf]}
result = pr.unfold(workspace.data(model), model, "standard", groups=groups, fixed={"mu": 0})

for label, value, error in zip(result.labels, result.values, result.errors, strict=True):
    print(f"{label}: {value:.0f} +- {error:.0f} events")
pr.plot.unfolded(result).figure.savefig("unfolding.png")
