"""The command that draws."""

from functools import partial
from typing import Any

import click

import pyhf_response
from pyhf_response.base.errors import ResponseError, listing
from pyhf_response.base.extras import need
from pyhf_response.base.terminal import warn
from pyhf_response.cli import options

_OF_RELEASE = ("matrix", "efficiency", "uncertainty", "variation", "truth")
_OF_WORKSPACE = ("stack", "weights")
_OF_RESULT = (
    "compatibility",
    "distances",
    "likelihood",
    "p-values",
    "region",
    "statistic",
    "band",
    "corner",
    "predictive",
    "unfolded",
    "strengths",
)


def _workspace_panels(kind: str, source: str, fixed: Any, **model: Any) -> list[Any]:
    data, own = options.load_model(source, **model)
    if kind == "weights":
        fit = pyhf_response.fit(data, own, fixed=fixed)
        warn(fit.warnings)
        return [
            partial(pyhf_response.plot.weights, fit, name) for name in list(fit.toy_weights) or [""]
        ]
    both = [pyhf_response.rates(data, own, fitted=fitted, fixed=fixed) for fitted in (False, True)]
    warn(both[1].warnings)
    return [
        partial(pyhf_response.plot.stack, rates, name)
        for name in both[0].channels
        for rates in both
    ]


def _refuse_unused(kind: str, **flags: Any) -> None:
    """A figure that ignored a patch would pass for the patched model."""
    with_variable = {*_OF_RELEASE, "corner"} - {"uncertainty", "variation"}
    for name, value in flags.items():
        kinds = {"process": _OF_RELEASE, "variable": with_variable}.get(name, _OF_WORKSPACE)
        if value and kind not in kinds:
            flag = "fix" if name == "fixed" else name
            raise ResponseError(f"--{flag} applies only to {listing(sorted(kinds))}. Leave it out.")


@click.command(
    epilog=f"SOURCE is a release for {', '.join(_OF_RELEASE)}; a workspace for "
    f"{' and '.join(_OF_WORKSPACE)}; and a result saved with --output-file for the others."
)
@click.argument("kind", type=click.Choice([*_OF_RELEASE, *_OF_WORKSPACE, *_OF_RESULT]))
@click.argument("source")
@click.option(
    "--output", "-o", required=True, metavar="FILE", help="A .pdf, .png or .svg to write."
)
@click.option("--process", metavar="NAME", help="Of a release; the signal by default.")
@click.option(
    "--variable",
    multiple=True,
    metavar="NAME",
    help='A truth variable, or "bin"; for corner, a parameter in place of the first six.',
)
@options.model_choice
@options.treatment
@options.fix
def plot(
    kind: str,
    source: str,
    output: str,
    process: str | None,
    variable: tuple[str, ...],
    **model: Any,
) -> None:
    """Draw a figure of a release, a workspace or a saved result."""
    need("matplotlib", "plot").use("Agg")
    from pyhf_response.plot import sheets

    _refuse_unused(kind, process=process, variable=variable, **model)
    if kind in _OF_RELEASE:
        panels = sheets.release_panels(kind, pyhf_response.Release.load(source), process, variable)
    elif kind in _OF_WORKSPACE:
        panels = _workspace_panels(kind, source, **model)
    elif kind == "corner":
        sheets.save_figure(
            pyhf_response.plot.corner(pyhf_response.load_result(source), variable).figure, output
        )
        return
    elif kind == "predictive":
        panels = sheets.predictive_panels(pyhf_response.load_result(source))
    else:
        draw = getattr(pyhf_response.plot, kind.replace("-", "_"))
        panels = [partial(draw, pyhf_response.load_result(source))]
    sheets.save_panels(panels, output)
