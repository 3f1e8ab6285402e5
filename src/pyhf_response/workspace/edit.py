"""pyhf's `prune` and `rename`, which check their result against a schema without responses.

So each response modifier passes through them disguised as a normsys that holds its number.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyhf

from pyhf_response.base.errors import ResponseError
from pyhf_response.workspace.pyhf_errors import explained
from pyhf_response.workspace.spec import RESPONSE, Spec, copy_spec, place, response_of
from pyhf_response.workspace.spec import samples as all_samples

_DISGUISE = -1.0  # no valid normsys has a negative factor


def _edited(spec: Mapping[str, Any], method: str, *arguments: Any) -> Spec:
    disguised, hidden = copy_spec(spec), []
    for _, sample in all_samples(disguised):
        if modifier := response_of(sample):
            hidden.append(modifier["data"])
            modifier.update(type="normsys", data={"lo": _DISGUISE, "hi": len(hidden) - 1})
    with explained():
        result = dict(getattr(pyhf.Workspace(disguised, validate=False), method)(*arguments))
    for _, sample in all_samples(result):
        for one in sample["modifiers"]:
            if one["type"] == "normsys" and one["data"]["lo"] == _DISGUISE:
                one.update(type=RESPONSE, data=hidden[one["data"]["hi"]])
    return result


def rename(spec: Mapping[str, Any], *names: Mapping[str, str] | None) -> Spec:
    return _edited(spec, "rename", *names)


def prune(
    spec: Mapping[str, Any],
    modifiers: Sequence[str] | None,
    modifier_types: Sequence[str] | None,
    *others: Sequence[str] | None,
) -> Spec:
    types = set(modifier_types or ())
    known = {one["type"] for _, sample in all_samples(spec) for one in sample["modifiers"]}
    for kind in types - known:
        raise ResponseError(f"{kind} is not one of the modifier types in this workspace.")
    # Types are pruned here, since pyhf would take the disguise for a normsys.
    result = _edited(spec, "prune", modifiers, None, *others)
    folded = {place(*at) for at in all_samples(spec) if response_of(at[1])}
    for channel, sample in all_samples(result):
        sample["modifiers"] = [one for one in sample["modifiers"] if one["type"] not in types]
        if place(channel, sample) in folded and not response_of(sample):
            raise ResponseError(
                f"{place(channel, sample)}: without its response modifier, the sample's truth "
                "bins would be read as reco bins. Prune the sample instead."
            )
    return result
