"""Teach pyhf's own classes and command line the response modifier."""

from typing import Any

import pyhf

from pyhf_response.workspace.spec import mentions_response


def _new_workspace(cls: type, spec: Any = None, *_: Any, **__: Any) -> Any:
    if cls is pyhf.Workspace and mentions_response(spec):
        from pyhf_response.workspace.workspace import Workspace

        cls = Workspace
    return dict.__new__(cls)


def _new_model(cls: type, spec: Any = None, *_: Any, **__: Any) -> Any:
    if cls is pyhf.Model and mentions_response(spec):
        from pyhf_response.workspace.model import Model

        cls = Model
    return object.__new__(cls)


def register() -> None:
    """Make `pyhf.Workspace(spec)`, `pyhf.Model(spec)` and the `pyhf` command accept responses.

    A specification without the modifier still gives pyhf's own classes. Calling this twice
    does no harm.
    """
    if pyhf.Workspace.__new__ is _new_workspace:
        return
    # The classes stay the same objects, so names that were imported earlier follow.
    pyhf.Workspace.__new__ = staticmethod(_new_workspace)
    pyhf.Model.__new__ = staticmethod(_new_model)
    from pyhf_response.plugin.dispatch import wrap_commands

    wrap_commands()
