"""Ntuples as experiments write them: odd names, nested fields, universes and empty jobs."""

import subprocess
import sys

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot
from pyarrow import parquet
from support.ntuples import KINDS, read, stored

from pyhf_response import ResponseError, build
from pyhf_response.events import table

EDGES = [0, 30, 60, np.inf]


def built(events, process=None, **options):
    signal = {"truth": {"t": EDGES}, "events": events, **(process or {})}
    config = {"reco": {"r": EDGES}, "statistics": "raw", "data": {"counts": [1, 1, 1]}}
    return build(config | {"processes": {"signal": signal}} | options)


def kinds_of(release):
    return [own.kind for own in release.warnings]


@pytest.mark.parametrize(
    "name", ["pass", "lambda", "a.b", "a.if", "Aux:pt", "ns::x", "jet-pt", "2nd", "p [GeV]", "x!"]
)
@pytest.mark.parametrize("kind", ["lists", "parquet", "text"])
def test_any_name_in_a_formula(name, kind, tmp_path):
    columns, events = {name: [4.0, 6.0], "y": [1.0, 2.0]}, tmp_path / "events"
    if kind == "text":
        pd.DataFrame(columns).to_csv(events, index=False)
    else:
        events = stored(kind, columns, events)
    for values in read(
        events, f"{name} / 2 - y", f"`{name}`/2-y", "own", columns={"own": f"({name})/2-y"}
    ):
        assert values.tolist() == [1, 1]


def test_backticks_tell_a_name_from_a_difference():
    columns = {"a": [5], "b": [3], "a-b": [7], "not": [1], "`": [9]}
    found = read(columns, "a-b + 0", "`a-b` + 0", "`not` + ```` ")
    assert np.ravel(found).tolist() == [2, 7, 10]


@pytest.mark.parametrize(
    "text", ["x.real + 0", "(x).__class__", "x # > 3", "x if x else x", "f'{x}'"]
)
def test_nothing_is_executed(text):
    with pytest.raises(ResponseError):
        read({"x": [1.0]}, text)


@pytest.mark.parametrize("kind", [*KINDS, "text", "odd text"])
def test_integers_stay_exact(kind, tmp_path):
    ids, runs, events = [2**64 - 1, 2**63 + 2, 2**53 + 1], [300_001, 7, -13], tmp_path / "events"
    if "text" in kind:
        rows = [
            f"{one}{'.0' if run == 7 else ''},{run}\n" for one, run in zip(ids, runs, strict=True)
        ]
        events.write_text("id,run\n" + (",,,\n" if "odd" in kind else "").join(rows))
    elif kind == "arrow":
        events = pa.table({"id": np.array(ids, "u8"), "run": runs})
    else:
        events = stored(kind, {"id": np.array(ids, "u8"), "run": np.array(runs, "i4")}, events)
    for text, exact in {
        "id % 10": lambda one, _: one % 10,
        "id == 18446744073709551614": lambda *_: False,
        "(id + run) // 4 % 2": lambda one, run: (one + run) // 4 % 2,
        "(id * id - 1) % 1000": lambda one, _: (one * one - 1) % 1000,
        "(run * 10**12 + 1) % 7": lambda _, run: (run * 10**12 + 1) % 7,
        "fmod(run, 10)": lambda _, run: abs(run) % 10 * np.sign(run),
        "2 ** -1 + run / 2": lambda _, run: 0.5 + run / 2,
    }.items():
        assert read(events, text)[0].tolist() == list(map(exact, ids, runs)), text


def test_integers_stay_exact_beside_missing_ones():
    events = {"ids": [[2**62 + 1, 2**62 + 2], []], "id": pd.array([2**60 + 1, None], "Int64")}
    found = read(events, "ids[0] % 2", "max(ids) % 2", "sum(ids * 8 + 1) % 16", "id % 2")
    np.testing.assert_array_equal(found, [[1, np.nan], [0, np.nan], [10, 0], [1, np.nan]])


