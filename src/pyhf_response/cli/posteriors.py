"""Commands for posteriors and unfolding."""

import re
from typing import Any

import click
import numpy as np

import pyhf_response
from pyhf_response.base.errors import ResponseError, check_choice
from pyhf_response.base.levels import ONE_SIGMA
from pyhf_response.cli import options


def _distribution(text: str) -> Any:
    """NAME(ARGUMENTS) of scipy.stats, with numbers alone as arguments."""
    from scipy import stats

    match = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    if not match:
        return text
    check_choice(
        "distribution",
        match[1],
        (name for name, own in vars(stats).items() if isinstance(own, stats.rv_continuous)),
    )
    parts = [part.rpartition("=") for part in match[2].split(",") if part.strip()]
    values = [
        (name.strip(), options.numbers(value, f"--prior {text}")[0]) for name, _, value in parts
    ]
    try:
        frozen = getattr(stats, match[1])(
            *(own for name, own in values if not name),
            **{name: own for name, own in values if name},
        )
    except TypeError:
        frozen = None
    if frozen is None or np.isnan(frozen.support()).any():
        raise ResponseError(
            f"--prior {text}: these are not the arguments of scipy.stats.{match[1]}."
        )
    return frozen


def _priors(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    if not all("=" in text for text in given):
        raise ResponseError(
            "--prior takes flat or jeffreys alone, or NAME=PRIOR for each parameter."
        )
    return {name: _distribution(text) for name, text in (one.split("=", 1) for one in given)}


@click.command()
@options.on_model
@click.option(
    "--prior",
    "priors",
    multiple=True,
    callback=_priors,
    metavar="[NAME=]PRIOR",
    help="flat, jeffreys, or of scipy.stats, like mu='norm(1, 0.2)'.",
)
@options.level(ONE_SIGMA, "Credibility")
@click.option("--evidence", is_flag=True, help="Also compute the log evidence.")
@click.option(
    "--sampler", type=click.Choice(["emcee", "nuts"]), help="By default emcee up to 8 parameters."
)
@click.option("--chains", type=int, help="Walkers of emcee, or chains of nuts.")
@click.option("--steps", type=int, help="In each chain.")
@click.option("--warmup", type=int, help="Steps that are thrown away first.")
@options.seed
def sample(data: Any, model: Any, **flags: Any) -> Any:
    """Sample the posterior."""
    return pyhf_response.sample(data, model, **flags)


@click.command()
@click.argument("first")
@click.argument("second")
@click.option("--prior-odds", default=1.0, show_default=True)
@click.option(
    "--threshold", default=1.0, show_default=True, help="Of the likelihood ratio, for plr."
)
@options.output_file
def odds(first: str, second: str, output_file: str | None, **flags: Any) -> None:
    """The odds of FIRST over SECOND, two posteriors that `sample` saved."""
    posteriors = [pyhf_response.load_result(path) for path in (first, second)]
    options.report(pyhf_response.odds(posteriors[0], posteriors[1], **flags), output_file)


@click.command()
@options.on_model
@click.option("--sample", metavar="NAME", help="By default the one that the POI scales.")
@click.option(
    "--groups",
    metavar="VARIABLE|FILE|0,0,1,...",
    help="A truth variable, a binning, or each bin's group.",
)
@click.option("--exposure", metavar="X[,X...]", help="Events per unit of cross section.")
@click.option("--differential", is_flag=True, help="Divide by the bin widths.")
@click.option("--strength", default=0.0, help="Of the regularisation; none by default.")
@click.option(
    "--penalty",
    type=click.Choice(["curvature", "slope", "size"]),
    default="curvature",
    show_default=True,
)
@click.option("--scan", is_flag=True, help="Also scan the strength.")
@click.option("--non-negative", is_flag=True, help="Keep the yields at 0 or above.")
@options.level(ONE_SIGMA)
@click.option(
    "--intervals",
    type=click.Choice(["profile", "covariance"]),
    help="By default profile, up to 20 groups.",
)
def unfold(data: Any, model: Any, groups: Any, exposure: Any, **flags: Any) -> Any:
    """Fit the truth bins of a sample."""
    if groups and re.fullmatch(r"[-\d,\s]+", groups):
        groups = options.numbers(groups, "--groups")
    if exposure is not None:
        exposure = np.squeeze(options.numbers(exposure, "--exposure"))
    return pyhf_response.unfold(data, model, groups=groups, exposure=exposure, **flags)
