"""Commands for fits and frequentist tests."""

from typing import Any

import click

import pyhf_response
from pyhf_response.cli import options

_one_sided = options.combined(
    click.option(
        "--test-stat", type=click.Choice(["qtilde", "q"]), default="qtilde", show_default=True
    ),
    click.option(
        "--calctype",
        type=click.Choice(["asymptotics", "toybased"]),
        help="Asymptotics by default; toybased if --pseudo-experiments is given.",
    ),
)
# Accepted so that a `pyhf cls` command line can be reused; the engine needs neither.
_ignored_by_engine = options.combined(
    click.option("--backend", expose_value=False, hidden=True),
    click.option("--optimizer", expose_value=False, hidden=True),
    click.option("--optconf", multiple=True, expose_value=False, hidden=True),
)


@click.command()
@options.on_model
@options.bootstrap
@options.seed
@click.option("--value", is_flag=True, expose_value=False, hidden=True)
@_ignored_by_engine
def fit(data: Any, model: Any, **flags: Any) -> Any:
    """Find the global best fit, with uncertainties."""
    return pyhf_response.fit(data, model, **flags)


@click.command()
@options.on_model
@click.option("--test-poi", default=1.0, show_default=True, help="The signal strength to test.")
@_one_sided
@options.experiments
@_ignored_by_engine
def cls(data: Any, model: Any, **flags: Any) -> Any:
    """CLs at one signal strength, with its expected band."""
    return pyhf_response.cls(data, model, **flags)
