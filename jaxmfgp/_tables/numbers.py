"""Numbers as people and programs spell them."""

import re
from collections.abc import Sequence

import numpy as np

_GAP = "[ '\u00a0\u202f\u2009\u2019]"
_EXPONENT = r"(?:[eEdD][+\-\u2212]?\d+)?"
_SIGN = "[+\\-\u2212]?"
# What programs and people write where a run gave no result.
MISSING = re.compile(
    r"|[-+]?(nan(\(ind\))?|inf(inity)?|1\.#\w+)|n/?a|null|none|fail(ed)?|[-?*]+|#.*", re.IGNORECASE
)
TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\1\d{2,4}\b|(\d+ days?,? )?\d+:\d\d")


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


def is_missing(cell: str) -> bool:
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
    remedy = "pass --drop-missing for failed runs" if is_missing(cell) else "delete the row"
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