@pytest.mark.parametrize("kind", ["rntuple", "parquet", "awkward", "arrow", "lists"])
def test_nested_fields(kind, tmp_path):
    jets = ak.Array([[{"pt": 1.0, "eta": 5.0}, {"pt": 2.0, "eta": 6.0}], []])
    mu = ak.Array([{"p": {"x": 3.0, "y": 0.0}, "q": 1}, {"p": {"x": 4.0, "y": 0.0}, "q": -1}])
    columns = {"jets": jets, "mu": mu}
    events = columns if kind == "lists" else stored(kind, columns, tmp_path / "events")
    found = read(events, "jets.eta[argmax(jets.pt)]", 'mu.p.x * mu["q"]')
    np.testing.assert_array_equal(found, [[6, np.nan], [3, -4]])


def test_open_trees_and_arrow_tables(tmp_path):
    columns = {"t": np.array([10.0, 10.0]), "r": np.array([10.0, 40.0])}
    for kind in ("ttree", "rntuple"):
        with uproot.open(stored(kind, columns, tmp_path / kind)) as file:
            assert built({"table": file["events"]}).matrices[0, :, 0].tolist() == [0.5, 0.5, 0]
            with pytest.raises(ResponseError, match="no named columns"):
                built({"table": file})
    assert built(pa.table(columns)).matrices[0, :, 0].tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("kind", ["vector", "thousandths", "rntuple", "parquet", "dicts"])
