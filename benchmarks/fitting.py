"""One fit, the cost of truth bins, and an asymptotic test of a large plain workspace."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyhf
from harness import compare, in_turn, mean_seconds, peak_megabytes, reference, remu, seconds, show
from support import specs

import pyhf_response


def one_fit():
    path = reference() / "remu/05/modelB.json"
    fit = partial(pyhf_response.fit, *specs.loaded(path))
    times = in_turn(lambda: mean_seconds(fit, 100), lambda: remu("fit", path))
    compare("fit of 05/modelB against ReMU", *times, 10)


def large_workspace(folder, n_truth):
    rng = np.random.default_rng(1)
    np.savez(folder / "m.npz", matrices=rng.uniform(0.009, 0.011, (500, 60, n_truth)))
    samples = [
        specs.sample(
            name,
            rng.uniform(0, 2000 / n_truth, n_truth),
            specs.normfactor(name),
            specs.response(file="m.npz"),
        )
        for name in ("mu", "nu")
    ]
    (folder / "ws.json").write_text(
        json.dumps(specs.workspace({"sr": (np.full(60, 20), *samples)}))
    )
    return folder / "ws.json"


def truth_bins():
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for n_truth in (200, 2000):
            path = large_workspace(Path(folder), n_truth)
            data, model = specs.loaded(path)
            times[n_truth] = seconds(partial(model.logpdf, [1.0, 1.0], data), 200)
        code = (
            f"import pyhf_response as pr; ws = pr.Workspace.load({str(path)!r}); "
            "model = ws.model(); pr.fit(ws.data(model), model)"
        )
        peak, size = peak_megabytes(code), path.with_name("m.npz").stat().st_size / 1e6
    detail = f"{times[2000] * 1e3:.3g} against {times[200] * 1e3:.3g} ms"
    show("logpdf with 2,000 truth bins against 200", detail, times[2000] / times[200], "<=", 1.1)
    show(
        "peak memory of that fit over its file",
        f"{peak:.0f} and {size:.0f} MB",
        peak / size,
        "<=",
        1.5,
    )


def atlas():
    folder = reference() / "atlas-sbottom"
    patch = json.loads((folder / "patch.sbottom_1300_205_60.json").read_text())
    data, model = specs.loaded(folder / "BkgOnly.json", patches=[patch])
    ours, theirs = seconds(lambda: pyhf_response.cls(data, model)), {}
    for backend in ("numpy", "jax"):
        pyhf.set_backend(backend)
        # The shortest run leaves out jax's compilation.
        theirs[backend] = seconds(lambda: pyhf.infer.hypotest(1.0, data, model), 2)
    pyhf.set_backend("numpy")
    best = min(theirs, key=theirs.get)
    compare(f"asymptotic CLs of the ATLAS workspace against pyhf ({best})", ours, theirs[best], 5)


def main():
    one_fit()
    truth_bins()
    atlas()
