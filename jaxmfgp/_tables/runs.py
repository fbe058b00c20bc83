"""A campaign's table of runs, as a table for each level."""

from dataclasses import replace
from typing import NamedTuple

from jaxmfgp._data.run_columns import RunColumns
from jaxmfgp._tables.table import Block, Table

MARKS_OF_RUNS = ("status", "origin", "message")  # in a header


class RunsByLevel(NamedTuple):
    levels: list[Table]
    inputs: list[str]
    outputs: list[str]


def levels_in(table: Table) -> RunsByLevel | None:
    """Of the runs that are done. None if it is no table of runs."""
    if (own := RunColumns.among(names := table.names or [])) is None:
        return None
    level, status, cost = map(names.index, (own.level, own.status, own.cost))
    by_level: dict[float, list[int]] = {}
    statuses = [cell for _, cell in table.cells(status)]
    for row, number in enumerate(table.numbers([level])[:, 0].tolist()):
        if statuses[row] == "done":
            by_level.setdefault(number, []).append(row)
    if not by_level:
        raise ValueError(f"{table.path} has no run that is done; make some first.")
    rows = [row for block in table.blocks for row in block.rows()]
    blocks = (Block.of([rows[i] for i in by_level[number]]) for number in sorted(by_level))
    inputs = [name for name in names[level + 1 : status] if name != own.candidate]
    levels = [replace(table, blocks=[block]) for block in blocks]
    return RunsByLevel(levels, inputs, names[status + 1 : cost])
