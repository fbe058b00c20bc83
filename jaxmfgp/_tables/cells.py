"""Split a line into cells, and tell what they hold: numbers, however spelt, or something else."""

import csv
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

_GAP = "[ '\u00a0\u202f\u2009\u2019]"
_EXPONENT = r"(?:[eEdD][+\-\u2212]?\d+)?"
_SIGN = "[+\\-\u2212]?"
# What programs and people write where a run gave no result.
MISSING = re.compile(
    r"|[-+]?(nan(\(ind\))?|inf(inity)?|1\.#\w+)|n/?a|null|none|fail(ed)?|[-?*]+|#.*", re.IGNORECASE
)
TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\1\d{2,4}\b|(\d+ days?,? )?\d+:\d\d")
# Spreadsheets' error values start with "#" too, and they are cells.
COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|#+$)|%|!|//)[#%!/\s]*")
_BLANK = re.compile(r'[\s,;"]*')
_DIRECTIVE = re.compile(r"[A-Z]+ +[A-Za-z]+ *=")  # such as Tecplot's ZONE T="wing"
MARKED_UNIT = re.compile(r"[=_+:-]{3,}|[-\u2013\u2014]+|\[.*\]|\(.*\)")
_SYMBOL = "[GMkhcmuµn]?(?:[mgsNJWVAKlL]|Pa|Hz|mol|bar|rad|eV)|(?:°|deg)[CF]?|%|rpm|min|psi"
_UNIT = re.compile(rf"(?:1/)?(?:(?:{_SYMBOL})(?:\^?-?\d|[²³])?(?:[/*·. ]|$))+")
_TYPE = re.compile(
    r"TYPE|(META)?DATA|(float|u?int)\d*|double|integer|numeric|str(ing)?|object|text"
)
REMARKS = re.compile(r"(.*[\W_])?((remark|note|comment|annotation)s?|description|memo)\W*", re.I)


