"""Column names: reading them from DataFrames, and matching by them. Nothing here imports pandas."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Names(NamedTuple):
    inputs: tuple[str, ...] | None = None
    output: str | None = None

    def of_input(self, index: int) -> str:
        return self.inputs[index] if self.inputs else f"x{index}"


def column_names(table: Any) -> tuple[str, ...] | None:
    """A DataFrame's or a Series' names; None for arrays and for pandas' default numbering."""
    columns = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    if columns in ([None], list(range(len(columns)))):
        return None
    return tuple(map(str, columns))


def positions(wanted: Sequence[str], available: Sequence[str], where: str) -> list[int]:
    """Where each name is: exactly or, failing that, up to letter case and spacing."""
    found = []
    for name in wanted:
        matches = [i for i, other in enumerate(available) if other == name] or [
            i for i, other in enumerate(available) if _folded(other) == _folded(name)
        ]
        if not matches:
            listed = ", ".join(map(repr, available))
            raise ValueError(f"{where} has no column {name!r}, only {listed}; add or rename it.")
        if len(matches) > 1 or matches[0] in found:
            raise ValueError(f"{where}: the column {name!r} is ambiguous; make the names distinct.")
        found.append(matches[0])
    return found


def by_name(table: Any, wanted: Sequence[str] | None, where: str) -> Any:
    """The wanted columns in their order, where both sides have names; otherwise the table."""
    if wanted is None or (available := column_names(table)) is None:
        return table
    if hasattr(table, "columns"):
        return table[[table.columns[i] for i in positions(wanted, available, where)]]
    if len(wanted) == 1:
        positions(wanted, available, where)
    return table


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