def test_universes_that_only_the_events_in_the_cut_have(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_VALUES", 1)
    rng = np.random.default_rng(2)
    t, r = rng.uniform(0, 90, (2, 900))
    inside = (np.arange(900) > 300) & (rng.random(900) < 0.7)
    thousandths = rng.integers(800, 1200, (900, 4)).astype("u2")
    vectors = ak.unflatten(thousandths[inside].ravel(), 4 * inside)
    maps = [
        [("other", [1.0]), ("flux", own)][:: rng.choice([1, -1])] if own else []
        for own in (vectors / 1000).tolist()
    ]
    columns, path, weight = {"t": t, "r": r, "kept": inside}, tmp_path / "events", 'w["flux"]'
    if kind == "vector":
        events, weight = stored("ttree", columns | {"w": vectors / 1000}, path), "w"
    elif kind == "thousandths":
        events, weight = stored("ttree", columns | {"w": vectors}, path), "w / 1000"
    elif kind == "rntuple":
        events = stored(kind, columns | {"w": ak.Array(maps)}, path)
    elif kind == "parquet":
        own = pa.array(maps, pa.map_(pa.string(), pa.list_(pa.float64())))
        parquet.write_table(pa.table(columns | {"w": own}), events := path)
    else:
        events = pd.DataFrame(columns | {"w": list(map(dict, maps))})
    toys = {"count": 4, "weight": weight}
    generated = np.histogram(t[inside], EDGES)[0]
    expected = [
        np.histogram2d(r[inside], t[inside], [EDGES, EDGES], weights=own)[0] / generated
        for own in thousandths[inside].T / 1000
    ]
    np.testing.assert_allclose(built(events, {"cut": "kept"}, toys=toys).matrices, expected)
    with pytest.raises(ResponseError, match="has 0 values"):
        built(events, toys=toys)
    if "flux" in weight:
        with pytest.raises(ResponseError, match=r"no entry 'flx'\. Did you mean 'flux'"):
            built(events, {"cut": "kept"}, toys={"count": 4, "weight": 'w["flx"]'})


def test_an_event_without_the_object_is_lost_and_counted():
    events = {"t": [10.0] * 4, "jets": [[10.0], [], [40.0, 5.0], []]}
    columns = {"r": "lead", "lead": "jets[0]"}
    for selection, kinds in (("t > 0", ["reco-nan"]), ("count(jets) > 0", []), ("lead > 0", [])):
        release = built(events, {"selection": selection, "columns": columns})
        assert release.matrices[0, :, 0].tolist() == [0.25, 0.25, 0]
        assert release.made["events"]["processes"]["signal"]["without_object"] == 2
        assert kinds_of(release) == kinds


def test_toys_vary_a_vector_through_its_definitions():
    events = {"t": [10.0], "jets": [[20.0, 5.0]]}
    columns = {"r": "max(good)", "good": "jets[jets > 10]"}
    toys = {"count": 2, "first": 1, "columns": {"jets": "jets * {toy}"}}
    found = built(events, {"columns": columns}, toys=toys).matrices[:, :, 0]
    assert found.tolist() == [[1, 0, 0], [0, 1, 0]]


def test_a_job_without_the_tree_is_skipped_in_a_glob_or_on_request(tmp_path):
    stored("ttree", {"t": np.full(2, 10.0), "r": np.array([10.0, 40.0])}, tmp_path / "job1.root")
    with uproot.recreate(tmp_path / "job2.root") as file:
        file.mktree("runs", {"pot": "f8"})
    entry = {"path": tmp_path / "job*.root", "tree": "events"}
    named = [entry | {"path": tmp_path / f"job{k}.root"} for k in (1, 2)]
    for strict in (entry | {"missing_tree": "error"}, named):
        with pytest.raises(ResponseError, match=r"job2\.root.*missing_tree: skip"):
            built(strict)
    assert kinds_of(built([named[0], named[1] | {"missing_tree": "skip"}]))[0] == "skipped-files"
    varied = built(named[0], sources={"wires": {"up": {"events": entry}}})
    assert "skipped-files" in kinds_of(varied)
    with pytest.raises(ResponseError, match="none of the files has the tree 'evnts'"):
        built(entry | {"tree": "evnts"})
    uproot.recreate(tmp_path / "empty1.root").close()
    with pytest.raises(ResponseError, match="none of the files has a tree"):
        built({"path": tmp_path / "empty*.root"})
    with pytest.raises(ResponseError, match="is a folder, where a file is needed"):
        built(tmp_path)
    release = built(entry, data=entry)
    assert release.matrices[0, :, 0].tolist() == [0.5, 0.5, 0]
    assert release.counts.tolist() == [1, 1, 0]
    assert ["job2.root" in own for own in release.warnings] == [True, True]
    assert set(kinds_of(release)) == {"skipped-files"}
    with pytest.raises(ResponseError, match="none of the files has the tree 'evnts'"):
        built(entry, data=entry | {"tree": "evnts"})
    (tmp_path / "job3.root").write_bytes((tmp_path / "job1.root").read_bytes()[:150])
    with pytest.raises(ResponseError, match=r"job3\.root: cannot be read"):
        built(entry)


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_no_basket_is_read_twice(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_VALUES", 1)
    values = np.random.default_rng(1).random(50_000)
    path, sizes = stored(kind, {"x": values}, tmp_path / "events"), []
    chunk = uproot.source.chunk.Chunk.__init__

    def counted(self, source, start, stop, *others, **options):
        sizes.append(stop - start)
        chunk(self, source, start, stop, *others, **options)

    monkeypatch.setattr(uproot.source.chunk.Chunk, "__init__", counted)
    np.testing.assert_array_equal(read(path, "x")[0], values)
    # Each byte is met twice: as it is stored, and decompressed.
    assert sum(sizes) / path.stat().st_size == pytest.approx(2, abs=0.2)


def test_the_leading_jet_of_nanoaod(reference):
    paths = sorted((reference / "cms-nanoaod").glob("*.root"))
    assert len(paths) == 2
    for path in paths:
        with uproot.open(path) as file:
            own = file["Events"].arrays(["Jet_pt", "Jet_eta", "GenMET_pt"])
        central = own.Jet_pt[abs(own.Jet_eta) < 2.4]
        leading, truth = ak.fill_none(ak.max(central, axis=1), -1), own.GenMET_pt.to_numpy()
        counts = np.histogram2d(leading.to_numpy(), truth, [EDGES, EDGES])[0]
        columns = {"t": "GenMET_pt", "r": "pt[argmax(pt)]", "pt": "Jet_pt[abs(Jet_eta) < 2.4]"}
        release = built({"path": path, "tree": "Events", "columns": columns})
        np.testing.assert_allclose(release.matrices[0] * np.histogram(truth, EDGES)[0], counts)
        first = ak.fill_none(ak.firsts(own.Jet_pt), np.nan)
        np.testing.assert_array_equal(read(path, "Jet_pt[0]", tree="Events")[0], first)


def test_flat_text_loads_neither_awkward_nor_uproot(tmp_path):
    (tmp_path / "events.csv").write_text("t,r\n1,1\n")
    code = (
        "import sys, pyhf_response\n"
        "signal = {'truth': {'t': [0, 2]}, 'events': 'events.csv', 'selection': 'abs(r) % 2 > 0'}\n"
        "pyhf_response.build({'reco': {'r': [0, 2]}, 'processes': {'signal': signal}})\n"
        "assert not {'awkward', 'uproot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
