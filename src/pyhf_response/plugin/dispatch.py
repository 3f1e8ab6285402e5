"""Send a `pyhf` command to this package if, and only if, its input has a response modifier."""

import functools
import importlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.files import encoding_of, label, parse_json, read_bytes
from pyhf_response.base.terminal import as_command
from pyhf_response.workspace.spec import mentions_response

_COMMANDS = ("fit", "cls", "inspect", "prune", "rename", "combine", "sort", "digest", "json2xml")
_PATCHSET_COMMANDS = ("apply", "verify")
_IN_RELEASE = ("manifest.json", "workspace.json")
_INPUTS = ("workspace", "workspace_one", "workspace_two", "background_only", "patchset", "patch")


@dataclass(frozen=True)
class Input:
    """A file that a command was given. `raw` is None if it could not be read."""

    path: str
    raw: bytes | None

    @classmethod
    def read(cls, path: str) -> "Input":
        with suppress(ResponseError, OSError):
            if path != "-" and all((Path(path) / name).is_file() for name in _IN_RELEASE):
                path = str(Path(path) / "workspace.json")
            return cls(path, read_bytes(path))
        return cls(path, None)

    def document(self) -> Any:
        raw = read_bytes(self.path) if self.raw is None else self.raw
        with located(label(self.path)):
            return parse_json(raw)

    def has_response(self) -> bool:
        raw = self.raw or b""
        text = raw.decode(encoding_of(raw[:4]), errors="replace")
        if "response" not in text and "\\u" not in text:
            return False
        try:
            return mentions_response(self.document())
        except ResponseError:
            return '"response"' in text

    def replayed(self, folder: str) -> str:
        """A path from which the same bytes can be read again: a pipe gives them only once."""
        if self.raw is None or (self.path != "-" and Path(self.path).is_file()):
            return self.path
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".json", delete=False) as copy:
            copy.write(self.raw)
        return copy.name


def _each(value: Any, change: Callable[[Any], Any]) -> Any:
    return tuple(change(one) for one in value) if isinstance(value, tuple) else change(value)


def _wrap(name: str, stock: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(stock)
    def callback(**arguments: Any) -> Any:
        inputs = {key: _each(arguments[key], Input.read) for key in _INPUTS if key in arguments}
        flat = [
            one for own in inputs.values() for one in (own if isinstance(own, tuple) else [own])
        ]
        if any(one.has_response() for one in flat):
            from pyhf_response.plugin import commands

            with as_command():
                return getattr(commands, name)(stock, **arguments | inputs)
        with tempfile.TemporaryDirectory() as folder:
            paths = {
                key: _each(own, lambda one: one.replayed(folder)) for key, own in inputs.items()
            }
            return stock(**arguments | paths)

    return callback


def wrap_commands() -> None:
    commands = importlib.import_module("pyhf.cli").cli.commands
    for group, names in (
        (commands, _COMMANDS),
        (commands["patchset"].commands, _PATCHSET_COMMANDS),
    ):
        for name in names:
            group[name].callback = _wrap(name, group[name].callback)
