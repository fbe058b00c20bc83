"""Write results as CSV or `.xlsx`, such that a spreadsheet never takes text for a formula.

Whatever is written reads back the same.
"""

import re
import sys
from functools import partial
from typing import Any, BinaryIO

import pandas as pd

from jaxmfgp._runtime.machine import replacing
from jaxmfgp._tables.cells import is_number, needs_guard


def write_table(frame: pd.DataFrame, path: str | None) -> None:
    """To `path`, or as CSV to standard output."""
    if path is None:
        sys.stdout.write(_as_csv(frame))
        return
    with replacing(path) as file:
        if path.lower().endswith(".xlsx"):
            _write_workbook(frame, file)
        else:
            text = _as_csv(frame)
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # for Excel


def _as_csv(frame: pd.DataFrame) -> str:
    return _guarded(frame).to_csv(index=False, lineterminator="\n")


def _guarded(frame: pd.DataFrame, *, but_formulas: bool = False) -> pd.DataFrame:
    def guarded(cell: Any, is_name: bool = False) -> Any:
        if not isinstance(cell, str):
            return cell
        if but_formulas and re.fullmatch(r"[=+@-].*\w.*(?<!:)", cell) and not is_number(cell):
            return cell
        return f"'{cell}" if needs_guard(cell, is_name=is_name) else cell

    return frame.map(guarded).rename(columns=partial(guarded, is_name=True))


def _write_workbook(frame: pd.DataFrame, file: BinaryIO) -> None:
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame = _guarded(frame, but_formulas=True)  # a cell's type keeps those inert
        frame.replace(r"[\x00-\x08\x0b-\x1f]", " ", regex=True).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
