"""Binnings to and from the tagged YAML of ReMU."""

from typing import Any

import numpy as np

from pyhf_response.base.errors import ResponseError
from pyhf_response.base.yaml_text import Tagged
from pyhf_response.binning.boxes import Boxes
from pyhf_response.binning.composite import Nested, Product
from pyhf_response.binning.core import Binning
from pyhf_response.binning.plain import from_plain
from pyhf_response.binning.rectilinear import Rectilinear

_KEYS = {
    "!LinearBinning": ("variable", "bin_edges", "include_upper"),
    "!RectilinearBinning": ("variables", "bin_edges", "include_upper"),
    "!RectangularBinning": ("variables", "bin_edges", "include_upper"),
    "!CartesianProductBinning": ("binnings",),
    "!Binning": ("bins",),
    "!RectangularBin": ("variables", "edges", "include_lower", "include_upper"),
    "!CartesianProductBin": ("binnings", "data_indices"),
}
_EVERYWHERE = ("phasespace", "dummy", "subbinnings")
TAGS = (*_KEYS, "!PhaseSpace")


def _fields(node: Any) -> dict[str, Any]:
    if not (isinstance(node, Tagged) and node.tag in _KEYS and isinstance(node.value, dict)):
        raise ResponseError(f"expected one of ReMU's bins or binnings: {', '.join(_KEYS)}.")
    for key in set(node.value) - {*_KEYS[node.tag], *_EVERYWHERE}:
        raise ResponseError(
            f"a {node.tag} has no key {key!r}. It has {', '.join(_KEYS[node.tag])}."
        )
    for key in _KEYS[node.tag]:
        if key.startswith("include") and not isinstance(node.value.get(key, False), bool):
            raise ResponseError(f"{key} is {node.value[key]!r}. Give true or false.")
        if not key.startswith("include") and key not in node.value:
            raise ResponseError(f"a {node.tag} needs the key {key!r}.")
    fields: dict[str, Any] = node.value
    return fields


def _box(node: Any) -> dict[str, Any]:
    own = _fields(node)
    if node.tag == "!RectangularBin":
        marks = "(["[own.get("include_lower", True)] + ")]"[own.get("include_upper", False)]
        return {
            name: [*ends, marks] for name, ends in zip(own["variables"], own["edges"], strict=True)
        }
    product = Product([from_remu(factor) for factor in own["binnings"]])
    index = np.ravel_multi_index(own["data_indices"], [factor.size for factor in product.factors])
    box: dict[str, Any] = Boxes(product.variables, product.extents[[index]]).to_dict()["boxes"][0]
    return box


def _plain(node: Any) -> dict[str, Any]:
    own = _fields(node)
    plain: dict[str, Any] = {"include_upper": own.get("include_upper", False)}
    if node.tag == "!LinearBinning":
        plain |= {"variables": [own["variable"]], "edges": [own["bin_edges"]]}
    elif node.tag == "!RectilinearBinning":
        plain |= {"variables": own["variables"], "edges": own["bin_edges"]}
    elif node.tag == "!RectangularBinning":
        plain["boxes"] = [dict(zip(own["variables"], box, strict=True)) for box in own["bin_edges"]]
    elif node.tag == "!Binning":
        plain["boxes"] = [_box(one) for one in own["bins"]]
    else:
        plain = {"product": [_plain(factor) for factor in own["binnings"]]}
    children = own.get("subbinnings") or {}
    return plain | {"nested": {key: _plain(child) for key, child in children.items()}}


def from_remu(node: Tagged) -> Binning:
    try:
        plain = _plain(node)
    except ResponseError:
        raise
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        raise ResponseError(f"not a binning as ReMU writes it ({error}).") from None
    return from_plain(plain)


def to_remu(binning: Binning) -> Tagged:
    if isinstance(binning, Nested):
        plain_parent = not isinstance(binning.parent, Nested)
        parent = to_remu(binning.parent if plain_parent else Product([binning.parent]))
        children = {position: to_remu(child) for position, child in binning.children.items()}
        return Tagged(parent.tag, parent.value | {"subbinnings": children})
    if isinstance(binning, Product):
        return Tagged(
            "!CartesianProductBinning", {"binnings": [to_remu(one) for one in binning.factors]}
        )
    variables = list(binning.variables)
    if isinstance(binning, Rectilinear):
        edges = [own.tolist() for own in binning.edges.values()]
        fields = {
            "variables": variables,
            "bin_edges": edges,
            "include_upper": binning.include_upper,
        }
        return Tagged("!RectilinearBinning", fields)
    bins = []
    for ends, closed in zip(binning.extents.limits, binning.extents.closed, strict=True):
        marks = [
            set(closed[np.isfinite(ends[:, side]), side].tolist()) or {not side} for side in (0, 1)
        ]
        if len(marks[0]) + len(marks[1]) > 2:
            raise ResponseError(
                "ReMU cannot hold a box that includes an edge in some variables only."
            )
        flags = {"include_lower": marks[0].pop(), "include_upper": marks[1].pop()}
        bins.append(
            Tagged("!RectangularBin", {"variables": variables, "edges": ends.tolist()} | flags)
        )
    return Tagged("!Binning", {"bins": bins})
