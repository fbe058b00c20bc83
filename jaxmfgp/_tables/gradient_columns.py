"""Find the columns that hold derivatives, by a pattern such as d_* or d{output}_d{input}."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.checks import shares_names
from jaxmfgp._tables.table import Table

_PLACEHOLDER = re.compile(r"(\*|\{input\}|\{output\})")


class Match(NamedTuple):
    """A column of derivatives, and the names that its own name holds; None if it holds none."""

    column: int
    output: str | None
    input: str | None


def find(table: Table, pattern: str, named_otherwise: Sequence[str]) -> list[Match]:
    """The columns that the pattern gives for the table's other columns, or else all that fit it.

    `named_otherwise` are those that the user has chosen as inputs or outputs.
    """
    parts = _PLACEHOLDER.split(pattern.replace("*", "{input}").casefold())
    if parts.count("{input}") != 1:
        raise ValueError(
            f"--gradients {pattern} needs one * or {{input}}, for the input's name; quote it, as "
            "in --gradients 'd_*'."
        )
    names = table.names or []
    columns = {name.casefold(): column for column, name in enumerate(names)}
    found = []
    for output, name in product([*names] if "{output}" in parts else [None], filter(None, names)):
        words = {"{input}": name.casefold(), "{output}": (output or "").casefold()}
        column = columns.get("".join(words.get(part, part) for part in parts))
        found += [] if column is None else [Match(column, output, name)]
    shape = re.compile("".join(".+" if k % 2 else re.escape(part) for k, part in enumerate(parts)))
    known = {name for match in found for name in (names[match.column], *match[1:])}
    others = [
        column
        for column, name in enumerate(names)
        if shape.fullmatch(name.casefold())
        and name not in known
        and not shares_names([name], named_otherwise)
    ]
    if found and others:
        raise ValueError(
            f"{table.path}: the column {names[others[0]]!r} fits --gradients {pattern}, but names "
            "no input. Correct its name or, if it is no derivative, name it in --inputs or "
            "--target."
        )
    return found or [Match(column, None, None) for column in others]


def read(
    table: Table,
    matches: Sequence[Match],
    inputs: Sequence[str],
    numeric: Sequence[str],
    outputs: Sequence[str],
) -> tuple[np.ndarray, str]:
    """The derivatives (rows, outputs, inputs), with NaN where there are none, and a note on them.

    Columns whose names hold no input's are taken in the order of the `numeric` inputs.
    """
    first = table.name(matches[0].column)
    if len(outputs) > 1 and matches[0].output is None:
        raise ValueError(
            f"{table.path}: there are several outputs, and {first!r} does not say which it belongs "
            "to; use a pattern such as --gradients 'd{output}_d{input}'."
        )
    if matches[0].input is None:
        if len(matches) != len(numeric):
            raise ValueError(
                f"{table.path}: {len(matches)} column(s) fit --gradients, such as {first!r}, but "
                f"they name no input, and cannot go in order with {len(numeric)} inputs; rename "
                "them."
            )
        matches = [match._replace(input=name) for match, name in zip(matches, numeric, strict=True)]
    if wrong := [match for match in matches if shares_names([str(match.input)], outputs)]:
        raise ValueError(
            f"{table.path} has a derivative by {wrong[0].input!r}, which was taken for the output; "
            "name the output with --target."
        )
    places = {m: (_place(m.output, outputs), _place(m.input, inputs)) for m in matches}
    used = [match for match in matches if None not in places[match]]
    if not used:
        raise ValueError(
            f"{table.path}: no column of --gradients belongs to these inputs and outputs."
        )
    # The other numbers are read too, since they help to settle the decimal mark.
    columns = [*(match.column for match in used), *table.find([*numeric, *outputs])]
    values = table.numbers_or_nan(columns)[:, : len(used)]
    result = np.full((len(values), len(outputs), len(inputs)), np.nan)
    for match, column in zip(used, values.T, strict=True):
        result[:, *places[match]] = column
    example = f"{table.name(used[0].column)!r} by {used[0].input}"
    return result, f"{len(used)} column(s) of derivatives, such as {example}"


def _place(name: str | None, names: Sequence[str]) -> int | None:
    """The position of a name, or None if it is not there. The one output needs no name."""
    if name is None:
        return 0
    if name in names:
        return names.index(name)
    return next((i for i, other in enumerate(names) if shares_names([name], [other])), None)
