"""Checking documents against the JSON Schemas that ship with the package."""

import json
import reprlib
from functools import cache
from pathlib import Path
from typing import Any

import jsonschema

from pyhf_response.base.errors import ResponseError, suggestion

_PACKAGE = Path(__file__).parents[1]


@cache
def load_schema(name: str) -> dict[str, Any]:
    folder = _PACKAGE / "schemas"
    if not folder.is_dir():
        # An editable install runs from the checkout, where the schemas lie beside src/.
        folder = _PACKAGE.parents[1] / "schemas"
    schema: dict[str, Any] = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
    return schema


def explain(error: jsonschema.ValidationError) -> str:
    """One short sentence on a schema violation, without the place."""
    schema = error.schema if isinstance(error.schema, dict) else {}
    instance: Any = error.instance
    if error.validator == "additionalProperties":
        known = schema.get("properties", {})
        key = next(key for key in instance if key not in known)
        return f"unknown key {key!r}. {suggestion(key, known)}"
    if error.validator in ("oneOf", "anyOf", "not", "pattern", "const") and "description" in schema:
        return f"{reprlib.repr(instance)} is not allowed. {schema['description']}"
    return error.message.replace(repr(instance), reprlib.repr(instance)) + "."


def check_schema(document: Any, name: str) -> None:
    """Raise a `ResponseError` that names the first key at which `document` breaks a schema."""
    errors = jsonschema.Draft7Validator(load_schema(name)).iter_errors(document)
    # A misspelt key also makes a required one missing; the misspelling is the better message.
    error = min(errors, key=lambda e: e.validator != "additionalProperties", default=None)
    if error is not None:
        place = ".".join(str(part) for part in error.absolute_path)
        raise ResponseError(f"{place}: {explain(error)}" if place else explain(error))
