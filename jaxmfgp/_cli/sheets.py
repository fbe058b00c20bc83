"""A campaign's tables: its candidates, and the sheets of runs that a person fills in."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmfgp._campaign.campaign import Campaign, ledger_of
from jaxmfgp._campaign.ledger import Run
from jaxmfgp._cli import files
from jaxmfgp._data.checks import shares_names
from jaxmfgp._data.labels import spelling
from jaxmfgp._tables import columns
from jaxmfgp._tables.table import Dialect, Table, read_table
from jaxmfgp._tables.writing import write_table

_ROUNDING = 1e-3  # of an input's size, which a spreadsheet may lose when it saves what it shows


def read_candidates(
    path: str, names: Sequence[str], arguments: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[Any]]:
    """The inputs, and the levels' costs with a column's values for each that names one.

    Without `names`, every other column is an input, except the `name_column`.
    """
    table, costs = read_table(path, Dialect()), arguments["costs"]
    priced = table.find([cost for cost in costs if isinstance(cost, str)])
    naming = table.find([str(arguments["name_column"])] if "name_column" in arguments else [])
    others = [c for c in [*table.data_columns, *table.remarks] if c not in (*priced, *naming)]
    used = table.find(names) if names else others
    labels = [*map(table.name, used)]
    asked = table.find(np.ravel(arguments.get("categorical", [])).astype(str).tolist())
    texts = [c for c in used if c in asked or columns.has_words(table, c)]
    frame = columns.cells_of(table, [*used, *priced, *naming], [*texts, *naming])[1]
    frame = frame.iloc[:, :-1].set_axis([*frame.iloc[:, -1]]) if naming else frame
    by_column = iter(frame.iloc[:, len(used) :].to_numpy(float).T)
    costs = [next(by_column) if isinstance(cost, str) else cost for cost in costs]
    return frame.iloc[:, : len(used)].set_axis(labels, axis=1), costs


def _own_names(statement: Mapping[str, Any]) -> list[str]:
    """Of the columns that a sheet adds, which must differ from the user's."""
    names = ["id", "level", "cost", "candidate"]
    while any(shares_names([n], [*statement["inputs"], *statement["outputs"]]) for n in names):
        names = [f"run_{name}" for name in names]
    return names


def write_sheet(runs: Sequence[Run], statement: Mapping[str, Any], path: str | None) -> None:
    number, level, cost, name = _own_names(statement)
    rows = [{number: run.id, level: run.level, name: run.name, **run.inputs} for run in runs]
    named = [name] if any(isinstance(run.name, str) for run in runs) else []
    headings = [number, level, *named, *statement["inputs"], *statement["outputs"], cost]
    write_table(pd.DataFrame(rows, columns=headings, dtype=object), path)


def tell_sheet(campaign: Campaign, sheet: str, replace: bool, **dialect: Any) -> None:
    """Every row is checked before any is told. A row without an id is a run made elsewhere."""
    ledger, table = ledger_of(campaign), read_table(sheet, Dialect(**dialect))
    inputs, outputs = ledger.statement["inputs"], ledger.statement["outputs"]
    numbers, levels, costs, _ = (_cells(table, name) for name in _own_names(ledger.statement))
    labelled = ledger.statement["arguments"]["categorical"]
    by_input = [_cells(table, name, is_label=i in labelled) for i, name in enumerate(inputs)]
    table.find([*inputs, *outputs])
    results = zip(*(_cells(table, name) for name in outputs), strict=True)
    told, added = dict[int, tuple[str, Any, Any]](), []
    for (line, _), number, level, cost, point, values in zip(
        table.cells(0), numbers, levels, costs, zip(*by_input, strict=True), results, strict=True
    ):
        where, cost = f"{sheet}, line {line}", cost if cost != "" else None
        if isinstance(cost, str) or (cost or 0) < 0:
            raise ValueError(f"{where}: the cost is {cost!r}; give 0 or more, or leave it empty.")
        if all(value == "" for value in values):
            continue
        if number == "":
            if level == "" and ledger.n_levels > 1:
                raise ValueError(f"{where} has neither an id nor a level; fill one of them in.")
            added.append((point, [_or_nan(value) for value in values], level or 0, cost or 0.0))
            continue
        try:
            run = ledger.run(_whole(number))
            _check_same(run, level, point)
            if run.id in told:
                raise ValueError(f"Run {run.id} is on an earlier line too; keep one of them.")
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        told[run.id] = where, values, cost
    if added:
        x, z, level, cost = zip(*added, strict=True)
        z = [dict(zip(outputs, own, strict=True)) for own in z]
        campaign.add(np.array(x, object), z, level=[*map(_whole, level)], cost=cost)
    for number, (where, values, cost) in told.items():
        words = [value for value in values if isinstance(value, str)]
        try:
            if len(words) < len(values):
                result = dict(zip(outputs, map(_or_nan, values), strict=True))
                campaign.tell(number, result, cost=cost, replace=replace)
            elif any(word.casefold().startswith("cancel") for word in words):
                campaign.cancel(number)
            elif ledger.runs[number].status != "cancelled":
                campaign.fail(number, " ".join(words).strip(), cost=cost, replace=replace)
        except ValueError as error:
            raise ValueError(f"{where}: {error}".replace("replace=True", "--replace")) from None
    for note in table.notes:
        files.say(f"{sheet}: {note}")


def _cells(table: Table, name: str, *, is_label: bool = False) -> list[Any]:
    """A number for each row, or else its text, which is empty if there is no such column."""
    rows = table.texts()
    if not shares_names([name], table.names or ()):
        return [""] * len(rows)
    (column,) = table.find([name])
    values = [math.nan] * len(rows) if is_label else table.numbers_or_nan([column])[:, 0].tolist()
    return [row[column] if math.isnan(own) else own for row, own in zip(rows, values, strict=True)]


def _or_nan(cell: Any) -> float:
    return math.nan if isinstance(cell, str) else cell


def _whole(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _check_same(run: Run, level: Any, point: Sequence[Any]) -> None:
    """A sheet with columns sorted apart, or with changed inputs, would mislead the model."""
    pairs = [] if level == "" else [("level", run.level, level)]
    for name, own, cell in [*pairs, *zip(run.inputs, run.inputs.values(), point, strict=True)]:
        if isinstance(own, str) or isinstance(cell, str):
            is_same = spelling(own) == spelling(cell)
        else:
            is_same = math.isclose(own, cell, rel_tol=_ROUNDING)
        if not is_same:
            raise ValueError(
                f"Run {run.id} has {name} = {own}, not {cell!r}. If that is what you ran, move the "
                "result to a row without an id, and write 'cancelled' in this one."
            )
