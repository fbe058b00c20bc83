"""Which inputs are categorical, and the codes that stand for their labels."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmfgp._data.names import Label

MOST = 100
# Numbers that Python cannot read must not pass for labels: "1,5", "3 kg", "5%".
_QUANTITY = re.compile(r"[-+\u2212<>~$€£]?(\d*[.,]\d+\S*( \S+)?|\d+( \S+|%))")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def is_text(column: np.ndarray, where: str, name: str | int | None = None) -> bool:
    """Whether it holds words alone. Among numbers, a word is a slip, and is reported as one."""
    if column.dtype.kind not in "OUT":
        return False
    cells = {cell for cell in column.tolist() if isinstance(cell, str | numbers.Real)}
    cells = {cell for cell in cells if not is_missing(cell)}
    words = {cell for cell in cells if isinstance(_key(cell), str)}
    if not words or any(_DATE.match(str(word)) for word in words):
        return False
    quantities = sum(bool(_QUANTITY.fullmatch(str(word).strip())) for word in words)
    if words != cells or 2 * quantities > len(words):
        row = next(i for i, cell in enumerate(column) if isinstance(cell, str) and cell in words)
        raise ValueError(
            f"{where} has {str(column[row])!r} in {_place(row, name)}, which is no number. "
            "Correct it or, if the column holds categories, name it in categorical=."
        )
    return True


def labels_of(columns: Sequence[np.ndarray], name: str) -> tuple[Label, ...]:
    """Sorted, so that the order of the rows does not matter."""
    found: dict[Label, Label] = {}
    for cell in (cell for column in columns for cell in column.tolist()):
        if not is_missing(cell):
            found.setdefault(_key(cell), _plain(cell))
    if len(found) > MOST:
        raise ValueError(
            f"The input {name} has {len(found)} categories, and at most {MOST} can be learned. If "
            "it identifies the rows, leave it out; otherwise merge the rare ones."
        )
    return tuple(found[key] for key in sorted(found, key=lambda key: (isinstance(key, str), key)))


def codes(
    column: Sequence[Any], labels: Sequence[Label], where: str, name: str | int | None = None
) -> np.ndarray:
    known = {_key(label): code for code, label in enumerate(labels)}
    result = np.array([known.get(_key(cell), -1) for cell in column], dtype=float)
    if (result < 0).any():
        row = int(result.argmin())
        what = "no category" if is_missing(cell := column[row]) else repr(_plain(cell))
        raise ValueError(
            f"{where} has {what} in {_place(row, name)}; use one of the known categories: "
            f"{', '.join(map(repr, labels))}."
        )
    return result


def _place(row: int, column: str | int | None) -> str:
    return f"row {row}" if column is None else f"row {row}, column {column}"


def _key(cell: Any) -> Label:
    """1, 1.0 and "1" are one label, since files and frames do not keep them apart."""
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return str(cell).strip()
    return number if np.isfinite(number) else str(cell).strip()


def _plain(cell: Any) -> Label:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, int | float) and np.isfinite(cell) else str(cell).strip()


def is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaN", "<NA>", "NaT")
