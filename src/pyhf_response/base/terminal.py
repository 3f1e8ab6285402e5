"""How both command lines speak: results on standard output, all else on standard error."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import click

from pyhf_response.base.errors import ResponseError
from pyhf_response.base.files import write_text


def emit(text: str, output_file: str | None) -> None:
    if output_file in (None, "-"):
        click.echo(text)
    else:
        write_text(str(output_file), text + "\n")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


@contextmanager
def as_command() -> Iterator[None]:
    """One message for bad input. The log is off, since a command prints its warnings itself."""
    log = logging.getLogger("pyhf_response")
    log.disabled, before = True, log.disabled
    try:
        yield
    except ResponseError as error:
        raise click.ClickException(str(error)) from None
    except MemoryError:
        raise click.ClickException("out of memory. Use fewer toys, bins or workers.") from None
    finally:
        log.disabled = before
