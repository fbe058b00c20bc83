"""A campaign's tables: its candidates, and the sheets of runs that a person fills in."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmfgp._campaign.campaign import Campaign, ledger_of, record_sheet
from jaxmfgp._campaign.ledger import Ledger, Run, measured
from jaxmfgp._campaign.results import Ending, error_name, true_cost, with_result, without_result
from jaxmfgp._campaign.rows import Row
from jaxmfgp._campaign.table import columns_for
from jaxmfgp._cli import files
from jaxmfgp._data.checks import shares_names
from jaxmfgp._data.column_roles import check_no_counter
from jaxmfgp._data.scalars import level_index
from jaxmfgp._data.words import listed
from jaxmfgp._tables import columns
from jaxmfgp._tables.table import Dialect, Table, read_table

# What people and formulas write in the place of a result that is yet to come.
_WAITING = re.compile(
    r"\W*|#N/A|\W*(pend|wait|await|running|queue|plann|schedul|submit|started|ongoing|open|later"
    r"|to ?do|to be|tb[adc]|in[ _-]progress|wip|under ?way|not (yet|done|run|started)).*",
    re.IGNORECASE,
)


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
    if not names:
        inputs = frame.iloc[:, : len(used)].set_axis(labels, axis=1)
        check_no_counter([inputs], "name it as name_column, or list the inputs in input_names")
    by_column = iter(frame.iloc[:, len(used) :].to_numpy(float).T)
    costs = [next(by_column) if isinstance(cost, str) else cost for cost in costs]
    return frame.iloc[:, : len(used)].set_axis(labels, axis=1), costs


def sheet_of(runs: Sequence[Run], statement: Mapping[str, Any]) -> pd.DataFrame:
    own = columns_for(statement)
    rows = [
        {own.id: run.id, own.level: run.level, own.candidate: run.name, **run.inputs}
        for run in runs
    ]
    named = [own.candidate] if any(isinstance(run.name, str) for run in runs) else []
    headings = [own.id, own.level, *named, *statement["inputs"], *measured(statement), own.cost]
    return pd.DataFrame(rows, columns=headings, dtype=object)


def tell_sheet(campaign: Campaign, table: Table, *, may_replace: bool) -> None:
    """All its rows are told, or none. It may also be any campaign's table of runs."""
    ledger = ledger_of(campaign)
    rows, points, told = list[Row](), list[Any](), set[int]()
    for where, cells in _lines(table, ledger):
        try:
            if (row := _row(ledger, where, cells)) is None:
                continue
            if row.id in told:
                raise ValueError(f"Run {row.id} is on an earlier line too; keep one of them.")
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        rows.append(row)
        if row.id is None:
            points.append([*cells.inputs.values()])
        else:
            told.add(row.id)
    try:
        ids = record_sheet(campaign, Path(table.path).name, rows, points, may_replace=may_replace)
    except ValueError as error:
        raise ValueError(str(error).replace("replace=True", "--replace")) from None
    notes = [*table.notes]
    if outside := [number for number in ids if not ledger_of(campaign).runs[number].is_allowed]:
        notes.append(f"run {listed(outside)} lies outside the region, so cannot be the answer")
    for note in notes:
        files.say(f"{table.path}: {note}")


class _Cells(NamedTuple):
    """One line of a sheet. Each cell is a number or else its text, which is empty if it is blank.

    Attributes:
        outputs: with any standard errors.
        status: with the `message`, only in a table of runs.
    """

    id: Any
    level: Any
    cost: Any
    status: Any
    message: Any
    inputs: dict[str, Any]
    outputs: dict[str, Any]


