"""The observed counts of a release."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.base.caveats import Caveat
from pyhf_response.base.errors import ResponseError, listing, located
from pyhf_response.events.source import Quantities, Source
from pyhf_response.events.table import SKIPPED
from pyhf_response.events.vector import as_vector, read_vector
from pyhf_response.release.blocks import possible_bins, reco_place
from pyhf_response.release.selection import Selection, Selector, texts_of


def loss_warnings(place: str, events: Mapping[str, float]) -> list[Caveat]:
    warnings = []
    if count := events.get("nan"):
        text = f"{count:g} events have NaN in a reco variable."
        if events.get("without_object"):
            text = (
                f"{count:g} events have NaN in a reco variable, or lack its object, and are not "
                "selected. To require the object, add a condition like count(name) > 0."
            )
        warnings.append(Caveat("reco-nan", text))
    if count := events.get("out_of_range"):
        text = f"{count:g} events pass the selection but lie outside the reco binning."
        warnings.append(Caveat("outside-reco-binning", text))
    if count := events.get("generated_nan"):
        text = f"{count:g} events are generated with NaN in a truth variable."
        warnings.append(Caveat("truth-nan", text))
    if count := events.get("generated_out_of_range"):
        text = f"{count:g} events are generated outside the truth binning."
        warnings.append(Caveat("outside-truth-binning", text))
    return [warning.about(place) for warning in (*warnings, *reading_warnings(events))]


def reading_warnings(notes: Mapping[str, float]) -> list[Caveat]:
    """From the `notes` of tables."""
    warnings = []
    if skipped := [key.removeprefix(SKIPPED) for key in notes if key.startswith(SKIPPED)]:
        text = (
            f"{len(skipped)} files lack the tree and are skipped: {listing(skipped)}. Check that "
            "their jobs ended well."
        )
        warnings.append(Caveat("skipped-files", text))
    if count := notes.get("comment_rows"):
        text = (
            f"{count:g} full rows start with # and are taken as comments. If they are events, "
            "quote their first field; if not, put a space after the #."
        )
        warnings.append(Caveat("comment-rows", text))
    return warnings


def no_file_has_the_tree(place: str, source: Source) -> ResponseError:
    if source.tree is None:
        return ResponseError(f"{place}: none of the files has a tree. Check the path.")
    return ResponseError(
        f"{place}: none of the files has the tree {source.tree!r}. Check its spelling, or leave "
        "`tree` out to take the files' only tree or be told their names."
    )


def count_events(sources: Sequence[Source], selection: Selection) -> tuple[Array, dict[str, int]]:
    counts, events = np.zeros(selection.regions[-1].bins.stop + 1), Counter[str]()
    for source in sources:
        with located(f"data, {source.label}"):
            quantities = Quantities(source, texts_of(selection))
            selector = Selector(selection, quantities)
            for chunk in quantities.chunks():
                events.update(read=chunk.read, cut=chunk.read - len(chunk))
                np.add.at(counts, selector.index(chunk, events), 1.0)
            events.update(quantities.table.notes)
    if sources and all(SKIPPED + source.label in events for source in sources):
        raise no_file_has_the_tree("data", sources[0])
    return counts[:-1], dict(events)


def given_counts(given: Any, selection: Selection, folder: Path) -> Array:
    """From a list or a file, or one of those for each region."""
    regions = selection.regions
    shapes = {region.name: region.binning.shape for region in regions}
    with located("data, counts"):
        if not isinstance(given, Mapping):
            joined = regions[0].binning.shape if len(regions) == 1 else (regions[-1].bins.stop,)
            given, shapes = {"": given}, {"": joined}
        elif set(given) != set(shapes):
            raise ResponseError(
                f"give them for the regions {listing(shapes)}, not {listing(given)}."
            )
        counts = np.concatenate(
            [_vector(given[name], shape, folder) for name, shape in shapes.items()]
        )
        whole = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
        for index in np.flatnonzero(~whole | ((counts > 0) & ~possible_bins(regions)))[:1]:
            raise ResponseError(
                f"{reco_place(regions, index)} has {counts[index]:g} events. Give raw counts: "
                "whole numbers from 0, and none in an impossible bin."
            )
    return counts


def _vector(given: Any, shape: tuple[int, ...], folder: Path) -> Array:
    if isinstance(given, str | os.PathLike):
        return read_vector(folder / given, shape)
    return as_vector(given, shape, "the list")
