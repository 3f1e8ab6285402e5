"""A theorist tests a model against a published release, that in quickstart/. Writes patch.json."""

import json
from pathlib import Path

import numpy as np

import pyhf_response as pr

published = Path(__file__).parent / "quickstart" / "release"

# The theorist's generator gives true events. No detector simulation is needed.
x, y = np.random.default_rng(1).multivariate_normal([1.5, 0.5], [[0.3, 0], [0, 1]], 50_000).T
prediction = pr.predict(published, {"true_x": x, "true_y": y}, total=100)

workspace = pr.Workspace.load(published)
model = workspace.model(patches=[prediction.patch])
data = workspace.data(model)
print(f"CLs for 100 true events: {pr.cls(data, model).observed:.3f}")
print(f"95% upper limit: {100 * pr.limit(data, model).observed:.0f} true events")

# The patch is plain JSON, for `pyhf cls release/workspace.json -p patch.json`.
Path("patch.json").write_text(json.dumps(prediction.patch))
