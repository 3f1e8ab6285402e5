"""Add a folded signal to an ordinary pyhf workspace, and fit it with iminuit."""

import pyhf_response as pr

errors = {"name": "background_errors", "type": "shapesys", "data": [3.0, 5.0, 2.0]}
ordinary = {
    "channels": [
        {
            "name": "search",
            "samples": [{"name": "background", "data": [50.0, 52.0, 20.0], "modifiers": [errors]}],
        }
    ],
    "observations": [{"name": "search", "data": [61, 74, 27]}],
    "measurements": [{"name": "fit", "config": {"poi": "mu", "parameters": []}}],
    "version": "1.0.0",
}

# Two truth bins feed three reco bins. The energy scale moves events between those.
nominal = [[0.50, 0.05], [0.20, 0.45], [0.00, 0.25]]
scale_up = [[0.46, 0.04], [0.24, 0.42], [0.00, 0.29]]
toys = pr.toys_from_variations(nominal, {"energy scale": (None, scale_up)}, n_toys=200, seed=1)
signal = {
    "name": "signal",
    "data": [20.0, 30.0],
    "modifiers": [{"name": "mu", "type": "normfactor", "data": None}, toys.modifier("detector")],
}

workspace = pr.Workspace(ordinary)
model = workspace.model(patches=[[{"op": "add", "path": "/channels/0/samples/-", "value": signal}]])
minuit = pr.minuit(workspace.data(model), model).migrad().minos("mu")
ends = minuit.merrors["mu"]
print(f"mu = {minuit.values['mu']:.2f} {ends.lower:+.2f} {ends.upper:+.2f}")