def _lines(table: Table, ledger: Ledger) -> Iterator[tuple[str, _Cells]]:
    """Each with its place in the file."""
    statement, headings = ledger.statement, table.names or []
    inputs, outputs = statement["inputs"], measured(statement)
    table.find(inputs)
    # A sheet that was written before an output was added lacks that one's column.
    table.find([name for name in outputs if name not in ledger.introduced] or outputs)
    own = columns_for(statement)
    of_runs = shares_names([own.status, own.origin], headings)
    by_role = [_cells(table, name) for name in (own.id, own.level, own.cost)]
    by_role += [
        _cells(table, name if of_runs else None, is_label=True)
        for name in (own.status, own.message)
    ]
    labelled = statement["arguments"]["categorical"]
    by_input = [_cells(table, name, is_label=i in labelled) for i, name in enumerate(inputs)]
    results = [*outputs, *map(error_name, outputs)]
    by_output = [_cells(table, name) for name in results]
    known = [*own, *inputs, *results, *statement["outputs"]]
    if unread := [name for name in headings if name and not shares_names([name], known)]:
        table.notes.append(f"did not read the column(s) {listed([*map(repr, unread)])}")
    for k, (line, _) in enumerate(table.cells(0)):
        point = {name: column[k] for name, column in zip(inputs, by_input, strict=True)}
        result = {name: column[k] for name, column in zip(results, by_output, strict=True)}
        number, level, cost, status, message = (column[k] for column in by_role)
        cells = _Cells(_whole(number), _whole(level), cost, status, message, point, result)
        yield f"{table.path}, line {line}", cells


def _row(ledger: Ledger, where: str, cells: _Cells) -> Row | None:
    """None if the line says nothing new."""
    if (ending := _ending(ledger, cells)) is None:
        return None
    if isinstance(cost := None if cells.cost == "" else cells.cost, str) or (cost or 0) < 0:
        raise ValueError(f"the cost is {cost!r}; give 0 or more, or leave it empty.")
    if (run := _run_of(ledger, cells)) is not None:
        is_expected = cells.status and cost is not None and math.isclose(cost, run.cost)
        return Row(where, ending | true_cost(None if is_expected else cost), run.id)
    if ending["status"] == "cancelled":
        return None
    if cells.level == "" and ledger.n_levels > 1:
        raise ValueError("it has neither an id nor a level; fill one of them in.")
    labelled = ledger.statement["arguments"]["categorical"]
    for i, (name, cell) in enumerate(cells.inputs.items()):
        if isinstance(cell, str) and (i not in labelled or not cell):
            raise ValueError(f"{name} is {cell!r}; fill in its value.")
    level = level_index(cells.level or 0, ledger.n_levels)
    return Row(where, ending | true_cost(cost), level=level)


def _ending(ledger: Ledger, cells: _Cells) -> Ending | None:
    """None for a run that is still pending."""
    values = [cells.outputs[name] for name in measured(ledger.statement)]
    if cells.status == "discarded":
        return None
    if not all(isinstance(value, str) for value in values):
        numbers = {k: math.nan if isinstance(own, str) else own for k, own in cells.outputs.items()}
        return with_result(ledger, numbers)
    if cells.status in ("failed", "cancelled"):
        return without_result(cells.status, cells.message)
    if any(word.casefold().startswith("cancel") for word in values):
        return without_result("cancelled")
    words = [word for word in values if not _WAITING.fullmatch(word)]
    return without_result("failed", " ".join(words)) if words else None


def _run_of(ledger: Ledger, cells: _Cells) -> Run | None:
    """The one that a line's id names. In a table of runs, that may be another campaign's id.

    A sheet with columns sorted apart, or with changed inputs, would mislead the model.
    """
    if cells.id == "" or (cells.status and cells.id not in range(len(ledger.runs))):
        return None
    run = ledger.run(cells.id)
    if name := ledger.other_input(run, cells.inputs):
        own, cell = run.inputs[name], cells.inputs[name]
    elif cells.level not in ("", run.level):
        name, own, cell = "level", run.level, cells.level
    else:
        return run
    if cells.status:
        return None
    raise ValueError(
        f"Run {run.id} has {name} = {own}, not {cell!r}. If that is what you ran, move the "
        "result to a row without an id, and write 'cancelled' in this one."
    )


def _cells(table: Table, name: str | None, *, is_label: bool = False) -> list[Any]:
    """A number for each row, or else its text, which is empty if there is no such column."""
    rows = table.texts()
    if name is None or not shares_names([name], table.names or ()):
        return [""] * len(rows)
    (column,) = table.find([name])
    values = [math.nan] * len(rows) if is_label else table.numbers_or_nan([column])[:, 0].tolist()
    texts = (unicodedata.normalize("NFC", row[column]) for row in rows)
    return [text if math.isnan(own) else own for text, own in zip(texts, values, strict=True)]


def _whole(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
