"""Let pandas parse a block of a large table, where it must read the same as `cells` would."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmfgp._tables.cells import Block
from jaxmfgp._tables.rows import COMMENT

# Before 3.1, pandas' default parser could be wrong in the last digit.
_IS_EXACT = [int(part) for part in pd.__version__.split(".")[:2]] >= [3, 1]
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


class Parsed(NamedTuple):
    """A block in which every line is a row of the table's width. Columns count as in the file."""

    block: Block
    numbers: dict[int, np.ndarray]  # the columns that hold only finite numbers
    filled: set[int]

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.numbers.values())))


def parsed(block: Block, width: int, decimal: str) -> Parsed | None:
    """None if anything in it needs a closer look: a comment, a blank line, a row of other width."""
    text, delimiter = block.text.rstrip("\n"), block.delimiter
    if delimiter == decimal or not delimiter.isascii():
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            header=None,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_PRECISION,
        )
    except (ValueError, OverflowError):
        return None
    if len(frame) != text.count("\n") + 1 or frame.shape[1] < width:
        return None
    numeric = {c: frame[c].to_numpy(float) for c in frame if frame[c].dtype.kind in "if"}
    numbers = {c: values for c, values in numeric.items() if np.isfinite(values).all()}
    words = {c: frame[c].astype(str).str.strip() for c in frame if c not in numbers}
    filled = {*numbers, *(c for c, cells in words.items() if (cells != "").any())}
    # pandas fills short rows up in silence, which only a last column of numbers would show.
    is_whole = width - 1 in numbers or (
        delimiter != " " and text.count(delimiter) == (frame.shape[1] - 1) * len(frame)
    )
    has_comment = 0 in words and any(map(COMMENT.match, words[0]))
    if not numbers or max(filled) >= width or not is_whole or has_comment:
        return None
    return Parsed(block, numbers, filled)
