"""Finding the names in a formula, so that Python's grammar never has to accept them."""

import ast
import re
from collections.abc import Callable, Iterable

from pyhf_response.base.errors import ResponseError

NAME = r"[^\W\d]\w*(?:(?:\.|::?)\w+)*"
_QUOTED = r"`(?P<quoted>(?:[^`]|``)+)`"
_KEY = r"\"[^\"]*\"|'[^']*'"
_NUMBER = r"0[xX][\da-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORDS = {"&&": "and", "||": "or", "!": "~", "and": "and", "or": "or", "not": "not"}


def words_in(texts: Iterable[str]) -> set[str]:
    """All that may be a column's name: each text itself, and the names in it as a formula."""
    words = set()
    for text in texts:
        words |= {text, *re.findall(NAME, text), *re.findall(r"[^\W\d][\w.]*", text)}
        words |= {name.replace("``", "`") for name in re.findall(_QUOTED, text)}
        words |= set(re.findall(r"[^\W\d]\w*(?:-\w+)+", text))
    return words


def syntax_tree(text: str, odd_names: Iterable[str], is_known: Callable[[str], bool]) -> ast.expr:
    """`odd_names` are found as they stand, though they hold spaces or operators."""
    odd = "|".join(map(re.escape, sorted(odd_names, key=len, reverse=True))) or "(?!)"
    token = (
        rf"{_QUOTED}|(?<![\w.])(?P<odd>{odd})(?![\w.])|{_KEY}|{_NUMBER}|(?P<name>{NAME})"
        r"|&&|\|\||!(?!=)|(?P<comment>#)|\s"
    )
    names: dict[str, str] = {}

    def replaced(match: re.Match[str]) -> str:
        word = match[0]
        if match["comment"]:
            raise SyntaxError  # Python would drop the rest of the line
        if word in _WORDS:
            return f" {_WORDS[word]} "
        if match.lastgroup is None or (word in ("True", "False") and not is_known(word)):
            return " " if word.isspace() else word
        placeholder = f"_{len(names)}"
        names[placeholder] = match["quoted"].replace("``", "`") if match["quoted"] else word
        return f" {placeholder} "

    python = re.sub(token, replaced, text).strip()
    if re.search(r"(?<![=!<>])=(?!=)", re.sub(_KEY, "", python)):
        raise ResponseError("= compares nothing. Write ==, <= or >=, or put a name in `backticks`.")
    tree = ast.parse(python, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree
