"""Numbers as people and programs spell them."""

import re
from collections.abc import Sequence

import numpy as np

_GAP = "[ '\u00a0\u202f\u2009\u2019]"
_EXPONENT = r"(?:[eEdD][+\-\u2212]?\d+)?"
_SIGN = "[+\\-\u2212]?"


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


def is_number(cell: str) -> bool:
    return not cell.endswith(",") and any(p.fullmatch(cell) for p in _GROUPED.values())


def parse(cells: Sequence[str], decimal: str | None) -> tuple[np.ndarray, str]:
    """The cells' values, and the decimal mark that they settle between them."""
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
        if spelling.fullmatch(cell):
            continue
        if not cell:
            raise CellError(index, "the cell is empty; fill it in, or delete the row")
        if is_number(cell):
            raise CellError(
                index,
                f"{cell!r} does not use the decimal mark {decimal!r} as other cells do; "
                "correct it, or pass --decimal if it groups thousands",
            )
        raise CellError(
            index,
            f"{cell[:40]!r} is not a number; correct it, delete the row, or choose other columns",
        )
    values = np.array([float(cell.translate(_TO_PYTHON[decimal])) for cell in cells])
    return _finite(values, cells), decimal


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
