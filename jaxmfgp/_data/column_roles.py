"""Refuse tables whose output, or whose inputs, are probably not the columns that were meant."""

import re
from collections.abc import Sequence
from typing import Any

from jaxmfgp._data import checks

_COUNTER = re.compile(
    r"(%?(run|case|row|trial|sample|test|eval|point|exp(eriment)?)[ _.-]?)"
    r"?(id|no\.?|nr|num(ber)?|index|idx|#)?(?<=.)|Unnamed: \d+",
    re.IGNORECASE,
)


def check_same_output(first: str, output: str, other: str, last: str, remedy: str) -> None:
    """Two tables have both these columns, and the last of each is taken for its output."""
    if not checks.shares_names([output], [last]):
        raise ValueError(
            f"{first} ends with the column {output!r}, and {other} with {last!r}, so either may be "
            f"the output. Put it last in every table, or {remedy}."
        )


def check_no_counter(tables: Sequence[Any], remedy: str, *, by_name_only: bool = False) -> None:
    """Refuse an input of these DataFrames that merely numbers their rows.

    It does if it goes up by 1, or if it has a counter's name and a whole number for each row.
    """
    for table in (own for own in tables if own.shape[1] > 1 and len(own) > 3):
        for name, column in table.select_dtypes("number").items():
            is_named = _COUNTER.fullmatch(str(name)) and column.is_unique and not (column % 1).any()
            is_rising = len(column) > 10 and (column.diff().iloc[1:] == 1).mean() > 0.9
            if is_named or (is_rising and not by_name_only):
                raise ValueError(
                    f"The column {name!r} only counts the rows, and as an input it would mislead "
                    f"the model; delete it, or {remedy}."
                )
