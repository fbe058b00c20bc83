"""From a text file's bytes to its lines. A line keeps its number through every later stage."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

from jaxmfgp._errors import requires
from jaxmfgp._tables.cells import COMMENT, is_number

with requires("tables"):
    import charset_normalizer

_LATIN = ["ascii", "utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # in which every digit has a zero byte
_OTHER_ALPHABETS = ["cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949"]
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VECTOR = re.compile(rf"[(\[] *{_NUMBER}(?: +{_NUMBER})+ *[)\]]")
_BARE = re.compile(r"[-+\d.eE\s()\[\]]+")
_AS_SPACES = str.maketrans("()[]\t", "     ")
_MOST_NESTED = 4


def lines_of(path: str, content: bytes, encoding: str | None) -> tuple[list[str], list[str]]:
    """The lines, and notes on how they were read."""
    text, notes = _decoded(path, content, encoding)
    if any(chr(code) in text for code in range(9)):
        raise ValueError(
            f"{path} is not a text table or an .xlsx workbook; save it as one of those."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\x1b" in text:  # a log that was written for a terminal has codes for its colours
        text = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", text)
    for newline in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(newline, "\n")
    lines = text.replace("\f", " ").replace("\v", " ").split("\n")  # a listing's page breaks
    if '"' in text:
        _join_quoted_cells(lines)
    if _flatten_vectors(lines):
        notes.append("each component of a bracketed vector is a column")
    return lines, notes


def _decoded(path: str, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    if encoding is not None:
        try:
            return content.decode(encoding), []
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"{path}: {error}; pass its own --encoding, such as cp1252.") from None
    if not (is_wide := b"\0" in content):
        with suppress(UnicodeDecodeError):  # text is not valid UTF-8 by chance
            return content.decode(), []
    # A few accents are too little to tell code pages apart, so the others need whole words.
    others = _OTHER_ALPHABETS if re.search(rb"[\x80-\xff]{3}", content[: 10**6]) else []
    allowed = _LATIN + others + (_WIDE if is_wide else [])
    found = charset_normalizer.from_bytes(content, cp_isolation=allowed, threshold=1).best()
    if found is None:
        raise ValueError(f"{path} is not a text table or an .xlsx workbook; or pass --encoding.")
    note = f"not UTF-8, so read as {found.encoding}; if names look wrong, pass --encoding"
    is_unicode = found.encoding.startswith(("ascii", "utf"))
    return content.decode(found.encoding), [] if is_unicode else [note]


def _join_quoted_cells(lines: list[str]) -> None:
    """Move a quoted cell that runs on over lines into the first of them, and leave the rest blank.

    It never takes in rows of numbers: there, a quotation mark has gone astray.
    """
    odd = [n for n, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise([n for n in odd if not COMMENT.match(lines[n].lstrip())]):
        later = lines[first + 1 : last + 1]
        inside = (re.split(r"[\s,;|]", line.partition('"')[0]) for line in later)
        opens = re.search(r'(^|[\s,;|])"[^"]*$', lines[first].replace('""', ""))
        if opens and not any(sum(map(is_number, words)) > 1 for words in inside):
            lines[first : last + 1] = ["\n".join([lines[first], *later]), *[""] * len(later)]


def _flatten_vectors(lines: list[str]) -> bool:
    """Give each component of a bracketed vector, as OpenFOAM writes them, a column and a name."""
    bare = (n for n, line in enumerate(lines[:1000]) if _BARE.fullmatch(line))
    if (first := next((n for n in bare if _VECTOR.search(lines[n])), None)) is None:
        return False
    if (header := next((n for n in range(first)[::-1] if lines[n].strip()), None)) is not None:
        line = lines[header].strip()
        words = COMMENT.sub("", line, 1) if COMMENT.match(line) else line
        try:
            lines[header] = " ".join(_names(_tree(words), _tree(lines[first]), ""))
        except ValueError:  # it names each column already, or it is no header
            first = header
    lines[first:] = [line.translate(_AS_SPACES) for line in lines[first:]]
    return True


def _tree(line: str) -> list[Any]:
    """Pairs of a word and what is in the brackets that it opens; either may be empty."""
    stack: list[list[Any]] = [[]]
    for word, opens, closes in re.findall(r"([^\s,()\[\]]*)([(\[]?)([)\]]?)", line):
        if word or opens:
            stack[-1].append((word, inner := list[Any]()))
            if opens:
                stack.append(inner)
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
