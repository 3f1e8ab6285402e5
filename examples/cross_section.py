"""Fold the flux into the matrices, so that the parameter is a cross section."""

import numpy as np

import pyhf_response as pr

smearing = np.array([[0.6, 0.1, 0.0], [0.1, 0.6, 0.1], [0.0, 0.1, 0.6]])
detector = pr.toys_from_covariance(smearing, 0.02**2 * np.eye(3), over="reco", seed=1)

# Flux times targets in each energy bin: events per 1e-38 cm^2. Its errors are strongly correlated.
exposure = np.array([900.0, 1500.0, 600.0])
flux = pr.toys_from_covariance(exposure, 0.08**2 * (0.8 + 0.2 * np.eye(3)), seed=2)
toys = pr.compose(detector, flux, independent=True, n_toys=1000, seed=3)

# The model: a cross section proportional to the energy, with the slope `sigma`.
energy = [0.5, 1.0, 2.0]
modifiers = [
    {"name": "sigma", "type": "normfactor", "data": None},
    toys.modifier("flux_and_detector"),
]
signal = {"name": "signal", "data": energy, "modifiers": modifiers}
workspace = pr.Workspace({
    "channels": [{"name": "energy", "samples": [signal]}],
    "observations": [{"name": "energy", "data": [301, 742, 598]}],
    "measurements": [{"name": "fit", "config": {"poi": "sigma", "parameters": []}}],
    "version": "1.0.0",
})  # fmt: skip
model = workspace.model(treatment="gaussian")
result = pr.interval(workspace.data(model), model)
print(f"sigma = {result.best_fit:.3f}, {result.lower:.3f} to {result.upper:.3f} (1e-38 cm^2 / GeV)")
