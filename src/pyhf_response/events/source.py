"""A table of events with its options, and named quantities read from it."""

import glob
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.base.errors import ResponseError
from pyhf_response.base.files import reading
from pyhf_response.events.binary import MemoryTable, NumpyTable, ParquetTable, RootTable
from pyhf_response.events.formula import Formula, is_true
from pyhf_response.events.table import Chunk, Table, chunk_rows, loosely
from pyhf_response.events.text import TextTable


def expand(pattern: str, folder: Path) -> list[Path]:
    """The files that a path or a glob names, in order."""
    if "://" in pattern or "\0" in pattern:
        raise ResponseError(f"{pattern!r} is not a path on this machine. Download the file first.")
    if ".root:" in pattern and not (folder / pattern).exists():
        raise ResponseError(f"{pattern!r} is not a path. Give the file alone, and a `tree`.")
    if not glob.has_magic(pattern) or (folder / pattern).exists():
        return [folder / pattern]
    found = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
    if not found:
        raise ResponseError(f"no file matches {folder / pattern}. Check the pattern.")
    return [folder / name for name in found]


def words_in(texts: Iterable[str]) -> set[str]:
    """All that may be a column's name: each text itself, and the names in it as a formula."""
    return {word for text in texts for word in (text, *re.findall(r"[^\W\d][\w.]*", text))}


@dataclass(frozen=True)
class Source:
    """`events` is a path, or columns in memory. `columns` maps our names to formulas of theirs."""

    events: Any
    label: str
    columns: Mapping[str, str] = field(default_factory=dict)
    cuts: tuple[str, ...] = ()
    scale: float = 1.0
    tree: str | None = None
    header: tuple[str, ...] | None = None
    decimal: str | None = None

    def open(self, texts: Iterable[str]) -> Table:
        """The kind of a file is told by its first bytes. `texts` help to find a header."""
        if not isinstance(self.events, Path):
            return MemoryTable(self.events)
        with reading(self.events), self.events.open("rb") as stream:
            magic = stream.read(6)
        if not self.events.is_file():
            raise ResponseError("this is a pipe or a device, and is read twice. Give a file.")
        if magic[:4] == b"root" and magic[4:5] == b"\0":
            return RootTable(self.events, self.tree)
        if magic[:4] == b"PAR1":
            return ParquetTable(self.events)
        if magic == b"\x93NUMPY" or magic[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
            return NumpyTable(self.events, self.header)
        wanted = words_in([*texts, *self.cuts, *self.columns.values()])
        return TextTable(self.events, wanted, self.header, self.decimal)


class Quantities:
    """Turns names and formulas into functions of a chunk, and notes the columns that they need."""

    def __init__(self, source: Source, texts: Iterable[str]) -> None:
        self.source, self.table = source, source.open(texts)
        self.needed: dict[str, None] = {}
        self._cuts = [self.compile(cut) for cut in source.cuts]

    def compile(self, text: str, varied: Mapping[str, str] | None = None) -> Formula:
        """A name means its entry in `varied`, else in the source's `columns`, else a column."""
        return self._compile(text, varied or {}, self.source.columns)

    def _check_spelling(self, text: str, entries: Iterable[str]) -> None:
        """The file's columns are found in any case, so a near miss would bypass an entry."""
        for name in entries:
            if loosely(name) == loosely(text) and not {name, text} <= set(self.table.names):
                raise ResponseError(
                    f"{text!r} and the entry {name!r} of `columns` differ only in case or "
                    "spacing. Spell them alike, or choose another name."
                )

    def _compile(self, text: str, varied: Mapping[str, str], defined: Mapping[str, str]) -> Formula:
        if text in varied:
            return self._compile(varied[text], {}, self.source.columns)
        if text in defined:
            # A definition reads the file's columns, and follows those that the toys vary.
            of_file = {name: own for name, own in varied.items() if name not in defined}
            return self._compile(defined[text], of_file, {})
        self._check_spelling(text, [*varied, *defined])
        if self.table.has(text) or (re.fullmatch(r"[^\W\d][\w. ]*", text) and " " not in text):
            name = self.table.find(text)
            self.needed[name] = None
            return Formula.column(name)
        formula = Formula.parse(text)
        parts = {name: self._compile(name, varied, defined) for name in formula.names}
        return Formula(
            tuple(column for part in parts.values() for column in part.names),
            lambda lookup: formula.evaluate(lambda name: parts[name].evaluate(lookup)),
        )

    def chunks(self, width: int = 1) -> Iterator["Events"]:
        """The events that pass the cuts. `width` is the length to expect of vectors."""
        first, names = 0, list(self.needed) or list(self.table.names[:1])
        for chunk in self.table.chunks(names, chunk_rows(len(names) + width)):
            count = len(chunk[names[0]])
            events = Events(chunk, np.arange(first, first + count), count)
            for cut in self._cuts:
                events = events.where(is_true(events.value(cut)))
            first += count
            yield events


@dataclass(frozen=True)
class Events:
    columns: Chunk
    numbers: Array  # each event's position in its table
    read: int  # before the cuts

    def __len__(self) -> int:
        return len(self.numbers)

    def where(self, kept: Array) -> "Events":
        if kept.all():
            return self
        return Events(
            {name: own[kept] for name, own in self.columns.items()}, self.numbers[kept], self.read
        )

    def values(self, formula: Formula) -> Array:
        """(event,), or (event, universe) if the formula reads a vector."""
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(formula.evaluate(self.columns.__getitem__))
            except ResponseError:
                raise
            except ValueError:
                raise ResponseError(
                    f"the vectors among {formula.names} differ in length."
                ) from None
        return values if values.ndim else np.full(len(self), values)

    def value(self, formula: Formula) -> Array:
        values = self.values(formula)
        if values.ndim != 1:
            raise ResponseError(
                f"{' or '.join(map(repr, formula.names))} is a vector, where one number for each "
                "event is needed. Pick an element, like name[0]."
            )
        return values
