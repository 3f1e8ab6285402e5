"""Selections and derived columns: a small part of Python's syntax, walked and never run."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyhf_response.base.errors import ResponseError, suggestion

Lookup = Callable[[str], Any]

_LONGEST = 2000
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "abs",
        "sqrt",
        "exp",
        "log",
        "log10",
        "sin",
        "cos",
        "tan",
        "arccos",
        "arctan2",
        "hypot",
        "minimum",
        "maximum",
        "isfinite",
        "isnan",
    )
}
_OPERATORS: Mapping[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_LOGIC: Mapping[type, Any] = {
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
}


def is_true(values: Any) -> Any:
    """Not 0, and not NaN."""
    values = np.asarray(values)
    return values if values.dtype == bool else (values > 0) | (values < 0)


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _is_logic(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and type(node.op) in _LOGIC


def _element(vectors: Any, position: int, name: str) -> Any:
    if np.ndim(vectors) != 2 or position >= vectors.shape[1]:
        raise ResponseError(
            f"{name!r} has no element {position}: it is not a vector, or too short."
        )
    return vectors[:, position]


def _apply(function: Any, parts: list[Callable[[Lookup], Any]]) -> Callable[[Lookup], Any]:
    def evaluate(lookup: Lookup) -> Any:
        values = [np.asarray(part(lookup), dtype=float) for part in parts]
        # A number for each event meets each of a vector's values.
        vectors = any(own.ndim == 2 for own in values)
        return function(*(own[:, None] if vectors and own.ndim == 1 else own for own in values))

    return evaluate


def _logic(function: Any, parts: list[Callable[[Lookup], Any]]) -> Callable[[Lookup], Any]:
    return _apply(lambda *values: reduce(function, map(is_true, values)), parts)


def _compile(node: ast.AST, names: list[str]) -> Callable[[Lookup], Any]:
    def parts(*nodes: ast.AST) -> list[Callable[[Lookup], Any]]:
        return [_compile(one, names) for one in nodes]

    if name := _dotted(node):
        names.append(name)
        return lambda lookup: lookup(name)
    match node:
        case ast.Constant(value=int(number) | float(number)):
            constant = float(number)
            return lambda _: constant
        case ast.Subscript(value=vector, slice=ast.Constant(value=int(position))) if _dotted(
            vector
        ):
            (own,) = parts(vector)
            return lambda lookup: _element(own(lookup), position, str(_dotted(vector)))
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return _apply(lambda values: values == 0, parts(node.operand))
        case ast.UnaryOp():
            return _apply(_OPERATORS[type(node.op)], parts(node.operand))
        case ast.BoolOp():
            return _logic(_LOGIC[type(node.op)], parts(*node.values))
        case ast.BinOp() if _is_logic(node):
            if isinstance(node.left, ast.Constant) or isinstance(node.right, ast.Constant):
                raise ResponseError("& and | join conditions, and do not test bits.")
            return _logic(_LOGIC[type(node.op)], parts(node.left, node.right))
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _apply(_OPERATORS[type(node.op)], parts(node.left, node.right))
        case ast.Compare() if all(type(one) in _OPERATORS for one in node.ops):
            if any(map(_is_logic, [node.left, *node.comparators])):
                raise ResponseError("& and | bind before a comparison. Write `and` and `or`.")
            sides = parts(node.left, *node.comparators)
            tests = [
                _apply(_OPERATORS[type(one)], sides[k : k + 2]) for k, one in enumerate(node.ops)
            ]
            return _logic(np.logical_and, tests)
        case ast.Call(func=ast.Name(id=called), keywords=[]):
            if called not in _FUNCTIONS:
                raise ResponseError(
                    f"there is no function {called!r}. {suggestion(called, _FUNCTIONS)}"
                )
            if len(node.args) == _FUNCTIONS[called].nin:
                return _apply(_FUNCTIONS[called], parts(*node.args))
    raise ResponseError(
        f"{ast.unparse(node)!r} is not allowed. Use numbers, columns, arithmetic and comparisons."
    )


@dataclass(frozen=True)
class Formula:
    names: tuple[str, ...]  # the columns that it reads
    evaluate: Callable[[Lookup], Any]

    @classmethod
    def column(cls, name: str) -> "Formula":
        return cls((name,), lambda lookup: lookup(name))

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """ROOT's `&&`, `||` and `!` are understood too."""
        source = re.sub(r"!(?!=)", " ~", text.replace("&&", " and ").replace("||", " or ")).strip()
        names: list[str] = []
        try:
            if len(source) > _LONGEST:
                raise ResponseError(f"it is longer than the limit of {_LONGEST} characters.")
            evaluate = _compile(ast.parse(source, mode="eval").body, names)
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            reason = str(error) if isinstance(error, ResponseError) else "Check its spelling."
            raise ResponseError(
                f"{text[:100]!r} is neither a column nor a formula. {reason}"
            ) from None
        return cls(tuple(names), evaluate)
