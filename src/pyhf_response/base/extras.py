"""Optional libraries, imported when they are used."""

import importlib
from typing import Any

from pyhf_response.base.errors import ResponseError


def need(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ResponseError(
            f"this needs {module.partition('.')[0]}. Install it with: "
            f'pip install "pyhf-response[{extra}]" (from a checkout: pip install ".[{extra}]")'
        ) from None
