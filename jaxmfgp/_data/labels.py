"""The labels of a categorical input: telling them from numbers, and matching them to codes."""

import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias

import numpy as np

Label: TypeAlias = str | float
_MOST_CATEGORIES = 100
# Numbers that Python cannot read must not pass for labels: "1,5", "3 kg", "5%".
_QUANTITY = re.compile(r"[-+\u2212<>~$€£]?(\d*[.,]\d+\S*( \S+)?|\d+( \S+|%))")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def is_text(column: np.ndarray, where: str, name: str | int | None = None) -> bool:
    """Whether a column holds only words. A word among numbers is reported as a typing error."""
    if column.dtype.kind not in "OUT":
        return False
    cells = {cell for cell in column.tolist() if isinstance(cell, str | numbers.Real)}
    cells = {cell for cell in cells if not is_missing(cell)}
    words = {cell for cell in cells if _number(cell) is None}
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
    """The labels in these columns, sorted, so that the order of the rows does not matter."""
    groups: list[set[Label]] = []
    for column in columns:
        cells = {_plain(cell) for cell in column.tolist() if not is_missing(cell)}
        texts: set[Label] = {cell for cell in cells if isinstance(cell, str)}
        groups += [cells - texts, texts]
    # The texts of one column are all distinct labels. Those that spell one number in several ways
    # go first, so that another column's spelling cannot join them.
    groups.sort(key=lambda group: len({*map(_value, group)}) == len(group))
    found: list[Label] = []
    for group in groups:
        found += [cell for cell in group if not _matches(cell, found)]
        if len(found) > _MOST_CATEGORIES:
            count = max(len({_value(cell) for group in groups for cell in group}), len(found))
            raise ValueError(
                f"The input {name} has {count} categories, and at most {_MOST_CATEGORIES} can be "
                "learned. If it identifies the rows, leave it out; otherwise merge the rare ones."
            )
    return tuple(sorted(found, key=lambda c: (_number(c) is None, _value(c), str(c))))


def codes_of(
    column: Sequence[Any], labels: Sequence[Label], where: str, name: str | int | None = None
) -> np.ndarray:
    """Each cell's position among the labels."""

    @cache
    def matches(cell: Label) -> list[int]:
        return _matches(cell, labels)

    found = [matches(_plain(cell)) for cell in column]
    if (row := next((i for i, own in enumerate(found) if len(own) != 1), None)) is None:
        return np.array(found, dtype=float).reshape(len(column))
    what = "no category" if is_missing(cell := column[row]) else repr(_plain(cell))
    if found[row]:
        raise ValueError(
            f"{where} has {what} in {_place(row, name)}, which may mean "
            f"{' or '.join(repr(labels[i]) for i in found[row])}; pass that column as text."
        )
    raise ValueError(
        f"{where} has {what} in {_place(row, name)}; use one of the known categories: "
        f"{', '.join(map(repr, labels))}."
    )


def spelling(label: Label) -> Label:
    """What labels share if they may be one label, typed in two ways."""
    if (number := _number(label)) is not None:
        return number
    words = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".").split())
    return words if len(words) > 2 else label  # Co is not CO


def _matches(cell: Label, labels: Sequence[Label]) -> list[int]:
    """The positions of the labels that a cell may stand for.

    Text is compared as text, so "1.1" is not "1.10", nor "012" "12". A number has lost its
    spelling, and so stands for any label of its value. Failing an exact match, "1" also stands for
    "1.0", since spreadsheets and data frames turn either into the other.
    """
    if cell in labels:
        return [labels.index(cell)]

    def is_other_text(label: Label) -> bool:
        are_texts = isinstance(label, str) and isinstance(cell, str)
        return are_texts and str(label).removesuffix(".0") != str(cell).removesuffix(".0")

    equal = (i for i, label in enumerate(labels) if _value(label) == _value(cell))
    return [i for i in equal if not is_other_text(labels[i])]


def _place(row: int, column: str | int | None) -> str:
    return f"row {row}" if column is None else f"row {row}, column {column}"


def _number(cell: Any) -> int | float | None:
    """The finite number that a cell is or spells. Whole numbers keep all their digits."""
    for kind in (int, float) if isinstance(cell, str | int) else (float,):
        with suppress(TypeError, ValueError):
            number = kind(cell)
            return number if abs(number) < math.inf else None
    return None


def _value(label: Label) -> Label:
    return label if (number := _number(label)) is None else number


def _plain(cell: Any) -> Label:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, int | float) and abs(cell) < math.inf else str(cell).strip()


def is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaN", "<NA>", "NaT")