def _spelling(decimal: str, groups: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = "".join(rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in groups.split("|"))
    return re.compile(
        rf"{_SIGN}(?:(?:\d+{grouped})(?:{point}\d*)?|{point}\d+){_EXPONENT}", re.ASCII
    )


# By decimal mark: without the other mark, and with it between thousands.
_PLAIN = {".": _spelling(".", _GAP), ",": _spelling(",", _GAP)}
_GROUPED = {".": _spelling(".", f"{_GAP}|,"), ",": _spelling(",", rf"{_GAP}|\.")}
_TO_PYTHON = {
    decimal: str.maketrans({**dict.fromkeys(_GAP[1:-1] + other), decimal: ".", "\u2212": "-"})
    | str.maketrans("dD", "ee")
    for decimal, other in (".,", ",.")
}


class CellError(ValueError):
    """`index` is the cell's position in the sequence that was parsed."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class Stored(str):
    """A workbook's numeric cell, to which no decimal mark applies."""


class Uncalculated(str):
    """A formula with no result. It looks like a number, so that its row and column stay."""

    address: str

    @classmethod
    def at(cls, address: str) -> "Uncalculated":
        cell = cls("0")
        cell.address = address
        return cell


def lacks_number(cell: str) -> bool:
    """A mistyped number is not missing, but a word such as "diverged" is."""
    return not any(map(str.isdigit, cell)) or MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return not cell.endswith(",") and any(p.fullmatch(cell) for p in _GROUPED.values())


def parse(cells: Sequence[str], decimal: str | None) -> tuple[np.ndarray, str]:
    """The cells' values, and the decimal mark that they settle between them."""
    kinds = set(map(type, cells))
    if Uncalculated in kinds:
        index, cell = next((i, c) for i, c in enumerate(cells) if isinstance(c, Uncalculated))
        raise CellError(
            index,
            f"the formula in {cell.address} was never calculated; open the workbook in a "
            "spreadsheet program, recalculate it, and save it",
        )
    if Stored not in kinds:
        return _parse_text(cells, decimal)
    values, mark = _parse_text(["0" if type(c) is Stored else c for c in cells], decimal)
    values += [float(cell) if type(cell) is Stored else 0.0 for cell in cells]
    return _finite(values, cells), mark


def _parse_text(cells: Sequence[str], decimal: str | None) -> tuple[np.ndarray, str]:
    if decimal != "," and not re.search(r"[^0-9eE+\-.]", "".join(cells)):
        try:
            return _finite(np.array(cells, dtype=object).astype(float), cells), "."
        except CellError:
            raise
        except ValueError:
            pass
    is_certain = decimal is not None or any("," in cell and "." in cell for cell in cells)
    decimal = decimal or _decimal_mark(cells)
    spelling = (_GROUPED if is_certain else _PLAIN)[decimal]
    for index, cell in enumerate(cells):
        if not spelling.fullmatch(cell):
            raise CellError(index, _problem(cell, decimal))
    values = np.array([float(cell.translate(_TO_PYTHON[decimal])) for cell in cells])
    return _finite(values, cells), decimal


def _problem(cell: str, decimal: str) -> str:
    if is_number(cell):
        return (
            f"{cell!r} does not use the decimal mark {decimal!r} as other cells do; "
            "correct it, or pass --decimal if it groups thousands"
        )
    if TIME.match(cell):
        return (
            f"{cell[:40]!r} is a date or a duration; convert the column to numbers, such as days "
            "since the first date or seconds, or leave it out with --inputs"
        )
    if not cell:
        return "the cell is empty; fill it in, or pass --drop-missing to leave such rows out"
    remedy = "pass --drop-missing for failed runs" if lacks_number(cell) else "delete the row"
    return f"{cell[:40]!r} is not a number; correct it, {remedy}, or choose other columns"


def likely_mark(cells: Sequence[str]) -> str:
    """The decimal mark, as far as these cells of any kind show it."""
    try:
        return _decimal_mark(cells)
    except CellError:
        return "."


def _decimal_mark(cells: Sequence[str]) -> str:
    with_commas = [i for i, cell in enumerate(cells) if "," in cell and is_number(cell)]
    if not with_commas:
        return "."
    points, commas = (
        sum(bool(_GROUPED[mark].fullmatch(c)) and not _GROUPED[other].fullmatch(c) for c in cells)
        for mark, other in (".,", ",.")
    )
    if not points and not commas:
        raise CellError(
            with_commas[0],
            f"the comma in {cells[with_commas[0]]!r} may mark decimals or thousands; "
            "pass --decimal , or --decimal .",
        )
    return "," if commas > points else "."


def _finite(values: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    if not np.isfinite(values).all():
        index = int(np.isfinite(values).argmin())
        raise CellError(index, f"{cells[index]!r} is too large a number; correct it")
    return values


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


def split(line: str, delimiter: str) -> list[str]:
    """A space as the delimiter stands for any run of spaces and tabs."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    if '"' in line and not (line.count('"') % 2 and COMMENT.match(line.lstrip())):
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(delimiter) if cell or delimiter != " "] or [""]


def is_blank(line: str) -> bool:
    return _BLANK.fullmatch(line) is not None


def is_note(cells: list[str], width: int = 0) -> bool:
    """A comment or a directive, unless it could be a row of this width that starts like one."""
    is_comment = COMMENT.match(cells[0]) is not None
    if is_comment and cells[0] in "#%!//":
        return True
    is_marked = is_comment or _DIRECTIVE.match(" ".join(cells[:3])) is not None
    return is_marked and not (len(cells) == width > 1 and any(map(is_number, cells)))


def uncommented(cells: list[str]) -> list[str]:
    if cells and COMMENT.match(cells[0]):
        return [COMMENT.sub("", cells[0], 1), *cells[1:]]
    return cells


def are_units(cells: list[str]) -> bool:
    """Whether some are marked as units, such as [m] or a dash, or else all are units or types."""
    cells = [*filter(None, uncommented(cells))]
    others = [cell for cell in cells if not MARKED_UNIT.fullmatch(cell)]
    if any(is_number(cell) or MISSING.fullmatch(cell) for cell in others):
        return False
    return len(others) < len(cells) or all(
        len(c) < 20 and (_UNIT.fullmatch(c) or _TYPE.fullmatch(c)) for c in others
    )


def starts_with_word(line: str) -> bool:
    """A mistyped number, such as l.5, and a failed run's NaN are no words."""
    first = re.split(r'[\s|;,"]', line.lstrip(' \t|;,"*=>-'), maxsplit=1)[0]
    return bool(re.match(r"\D*?[^\W\d]{2}|\D+$", first)) and not MISSING.fullmatch(first)


def is_rule(line: str) -> bool:
    """A line drawn in characters, or the fence of a Markdown code block."""
    return re.fullmatch(r"[\s|]*(?:(?:```|~~~).*|[=_+:-]{3}[\s|=_+:-]*)", line) is not None


def is_remarks(name: str, cells: Iterable[str]) -> bool:
    """An output that is missing or mistyped throughout must not pass for remarks."""
    has_words, numbers, count = False, 0, 0
    for count, cell in enumerate(islice(cells, 5000), 1):
        numbers += is_number(cell)
        if numbers and (not REMARKS.fullmatch(name) or (count > 20 and 2 * numbers > count)):
            return False
        has_words |= not MISSING.fullmatch(cell) and not re.match(r"[-+(<>~$€£]*[.,]?\d", cell)
    return 2 * numbers < count if REMARKS.fullmatch(name) else has_words


def needs_guard(text: str, *, is_name: bool) -> bool:
    """Whether a spreadsheet would take the text for a formula, or this reader for no such text.

    A guard is an apostrophe in front. The writer adds it and the reader removes it, both by this
    test, so text that itself starts like a guarded one gets a further guard.
    """
    bare = text.lstrip("'")
    is_formula = re.match(r"\s*[=+@-]", bare) and not is_number(bare)
    is_no_word = is_number(bare) or MISSING.fullmatch(bare) or MARKED_UNIT.fullmatch(bare)
    is_no_name = is_no_word or bare.endswith(":") or bare.startswith("Unnamed: ")
    starts_note = is_note(f"{bare},".split())  # as the first cell of a row
    return bool(bare and (is_formula or starts_note or (is_name and is_no_name)))


def unguarded(text: str, *, is_name: bool) -> str:
    return text[1:] if text.startswith("'") and needs_guard(text, is_name=is_name) else text
