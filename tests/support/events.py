"""Small simulated samples, and a plain histogram of them."""

import numpy as np

RECO, TRUTH = [-np.inf, -1, 0, 1, np.inf], [-np.inf, -0.5, 0.5, np.inf]


def simulate(count=2000, seed=0, n_toys=3):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=count)
    events = {"true_x": truth, "reco_x": truth + rng.normal(0, 0.5, count)}
    events |= {"passed": rng.random(count) < 0.7, "w": rng.uniform(0.5, 1.5, count)}
    for toy in range(n_toys):
        events[f"w_{toy}"] = rng.uniform(0.8, 1.2, count)
        events[f"reco_x_{toy}"] = events["reco_x"] + 0.1 * toy
        events[f"passed_{toy}"] = rng.random(count) < 0.6
    return events


def subset(events, kept):
    return {name: values[kept] for name, values in events.items()}


def plain_matrix(events, reco="reco_x", passed="passed", weights=None, generated=None):
    weights = np.ones(len(events["true_x"])) if weights is None else weights
    selected = np.histogram2d(
        events[reco], events["true_x"], [RECO, TRUTH], weights=weights * events[passed]
    )
    return selected[0] / np.histogram(events["true_x"], TRUTH, weights=generated)[0]


def config(process, **more):
    signal = {"truth": {"true_x": TRUTH}, **process}
    return {"reco": {"reco_x": RECO}, "processes": {"signal": signal}, "statistics": "raw", **more}


def write_csv(path, events, delimiter=","):
    table = np.column_stack(list(events.values()))
    np.savetxt(path, table, "%.17g", delimiter, header=delimiter.join(events), comments="")
    return path
