"""From a build configuration to a release."""

import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyhf_response.base.arrays import Array
from pyhf_response.base.caveats import Caveat, logged
from pyhf_response.base.errors import ResponseError, located
from pyhf_response.base.files import PathLike, check_replaceable
from pyhf_response.base.seeds import as_integer, stream
from pyhf_response.build.columns import Columns
from pyhf_response.build.config import IN_MEMORY, Config
from pyhf_response.build.description import about_of, unknown_variables
from pyhf_response.build.from_hepdata import with_tables_read
from pyhf_response.build.from_histograms import tally_histograms, tally_yields
from pyhf_response.build.read_config import load_config
from pyhf_response.build.sources.suspects import junk_toys
from pyhf_response.build.sources.uncertainties import Uncertainties
from pyhf_response.build.tallies import Tallies, input_name, tally_config
from pyhf_response.build.unused import unused_warnings
from pyhf_response.matrix.tally import Sums, Tally
from pyhf_response.matrix.toys import ToySet
from pyhf_response.release import storage
from pyhf_response.release.blocks import Sample
from pyhf_response.release.observed import (
    count_events,
    given_counts,
    loss_warnings,
    no_file_has_the_tree,
    reading_warnings,
)
from pyhf_response.release.release import Release

# These change the errors of every result, so every result repeats them.
_REPEATED = ("negative-eigenvalues",)


def _tidied(count: float) -> float:
    """Counts are means over toys, and most are whole."""
    return round(count) if abs(count - round(count)) < 1e-6 else round(count, 3)


def _gather(config: Config, tallies: Tallies) -> Tallies:
    """The tallies, with those of histograms and yields."""
    if tallies.fingerprint != config.fingerprint():
        raise ResponseError("the tallies were made with other binnings, toys or selections.")
    listed = {input_name(own, given) for own in config.with_samples for given in own.inputs}
    # A table in memory has no name to be known by.
    for name in sorted(
        one for one in listed ^ set(tallies.inputs) if not one.startswith(IN_MEMORY)
    ):
        raise ResponseError(
            f"no tally holds {name}. Give every part, tallied with the file's present options."
            if name in listed
            else f"a tally holds {name}, which the configuration does not list so. Tally again."
        )
    if set(tallies.varied) != {name for own in config.simulations for name in own.in_events}:
        raise ResponseError("the tallies lack a source, and are damaged. Write them again.")
    processes, events = {}, {}
    for simulation in config.with_samples:
        name = simulation.name
        if simulation.inputs:
            processes[name], counts = tallies.processes[name], tallies.events[name]
        elif simulation.histograms:
            processes[name], counts = tally_histograms(simulation, config)
        else:
            processes[name], counts = tally_yields(simulation, config)
        events[name] = {key: _tidied(count) for key, count in counts.items()}
    return replace(tallies, processes=processes, events=events)


def _nominal(tally: Tally) -> Tally:
    """Toys that come as files or histograms have no nominal one but their mean."""

    def mean(sums: Sums) -> Sums:
        return Sums(*(own if len(own) == 1 else own.mean(axis=0)[None] for own in sums))

    return Tally(mean(tally.selected), tally.generated and mean(tally.generated))


def _columns(config: Config, tallies: Tallies, warnings: list[Caveat]) -> list[Columns]:
    columns = []
    for simulation in config.simulations:
        name, tally = simulation.name, tallies.processes[simulation.name]
        if not tallies.events[name].get("read") and reading_warnings(tallies.events[name]):
            raise no_file_has_the_tree(f"process {name!r}", simulation.inputs[0].source)
        own = Columns(
            simulation.process, tally if config.causes is None else _nominal(tally), config
        )
        if config.causes is None:
            warnings += junk_toys(simulation, tally)
        warnings += [*loss_warnings(f"process {name!r}", tallies.events[name]), *own.warnings]
        columns.append(own)
    for name in sorted(tallies.events.keys() - {own.name for own in config.simulations}):
        warnings += [
            own.about(f"sample {name!r}") for own in reading_warnings(tallies.events[name])
        ]
    return columns


def _by_toy(config: Config, columns: list[Columns], seed: int) -> Iterator[Array]:
    for toy in range(config.n_toys):
        parts = [own.matrices(toy, stream(seed, toy, k)) for k, own in enumerate(columns)]
        yield np.concatenate(parts, axis=2)


def _collect(
    parts: Iterator[Array], shape: tuple[int, ...], spill: IO[bytes] | None
) -> Callable[[], Array]:
    """With a file to spill into, the matrices take no memory until the tallies are gone."""
    if spill is None:
        matrices = np.empty(shape)
        for toy, part in enumerate(parts):
            matrices[toy * len(part) : (toy + 1) * len(part)] = part
        return lambda: matrices
    for part in parts:
        spill.write(np.ascontiguousarray(part).data)
    spill.flush()
    return lambda: np.asarray(np.memmap(spill, float, "r", shape=shape))


