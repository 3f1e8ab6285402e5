"""A posterior with a prior of one's own, and the odds against no signal. Writes posterior.png."""

from pathlib import Path

from scipy import stats

import pyhf_response as pr

workspace = pr.Workspace.load(Path(__file__).parent / "quickstart" / "release")
model = workspace.model()
data = workspace.data(model)

options = {"level": 0.95, "evidence": True, "steps": 400, "warmup": 100, "seed": 1}
with_signal = pr.sample(data, model, priors={"mu": stats.expon(scale=1)}, **options)
without = pr.sample(data, model, fixed={"mu": 0}, **options)

print(f"95% credible upper limit: mu < {with_signal.parameters['mu'].upper_limit:.2f}")
odds = pr.odds(without, with_signal)
print(
    f"log Bayes factor for no signal: {odds.log_bayes_factor:.3f} +- "
    f"{odds.log_bayes_factor_error:.3f}"
)
pr.plot.corner(with_signal).figure.savefig("posterior.png")
