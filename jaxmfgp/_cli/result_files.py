"""A run's result, from the end of the files that its commands wrote."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

MOST_BYTES = 8 * 10**6  # at the end of a file, that are read
# Fortran writes D for a double's exponent, and no letter at all before one of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")


class Pick(NamedTuple):
    """Where one output is: in the last match of a pattern, as its one group."""

    file: str
    pattern: re.Pattern[str]

    @classmethod
    def checked(cls, where: str, given: Any, file: str) -> "Pick":
        """From a pattern for this file, or a table of a pattern and another file."""
        given = {"file": file} | (given if isinstance(given, dict) else {"pattern": given})
        if given.keys() != {"file", "pattern"} or {*map(type, given.values())} != {str}:
            raise ValueError(f"{where} must be a pattern, or a table of a file and a pattern.")
        try:
            pattern = re.compile(given["pattern"], re.MULTILINE)
        except re.error as error:
            raise ValueError(f"{where} is no regular expression: {error}.") from None
        if pattern.groups != 1:
            raise ValueError(f"{where} needs one group around the number, as in 'CL = +(\\S+)'.")
        return cls(given["file"], pattern)


def picked(folder: Path, picks: Mapping[str, Pick]) -> dict[str, float]:
    texts, result = {file: end_of(folder / file) for file, _ in picks.values()}, {}
    for name, (file, pattern) in picks.items():
        if not (found := pattern.findall(texts[file])):
            raise ValueError(f"Nothing at the end of {folder / file} fits the pattern of {name}.")
        try:
            result[name] = _number(found[-1].strip())
        except ValueError:
            raise ValueError(f"{folder / file} has {found[-1]!r:.80} for {name}.") from None
    return result


def result_in(path: Path) -> Any:
    """The whole file as JSON, or else its last line: JSON, or numbers between spaces."""
    line = last_line(text := end_of(path))
    for part in (text, line):
        with suppress(ValueError):
            return json.loads(part)
    with suppress(ValueError):
        return [_number(word) for word in line.split() or [""]]
    raise ValueError(f"{path} ends with {line[-80:]!r}; write numbers or JSON there.")


def end_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - MOST_BYTES, 0))
        text = file.read(MOST_BYTES).decode("utf-8-sig", "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.partition("\n")[2] if start else text  # since the first line is cut


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()


def _number(word: str) -> float:
    return float(_FORTRAN_EXPONENT.sub("e", word, count=1))
