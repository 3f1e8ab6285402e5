"""Reading results back."""

from importlib import import_module
from typing import Any

from pyhf_response.base.files import PathLike
from pyhf_response.base.records import read_result

_HOMES = (
    "infer.bayes.odds",
    "infer.bayes.posterior",
    "infer.check",
    "infer.cls",
    "infer.coverage",
    "infer.fit",
    "infer.interval",
    "infer.limit",
    "infer.pvalue",
    "infer.rates",
    "infer.scan",
    "infer.significance",
    "infer.unfold",
    "release.compare",
)


def load_result(path: PathLike) -> Any:
    """A result that `save` or `--output-file` wrote."""
    for home in _HOMES:
        import_module(f"pyhf_response.{home}")
    return read_result(path)
