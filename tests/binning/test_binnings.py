import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyhf_response import ResponseError, load_binning, save_binning
from pyhf_response.base.yaml_text import yaml_text
from pyhf_response.binning import boxes
from pyhf_response.binning.remu import to_remu

INF = np.inf
GRID = {"x": [-INF, 0, 1, INF], "y": [0, 1, 2]}
BOXES = {"boxes": [{"x": [0, 1], "y": [0, 2]}, {"x": [1, 2], "y": [0, 1]}, {"x": [-1, 0, "()"]}]}
KINDS = [
    GRID,
    GRID | {"include_upper": True},
    BOXES,
    {"z": [0, 1, 2, 3], "nested": {0: GRID, 2: BOXES | {"nested": {0: {"y": [0, 1, 2]}}}}},
    {"product": [BOXES, {"z": [0, 1, 2]}], "nested": {1: {"y": [0, 0.5, 2]}}},
]


def events(seed, count):
    """Half of them exactly on an edge, and some NaN."""
    rng = np.random.default_rng(seed)
    values = rng.integers(-3, 8, (3, count)) / 2
    values[rng.random((3, count)) < 0.05] = np.nan
    return dict(zip("xyz", values, strict=True))


def test_bins_are_numbered_in_c_order():
    sample = dict(zip("xy", np.random.default_rng(0).normal(1, 1, (2, 5000)), strict=True))
    expected = np.histogramdd(list(sample.values()), list(GRID.values()))[0]
    assert load_binning(GRID).histogram(sample).tolist() == expected.ravel().tolist()


@given(st.sampled_from(KINDS), st.integers(0, 100), st.sampled_from([50, 2500]))
def test_an_event_is_in_the_first_bin_whose_box_holds_it(plain, seed, count):
    binning, sample = load_binning(plain), events(seed, count)
    values = np.column_stack([sample[name] for name in binning.variables])[:, None]
    known = ~np.isnan(values).any(axis=(1, 2))
    (lower, upper), (has_lower, has_upper) = (
        np.moveaxis(own, 2, 0) for own in (binning.extents.limits, binning.extents.closed)
    )
    inside = (
        ((values > lower) | (has_lower & (values == lower)))
        & ((values < upper) | (has_upper & (values == upper)))
    ).all(axis=2)
    expected = np.where(inside.any(axis=1), inside.argmax(axis=1), -1)
    assert (binning.index(sample) == expected)[known].all()
    assert (binning.index(sample)[np.isnan(sample[binning.variables[0]])] == -1).all()


def test_boxes_without_a_table_agree(monkeypatch):
    expected = load_binning(BOXES).index(events(0, 500))
    monkeypatch.setattr(boxes, "_MOST_TABLE_CELLS", 0)
    assert load_binning(BOXES).index(events(0, 500)).tolist() == expected.tolist()


@pytest.mark.parametrize("plain", KINDS)
def test_both_file_forms_read_back(plain, tmp_path):
    binning = load_binning(plain)
    save_binning(binning, tmp_path / "plain.yml")
    (tmp_path / "remu.yml").write_text(yaml_text(to_remu(binning)))
    for name in ("plain.yml", "remu.yml"):
        assert load_binning(tmp_path / name) == binning
    assert binning != load_binning({"x": [0, 1]})


def test_remu_s_boxes_and_product_bins(tmp_path):
    (tmp_path / "b.yml").write_text(
        """!Binning
bins:
- !CartesianProductBin
  binnings:
  - !RectangularBinning {variables: [x], bin_edges: [[[0, 1]], [[1, 3]]]}
  - !LinearBinning {variable: y, bin_edges: [0, 1e3, inf], include_upper: true}
  data_indices: [1, 0]
- !RectangularBin {variables: [x, y], edges: [[0, 1], [0, 1]], dummy: true}
"""
    )
    binning = load_binning(tmp_path / "b.yml")
    assert binning.describe(0) == "x in [1, 3), y in (0, 1000]"
    assert binning.index({"x": [1, 0, 1], "y": [1000, 0, 0]}).tolist() == [0, 1, -1]


def test_every_reference_binning_reads(reference):
    sizes = {
        str(path.relative_to(reference / "remu")): load_binning(path).size
        for path in reference.glob("remu/*/*.yml")
    }
    assert sizes["05/truth-binning.yml"] == 169
    assert sizes["01/optimised-truth-binning.yml"] == 120
    assert len(sizes) == 7


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x: [0, 2, 1]", "from 2 to 1"),
        ("x: [0, .nan]", "ascending"),
        ("x: [0, one]", "'one' is not allowed"),
        ("x: [0, 1]\nx: [0, 2]", "line 2: the key 'x' appears twice"),
        ("boxes: [{x: [0, 2]}, {x: [1, 3]}]", "box 0 .* overlaps box 1"),
        ("x: [0, 1]\nnested: {3: {y: [0, 1]}}", "nested in bin 3"),
        ("x: [0, 1]\nformat_version: 2", "Upgrade"),
        ("!!python/object/apply:os.getcwd []", "never run"),
        ("!LinearBinning {variable: x, bin_egdes: [0, 1]}", "no key 'bin_egdes'"),
    ],
)
def test_faults_are_named(text, words, tmp_path):
    (tmp_path / "b.yml").write_text(text)
    with pytest.raises(ResponseError, match=f"b.yml: .*{words}"):
        load_binning(tmp_path / "b.yml")
