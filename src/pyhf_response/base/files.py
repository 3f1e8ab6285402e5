"""Reading text and JSON, and writing files so that a failure leaves the old one intact."""

import codecs
import hashlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from pyhf_response.base import limits
from pyhf_response.base.errors import ResponseError, located

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def label(path: PathLike) -> str:
    """How messages name a file."""
    return "standard input" if path == "-" else str(path)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn the operating system's complaints about `path` into a `ResponseError`."""
    if "\0" in str(path):
        raise ResponseError(f"{str(path)!r} holds a NUL character, as no path can. Remove it.")
    try:
        yield
    except FileNotFoundError:
        raise ResponseError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise ResponseError(f"{path} is a folder, where a file is needed. Name the file.") from None
    except OSError as error:
        raise ResponseError(f"cannot read {path}: {error.strerror or error}.") from None


def _standard_input() -> bytes:
    """In a notebook or a test it may be a stream of text alone, with no bytes beneath."""
    if sys.stdin is None or getattr(sys.stdin, "closed", False):
        raise ResponseError("standard input is closed. Name a file.")
    content: str | bytes = getattr(sys.stdin, "buffer", sys.stdin).read()
    return content.encode(errors="surrogatepass") if isinstance(content, str) else content


def read_bytes(path: PathLike) -> bytes:
    """The contents of a file, or of standard input for "-"."""
    with reading(path):
        return _standard_input() if path == "-" else Path(path).read_bytes()


def encoding_of(head: bytes) -> str:
    """The encoding that a text's first bytes mark; UTF-8 if they mark none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode(raw: bytes) -> str:
    try:
        return raw.decode(encoding_of(raw[:4]))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ResponseError(
            f"line {line} is not {error.encoding.upper()} text. Save the file as UTF-8."
        ) from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        keys = [key for key, _ in pairs]
        twice = next(key for key in keys if keys.count(key) > 1)
        raise ResponseError(f"the key {twice!r} appears twice in one object. Keep one of them.")
    return mapping


def _integer(text: str) -> float:
    """One too long for NumPy is as good as a float."""
    return int(text) if len(text) < 19 else float(text)


def _check_depth(document: Any) -> None:
    level = [document]
    for _ in range(limits.NESTING):
        inner = (
            own.values() if isinstance(own, dict) else own
            for own in level
            if isinstance(own, dict | list)
        )
        level = [
            item for own in inner if not {dict, list}.isdisjoint(map(type, own)) for item in own
        ]
    if level:
        raise ResponseError(limits.TOO_DEEP)


def parse_json(raw: bytes) -> Any:
    try:
        document = json.loads(
            decode(raw), object_pairs_hook=_without_duplicates, parse_int=_integer
        )
        _check_depth(document)
    except json.JSONDecodeError as error:
        raise ResponseError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Mend it there, or copy the file again if it was cut short."
        ) from None
    except RecursionError:
        raise ResponseError(limits.TOO_DEEP) from None
    return document


def read_json(path: PathLike) -> Any:
    raw = read_bytes(path)
    with located(label(path)):
        return parse_json(raw)


def sha256(path: Path) -> str:
    with reading(path), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _sync(path: Path) -> None:
    """A full disk may only show now, and must show before the old file is given up."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def check_replaceable(path: PathLike, overwrite: bool | None, own: Collection[str] = ()) -> None:
    """Refuse to replace anything unasked, or a folder that holds more than the files `own`.

    `overwrite` is None where there is no way to ask.
    """
    target = Path(path)
    with reading(path):
        names = {file.name for file in target.iterdir()} if target.is_dir() else None
    if not target.exists() or names == set():
        return
    if not overwrite:
        other_way = "" if overwrite is None else ", or replace it with --overwrite"
        raise ResponseError(f"{path} exists. Choose another name{other_way}.")
    if (names is None) == bool(own) or (names or set()) - set(own):
        extra = f" (it holds {min(names - set(own))})" if names and names - set(own) else ""
        raise ResponseError(f"{path} is not just an earlier output{extra}, so it is not replaced.")


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """A scratch folder that takes the place of `path` only once the block has succeeded."""
    target, mark = Path(path).resolve(), uuid.uuid4().hex[:12]
    scratch, old = (target.with_name(f".{target.name}.{mark}.{end}") for end in ("new", "old"))
    try:
        scratch.mkdir(parents=True)
        yield scratch
        for file in filter(Path.is_file, scratch.iterdir()):
            _sync(file)
        if target.exists():
            target.rename(old)
        scratch.rename(target)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise ResponseError(f"cannot write {path}: {error.strerror or error}.") from None
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only once the block has succeeded."""
    target = Path(path)
    scratch = None
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device must be written to, not replaced.
            yield target
            return
        target = target.resolve()
        scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name}")
        yield scratch
        _sync(scratch)
        scratch.replace(target)
    except OSError as error:
        raise ResponseError(f"cannot write {path}: {error.strerror or error}.") from None
    finally:
        if scratch is not None and scratch.exists():
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
