"""Bracketed vectors, as OpenFOAM writes them, become one column for each component."""

import re
from collections.abc import Iterator
from typing import Any

from jaxmfgp._tables.rows import COMMENT

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VECTOR = re.compile(rf"[(\[] *{_NUMBER}(?: +{_NUMBER})+ *[)\]]")
_BARE = re.compile(r"[-+\d.eE\s()\[\]]+")
_AS_SPACES = str.maketrans("()[]", "    ")
_MOST_NESTED = 4


def flattened(text: str) -> str | None:
    """The text without the brackets; None unless its first line of numbers has vectors."""
    lines = text[: 2**20].split("\n", 1000)[:1000]
    first = next((i for i, line in enumerate(lines) if _is_bare(line)), None)
    if first is None or not _VECTOR.search(lines[first]):
        return None
    above, start = lines[:first], sum(len(line) + 1 for line in lines[:first])
    if header := next((i + 1 for i in range(first)[::-1] if above[i].strip()), None):
        line = above[header - 1].strip()
        words = COMMENT.sub("", line, 1) if COMMENT.match(line) else line
        try:
            above[header - 1] = " ".join(_names(_tree(words), _tree(lines[first]), ""))
        except ValueError:  # it names each column already, or it is no header
            above[header - 1] = line.translate(_AS_SPACES)
    return "\n".join([*above, text[start:].translate(_AS_SPACES)])


def _is_bare(line: str) -> bool:
    return _BARE.fullmatch(line) is not None and any(map(str.isdigit, line))


def _tree(line: str) -> list[Any]:
    """Pairs of a word and what is in the brackets that it opens; either may be empty."""
    stack: list[list[Any]] = [[]]
    for word, opens, closes in re.findall(r"([^\s,()\[\]]*)([(\[]?)([)\]]?)", line):
        if word or opens:
            stack[-1].append((word, inner := list[Any]()))
            stack += [inner] * len(opens)
        del stack[len(stack) - len(closes) :]
        if not 0 < len(stack) <= _MOST_NESTED:
            raise ValueError("The brackets do not match.")
    return stack[0]


def _names(words: list[Any], values: list[Any], prefix: str) -> Iterator[str]:
    if not words:
        suffixes = "xyz" if len(values) == 3 else range(1, len(values) + 1)
        words = [(str(suffix), []) for suffix in suffixes]
    for (word, parts), (_, components) in zip(words, values, strict=True):
        name = f"{prefix}_{word}" if prefix and word else prefix or word
        if parts or components:
            yield from _names(parts, components, name)
        else:
            yield name