def _assemble(config: Config, read: Callable[[], Tallies], spill: IO[bytes] | None) -> Release:
    counts, observed, warnings = None, dict[str, int](), unused_warnings(config)
    if config.counts is not None:
        with located("data, counts"):
            given = with_tables_read(config.counts, config.selection.regions, config.folder)
        counts = given_counts(given, config.selection, config.folder)
    elif config.data:
        counts, observed = count_events(config.data, config.selection)
        warnings += loss_warnings("data", observed)
        if not counts.any():
            text = "data: no event is in any reco bin, so all counts are 0."
            warnings.append(Caveat("zero-counts", text))
    else:
        text = "there is no `data`, so the release has no counts. Give commands --asimov."
        warnings.append(Caveat("no-data", text))
    warnings += unknown_variables(config)
    if config.statistics == "mean" and "statistics" not in config.written:
        text = (
            "with `format_version: 1` the default is `statistics: mean`, whose matrix does not "
            "reproduce the simulation. Write `format_version: 2`, or state `statistics`."
        )
        warnings.append(Caveat("format-1-statistics", text))
    gathered = _gather(config, read())
    columns = _columns(config, gathered, warnings)
    events: dict[str, Any] = {
        "data": observed,
        "processes": {own.name: gathered.events[own.name] for own in config.simulations},
    }
    sources = []
    if config.causes is not None:
        maker = Uncertainties(config, gathered, columns)
        sources = [maker.of(cause) for cause in config.causes]
        warnings += maker.warnings
        events["sources"] = maker.counts
        del maker
    seed, draws = as_integer(config.seed), max(config.draws, 1)
    stored = np.concatenate([own.stored + own.process.bins.start for own in columns])
    shape = (config.n_toys * draws, config.selection.regions[-1].bins.stop, len(stored))
    matrices = _collect(_by_toy(config, columns, seed), shape, spill)
    entries = np.concatenate([own.truth_entries() for own in columns])
    templates = np.zeros((len(entries), len(columns)))
    for k, own in enumerate(columns):
        templates[own.process.bins, k] = own.template()
    tallies = np.concatenate([own.mean_tally() for own in columns], axis=2)
    del columns, own, gathered
    toys = replace(ToySet.of(matrices(), truth_entries=entries, columns=stored), draws=draws)
    if (
        config.n_toys > 1
        and not config.draws
        and all(np.array_equal(toys.stored[0], one) for one in toys.stored)
    ):
        text = "all toys are alike. Vary a weight, a column, the selection or the files with {toy}."
        warnings.append(Caveat("identical-toys", text))
    notes = tuple(own for own in warnings if own.kind in _REPEATED)
    made = {
        "statistics": config.statistics,
        "seed": seed if config.draws else None,
        "config": config.written,
    }
    return Release(
        name=config.name,
        treatment=config.written.get("treatment", "smooth" if sources else None),
        toys=replace(toys.with_sources(sources), notes=notes),
        about=about_of(config),
        regions=config.selection.regions,
        processes=tuple(own.process for own in config.simulations),
        samples=tuple(
            Sample(own.process.name, own.process.name, own.normalisation)
            for own in config.simulations
        ),
        templates=templates,
        counts=counts,
        tallies=tallies,
        made=made | {"events": events},
        warnings=tuple(warnings),
    )


def build(
    config: Any,
    output: PathLike | None = None,
    *,
    tallies: Tallies | None = None,
    overwrite: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
) -> Release:
    """Build a release, and write it into the folder `output` if one is given.

    Args:
        config: a YAML file, or the same as a dict, in which arrays, data frames, binnings and
            histograms may stand in place of paths.
        tallies: sums made earlier by `tally`, used in place of reading the simulation.
    """
    own = load_config(config)

    def read() -> Tallies:
        return tallies or tally_config(own, (1, 1), workers, executor)

    if output is None:
        release = _assemble(own, read, None)
        logged(release.warnings)
        return release
    check_replaceable(output, overwrite, storage.own_files(output))
    folder = next(one for one in Path(output).resolve().parents if one.exists())
    try:
        with tempfile.TemporaryFile(dir=folder) as spill:
            _assemble(own, read, spill).save(output, overwrite=overwrite)
    except OSError as error:
        raise ResponseError(f"cannot write {output}: {error.strerror or error}.") from None
    release = Release.load(output)
    logged(release.warnings)
    return release
