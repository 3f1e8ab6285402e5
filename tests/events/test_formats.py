import gzip

import awkward as ak
import numpy as np
import pyarrow as pa
import pytest
import uproot
from pyarrow import parquet
from support import events as sim

from pyhf_response import ResponseError, build
from pyhf_response.events import table, text
from pyhf_response.events.formula import Formula

EVENTS = sim.simulate(700)
UNIVERSES = np.column_stack([EVENTS[f"w_{toy}"] for toy in range(3)])
JAGGED = EVENTS | {"universes": ak.from_regular(ak.Array(UNIVERSES))}
EXPECTED = [sim.plain_matrix(EVENTS, weights=own) for own in UNIVERSES.T]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(text, "_BLOCK", 20_000)


def matrices(entry, weight="w_{toy}"):
    process = {"events": entry, "selection": "passed"}
    return build(sim.config(process, toys={"count": 3, "weight": weight})).matrices


@pytest.mark.parametrize("delimiter", [",", "\t", "   ", " ; "])
@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_text(delimiter, zipped, header, tmp_path):
    path = sim.write_csv(tmp_path / "events.txt", EVENTS, delimiter)
    raw = path.read_bytes() if header else path.read_bytes().partition(b"\n")[2]
    path.write_bytes(gzip.compress(raw) if zipped else raw)
    entry = path if header else {"path": path, "header": list(EVENTS)}
    np.testing.assert_allclose(matrices(entry), EXPECTED, rtol=1e-13)


def write_root(path, kind, columns):
    with uproot.recreate(path) as file:
        if kind == "rntuple":
            table = ak.Array(columns)
            file.mkrntuple("events", table.layout.form).extend(table)
        else:
            file.mktree(
                "events", {name: ak.Array(own).type.content for name, own in columns.items()}
            ).extend(columns)


@pytest.mark.parametrize("kind", ["ttree", "rntuple", "parquet", "npz", "npy", "pandas", "awkward"])
def test_binary_and_memory_tables_with_vectors(kind, tmp_path):
    entry = tmp_path / "events"
    if kind in ("ttree", "rntuple"):
        write_root(entry, kind, JAGGED)
    elif kind == "parquet":
        parquet.write_table(
            pa.table(EVENTS | {"universes": list(UNIVERSES)}), entry, row_group_size=300
        )
    elif kind == "npz":
        with entry.open("wb") as stream:
            np.savez_compressed(stream, **EVENTS, universes=np.asfortranarray(UNIVERSES))
    elif kind == "npy":
        records = np.zeros(700, [*((name, float) for name in EVENTS), ("universes", float, 3)])
        for name, values in (EVENTS | {"universes": UNIVERSES}).items():
            records[name] = values
        with entry.open("wb") as stream:
            np.save(stream, records)
    elif kind == "pandas":
        entry = pytest.importorskip("pandas").DataFrame(
            EVENTS | {"universes": list(UNIVERSES)}, index=range(700, 0, -1)
        )
    else:
        entry = ak.Array(JAGGED)
    for weight in ("w_{toy}", "universes", "universes[{toy}]"):
        np.testing.assert_allclose(matrices(entry, weight), EXPECTED, rtol=1e-13)


def test_a_plain_array_takes_a_header(tmp_path):
    np.save(tmp_path / "events.npy", np.column_stack(list(EVENTS.values())))
    np.testing.assert_allclose(
        matrices({"path": tmp_path / "events.npy", "header": list(EVENTS)}), EXPECTED
    )
    with pytest.raises(ResponseError, match="has no names"):
        matrices(tmp_path / "events.npy")


def test_vectors_of_the_wrong_length(tmp_path):
    with pytest.raises(ResponseError, match="'universes' has 2 values, but there are 3 toys"):
        matrices(EVENTS | {"universes": UNIVERSES[:, :2]}, "universes")
    ragged = UNIVERSES.tolist()
    ragged[300].pop()
    write_root(tmp_path / "events.root", "ttree", EVENTS | {"universes": ak.Array(ragged)})
    with pytest.raises(ResponseError, match="has 2 values in event 300"):
        matrices(tmp_path / "events.root", "universes")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x > 1 and abs(y) < 3", [0, 1, 0]),
        ("(x > 1) & ~(y == -2) | (x < 1)", [1, 0, 1]),
        ("x > 1 && !(y > 0)", [0, 1, 0]),
        ("1 < x <= 2", [0, 1, 0]),
        ("-hypot(x, y) ** 2 / 2 + x % 2", [-0.5, -4, -11.5]),
    ],
)
def test_formulas(formula, expected):
    columns = {"x": np.array([0, 2, 3]), "y": np.array([1, -2, 4])}
    np.testing.assert_allclose(Formula.parse(formula).evaluate(columns.get), expected)


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "x.y()", "x > 1 & y < 2", "x & 4", "[x]", "lambda: 1", "x ="]
)
def test_what_is_not_a_formula_is_refused(formula):
    with pytest.raises(ResponseError, match="neither a column nor a formula"):
        Formula.parse(formula)


def test_a_single_equals_sign_is_named():
    for formula in ("x = 1", "x => 1", "x > 0 && y=1"):
        with pytest.raises(ResponseError, match="Write =="):
            Formula.parse(formula)
    columns = {"a=b": np.array([1, 2])}
    for formula in ("`a=b` == 1", "`a=b` <= 1", "`a=b` != 2", "2 - `a=b` >= 1"):
        assert Formula.parse(formula).evaluate(columns.get).tolist() == [1, 0]
