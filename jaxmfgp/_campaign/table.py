"""A campaign's runs as a table, and such a table as results again."""

from collections.abc import Mapping
from typing import Any

from jaxmfgp._campaign.ledger import Ledger, measured
from jaxmfgp._campaign.results import error_name
from jaxmfgp._data.run_columns import RunColumns
from jaxmfgp._errors import requires


def columns_for(statement: Mapping[str, Any]) -> RunColumns:
    return RunColumns.beside([*statement["inputs"], *statement["outputs"]])


def as_table(ledger: Ledger) -> Any:
    """A DataFrame. Its status stands between the inputs and the outputs, to tell them apart."""
    with requires("tables"):
        import pandas as pd

    statement, own, rows = ledger.statement, columns_for(ledger.statement), []
    for run in ledger.runs:
        errors = {error_name(name): error for name, error in run.standard_errors.items()}
        row = {own.id: run.id, own.level: run.level, own.candidate: run.name, **run.inputs}
        row |= {own.status: run.status, **run.outputs, **errors, own.cost: run.cost}
        rows.append(row | {own.origin: run.origin, own.message: " ".join(run.message.split())})
    headings = [own.id, own.level]
    if any(isinstance(run.name, str) for run in ledger.runs):
        headings.append(own.candidate)
    headings += [*statement["inputs"], own.status, *statement["outputs"], own.cost]
    for name in measured(statement):
        if any(name in run.standard_errors for run in ledger.runs):
            headings.append(error_name(name))
    return pd.DataFrame(rows, columns=[*headings, own.origin, own.message])


def results_in(table: Any, statement: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """The inputs, results and levels of the runs that are done or failed, in such a table."""
    own = columns_for(statement)
    if own.status not in table or own.level not in table:
        raise ValueError("Pass the results as z too, or pass only a table from Campaign.table().")
    table = table[table[own.status].isin(["done", "failed"])]
    outputs = measured(statement)
    wanted = [name for name in [*outputs, *map(error_name, outputs)] if name in table]
    if not wanted:
        raise ValueError(f"The table has none of the outputs {outputs}; rename its columns.")
    return table, table[wanted].to_dict("records"), table[own.level]
