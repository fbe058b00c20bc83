"""From an `.xlsx` workbook to the rows of its one table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, TypeAlias

from jaxmfgp._errors import requires
from jaxmfgp._tables.cells import Stored, Uncalculated, is_number

with requires("tables"):
    import openpyxl
    from openpyxl.worksheet.cell_range import CellRange

Sheet: TypeAlias = dict[int, list[str]]  # the cells of each row that is not empty, by its number
_MAX_SHEET_ROWS = 1_048_576


def unpacked_size(content: bytes) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return sum(member.file_size for member in archive.infolist())
    except Exception:  # reading it will say what is wrong
        return 0


def read_workbook(path: str, content: bytes, sheet: str | None) -> tuple[Sheet, list[str]]:
    """The table's sheet, and notes on what was left out."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            sheets = {name: rows for name, rows in _sheets(content) if rows}
    except Exception as error:  # the XML, zip and workbook layers each have errors of their own
        raise ValueError(f"{path} is not a readable .xlsx ({error}); save it again.") from None
    ranks = {name: _likeness_to_a_table(rows) for name, rows in sheets.items()}
    tables = [name for name in sheets if ranks[name] == max(ranks.values())]
    if sheet in sheets:
        return sheets[sheet], []
    if sheet is not None or len(tables) != 1:
        raise ValueError(f"{path} has data in the sheets {[*sheets]}; choose one with --sheet.")
    notes = [f"skipped the sheet {name!r}, of notes" for name in sheets if name != tables[0]]
    return sheets[tables[0]], notes


def as_lines(sheet: Sheet) -> list[str]:
    """The sheet as tab-separated text, in which to find its table."""
    rows = (sheet.get(line, ()) for line in range(1, max(sheet) + 1))
    return ["\t".join(_as_text(cell) for cell in row) for row in rows]


def _likeness_to_a_table(rows: Sheet) -> int:
    """Notes may hold numbers too, but seldom two in each of two rows."""
    counts = [sum(map(is_number, cells)) for cells in islice(rows.values(), 1000)]
    return any(counts) + (sum(count > 1 for count in counts) > 1)


def _sheets(content: bytes) -> Iterator[tuple[str, Sheet]]:
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for data_only in (True, False)
    )
    # Programs that cannot calculate store 0 for a formula, and ask the reader to do the work.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
    is_pending = re.search(rb"fullCalcOnLoad=.(1|true)", settings) is not None
    for sheet in values.worksheets:
        yield sheet.title, _rows(sheet, formulas[sheet.title], is_pending)


def _rows(values: Any, formulas: Any, is_pending: bool) -> Sheet:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # the declared size is often wrong
    rows, arrays = {}, list[CellRange]()
    pairs = islice(zip(values.rows, formulas.rows, strict=True), _MAX_SHEET_ROWS)
    for line, (cells, sources) in enumerate(pairs, 1):
        arrays = [span for span in arrays if span.max_row >= line]
        arrays += [CellRange(s.value.ref) for s in sources if getattr(s.value, "ref", None)]
        computed = {c for c, source in enumerate(sources, 1) if source.data_type == "f"}
        computed.update(*(range(span.min_col, span.max_col + 1) for span in arrays))
        texts = [_text(cell.value) for cell in cells] + [""] * max(computed, default=0)
        for column in computed:
            is_text = column <= len(cells) and cells[column - 1].data_type in ("s", "str")
            text = texts[column - 1]
            if not (text or is_text) or (is_pending and text in ("0", "0.0")):
                letter = openpyxl.utils.get_column_letter(column)
                texts[column - 1] = Uncalculated.at(f"{letter}{line}")
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows[line] = texts
    width = max(map(len, rows.values()), default=0)
    return {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(repr(value))
    return "" if value is None else str(value).strip()


def _as_text(cell: str) -> str:
    words = " ".join(cell.split())
    return '"' + words.replace('"', '""') + '"' if '"' in words else words
