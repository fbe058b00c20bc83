"""Choose each file's input and output columns: by name wherever there are names."""

from collections.abc import Sequence

from jaxmfgp._tables.cells import pd
from jaxmfgp._tables.table import Table


def levels_from(
    tables: Sequence[Table], target: str | None, inputs: Sequence[str] | None
) -> list[pd.DataFrame]:
    """One frame per table: the same inputs in the same order, and then the output.

    What was left out of each is in its `attrs["notes"]`.
    """
    lead = next((table for table in tables if table.names), tables[0])
    output = lead.find([target])[0] if target else lead.data_columns[-1]
    chosen = lead.find(inputs) if inputs else [c for c in lead.data_columns if c != output]
    if not chosen or output in chosen:
        raise ValueError(
            f"{lead.path} needs input columns apart from the output, {lead.name(output)!r}; "
            "check --inputs, --target and --delimiter."
        )
    used = [*chosen, output]
    names = [lead.name(column) for column in used]
    frames = []
    for table in tables:
        if table.names:
            columns = table.find(names)
            if not inputs and (extra := [c for c in table.data_columns if c not in columns]):
                raise ValueError(
                    f"{table.path} has a column {table.name(extra[0])!r} that {lead.path} lacks; "
                    "name the inputs to use with --inputs."
                )
        else:
            layout = _by_position(table, len(lead.data_columns), f"as {lead.path} has")
            place = dict(zip(lead.data_columns, layout, strict=True))
            columns = [place.get(column, -1) for column in used]
            if -1 in columns:
                raise ValueError(
                    f"{lead.name(used[columns.index(-1)])!r} of {lead.path} is an index or text, "
                    "which cannot be matched by position; choose other columns."
                )
        left_out = [table.name(c) for c in table.remarks if c not in columns and not inputs]
        table = table.complete(columns)
        frames.append(pd.DataFrame(table.numbers(columns), columns=names if lead.names else None))
        frames[-1].attrs["notes"] = [
            *table.notes,
            *(f"skipped {name!r}, a column of text" for name in left_out),
            *["no header, so columns go by position"] * (table.names is None),
        ]
    return frames


def input_columns(table: Table, names: Sequence[str] | None, width: int) -> list[int]:
    """Where a model's inputs are in a table of points."""
    if names and table.names:
        return table.find(names)
    return _by_position(table, width, "one for each of the model's inputs")


def row_numbers(frame: pd.DataFrame) -> list[str]:
    """The inputs that merely count the rows, and so are probably not meant as inputs."""
    steps = frame.iloc[:, :-1].diff().iloc[1:]
    counts = [name for name in steps if (steps[name] == 1).mean() > 0.9]
    return counts if steps.shape[1] > 1 else []


def _by_position(table: Table, count: int, why: str) -> list[int]:
    if len(table.data_columns) != count:
        raise ValueError(
            f"{table.path} has {len(table.data_columns)} columns and no names to match by; "
            f"it needs exactly {count}, {why}."
        )
    return table.data_columns
