"""An array of parameter values that also answers to their names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_response.base.errors import suggestion

_ELEMENT = re.compile(r"(.+)\[\d+\]", re.DOTALL)


def positions(names: Sequence[str]) -> dict[str, int | slice]:
    """Where each name lies. A set `gamma[0]`, `gamma[1]` also answers to `gamma`."""
    found: dict[str, int | slice] = {name: index for index, name in enumerate(names)}
    for index, name in enumerate(names):
        if match := _ELEMENT.fullmatch(name):
            own = found.setdefault(match[1], slice(index, index))
            if isinstance(own, slice):
                found[match[1]] = slice(own.start, index + 1)
    return found


class Named(np.ndarray[Any, Any]):
    """A read-only vector in the model's order: `values[0]`, `values["mu"]`, `dict(values)`."""

    names: tuple[str, ...] = ()

    def __new__(cls, values: Any, names: Sequence[str]) -> "Named":
        array = np.array(values, dtype=float).view(cls)
        array.names = tuple(names)
        array.flags.writeable = False
        return array

    @classmethod
    def from_sets(cls, sets: Mapping[str, Sequence[Any]]) -> "Named":
        pairs = [
            (name if len(values) == 1 else f"{name}[{k}]", value)
            for name, values in sets.items()
            for k, value in enumerate(values)
        ]
        return cls([value for _, value in pairs], [name for name, _ in pairs])

    def sets(self) -> dict[str, list[float]]:
        """A list for each parameter set, as `pyhf fit` prints them."""
        sets: dict[str, list[float]] = {}
        for name, value in self.items():
            match = _ELEMENT.fullmatch(name)
            sets.setdefault(match[1] if match else name, []).append(value)
        return sets

    def keys(self) -> tuple[str, ...]:
        return self.names

    def items(self) -> list[tuple[str, float]]:
        return list(zip(self.names, self.tolist(), strict=True))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            known = positions(self.names)
            if key not in known:
                raise KeyError(f"no parameter {key!r}. {suggestion(key, known)}")
            key = known[key]
        return np.asarray(self)[key]

    def __contains__(self, key: Any) -> bool:
        return key in (positions(self.names) if isinstance(key, str) else np.asarray(self))

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Named, (np.asarray(self), self.names)

    def __deepcopy__(self, memo: Any) -> "Named":
        return self

    def __repr__(self) -> str:
        return f"Named({dict(self.items())})" if self.names else repr(np.asarray(self))

    __str__ = __repr__
