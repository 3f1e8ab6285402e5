"""Each way of saving gives the clean file's values, or a message that names the cause."""

import numpy as np
import pytest

from pyhf_response import ResponseError
from pyhf_response.base.yaml_text import parse_yaml
from pyhf_response.events.source import Quantities, Source
from pyhf_response.events.vector import read_vector

CLEAN = "reco_x,weight,label\n1.5,2,a\n-0.25,1e3,b\n"


def read(path, **options):
    quantities = Quantities(Source(path, "events", **options), ["reco_x", "weight"])
    formulas = [quantities.compile(name) for name in ("reco_x", "weight")]
    return [[chunk.value(own).tolist() for own in formulas] for chunk in quantities.chunks()]


@pytest.mark.parametrize(
    "raw",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace(",a", ",\N{MICRO SIGN}").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("a\n", "a\n\n,,\n# a remark, with commas\n"),
        "Run 7, all events\n\n# weight is per event\n" + CLEAN,
        "# " + CLEAN.replace(",", "  "),
        CLEAN.replace("reco_x,weight", " Reco X ,WEIGHT"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        '"reco_x","weight","label"\n"1,5","2","a, b"\n"-0,25","1e3","c"\n',
    ],
)
def test_tables(raw, tmp_path):
    (tmp_path / "events").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
    assert read(tmp_path / "events") == [[[1.5, -0.25], [2, 1000]]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("reco_x;weight\n1,500;2\n", "decimals or thousands"),
        ("reco_x;weight\n1.500;2\n", "decimals or thousands"),
        ("reco_x;weight\n1,5;2.5\n", "decimals or thousands"),
        ("reco_x,weight\n1,5,2\n", "line 2 has 3 fields"),
        (CLEAN[:-6], "line 3 has 2 fields"),
        (CLEAN + "Total,1002,\n", "line 4, column 'reco_x': 'Total'"),
        (CLEAN.replace("1.5", "#DIV/0!"), "line 2, column 'reco_x': '#DIV/0!'"),
        (CLEAN.replace("label", "weight"), "any of the columns"),
        ("1.5,2\n3,4\n", "no header line"),
        ("", "empty"),
    ],
)
def test_ambiguous_and_damaged_tables(text, words, tmp_path):
    (tmp_path / "events").write_text(text)
    with pytest.raises(ResponseError, match=words):
        read(tmp_path / "events")


def test_the_decimal_mark_can_be_stated(tmp_path):
    (tmp_path / "events").write_text("reco_x;weight\n1,500;2\n")
    assert read(tmp_path / "events", decimal=",") == [[[1.5], [2]]]


@pytest.mark.parametrize(
    "text",
    ["3\n732.0\n0\n", "counts\n3\n732\n0", "3, 732.0, 0\n", "# by bin\n3 7.32e2 0\n", "3;732,0;0"],
)
def test_counts(text, tmp_path):
    (tmp_path / "counts.txt").write_text(text)
    assert read_vector(tmp_path / "counts.txt", (3,)).tolist() == [3, 732, 0]


def test_yaml_numbers_and_words():
    document = parse_yaml(
        "a: [1e3, inf, -inf, +.inf, -.Inf, 010, 1:30, '1e3']\n"
        "no: on\nb: &x {c: 1}\nd: {<<: *x, e: 2}"
    )
    assert document["a"] == [1000, np.inf, -np.inf, np.inf, -np.inf, 10, "1:30", "1e3"]
    assert (document["no"], document["d"]) == ("on", {"c": 1, "e": 2})
