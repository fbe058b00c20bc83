"""Match arguments by their labels, where both have some. Nothing here imports pandas."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any


def column_names(table: Any) -> tuple[str, ...] | None:
    """A DataFrame's or a Series' names; None for arrays and for pandas' default numbering."""
    if hasattr(table, "columns"):
        return _unless_numbering(table.columns)
    # Other arrays have a `name` too, but it names all of the array, or its place in a file.
    is_series = hasattr(table, "to_frame") and getattr(table, "name", None) is not None
    return _unless_numbering([table.name]) if is_series else None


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


def shares_names(wanted: Sequence[str], available: Iterable[Any]) -> bool:
    return {*map(_folded, wanted)} <= {_folded(str(name)) for name in available}


def chosen_columns(option: str, chosen: Any, names: Sequence[str]) -> list[int]:
    """The positions of one or more columns, each given by name or by position."""
    chosen = [] if chosen is None else [chosen] if isinstance(chosen, str | Integral) else chosen
    found = []
    for key in chosen:
        if isinstance(key, str):
            found += positions([key], names, f"{option}: the data")
        elif (
            isinstance(key, Integral)
            and type(key) is not bool
            and -len(names) <= int(key) < len(names)
        ):
            found.append(int(key) % len(names))
        else:
            raise ValueError(
                f"{option} has {key!r}; pass names, or positions 0 to {len(names) - 1}."
            )
    return found


def by_name(table: Any, wanted: Sequence[str] | None, where: str) -> Any:
    """The wanted columns in their order, where both sides have names; otherwise the table."""
    available = column_names(table)
    if wanted is not None and hasattr(table, "columns"):
        numbers = [str(column) for column in table.columns]
        if available or sorted(numbers) == sorted(wanted):
            return table[[table.columns[i] for i in positions(wanted, numbers, where)]]
    elif wanted is not None and available is not None and len(wanted) == 1:
        positions(wanted, available, where)
    return table


def per_input(where: str, value: Any, names: Sequence[str] | None) -> Any:
    """A mapping's or a pandas object's entries in the inputs' order. Anything else is as it was."""
    if isinstance(value, Mapping):
        wanted, entries = names or [f"x{i}" for i in range(len(value))], list(value.values())
        return [entries[i] for i in positions(wanted, list(map(str, value)), where)]
    if names is None or not hasattr(value, "iloc"):
        return value
    if shares_names(names, getattr(value, "columns", ())):
        value = value.T  # as in `frame.agg(["min", "max"])`
    labels = _unless_numbering(value.index)
    return value if labels is None else value.iloc[positions(names, labels, where)]


def row_labels(value: Any) -> Any:
    """The index of a pandas object, or of an xarray's first dimension."""
    if hasattr(value, "iloc"):
        return value.index
    if hasattr(value, "indexes") and len(getattr(value, "dims", ())):
        return value.indexes.get(value.dims[0])
    return None


def aligned(arguments: Mapping[str, Any]) -> list[Any]:
    """Arguments with one entry per row, each in the row order of the first that has labels."""
    labels = {name: row_labels(value) for name, value in arguments.items()}
    lead = next((name for name, own in labels.items() if own is not None), "")
    results = []
    for name, value in arguments.items():
        if (own := labels[name]) is not None and not own.equals(labels[lead]):
            if not is_reordering(own, labels[lead]):
                raise different_indexes(lead, name)
            value = getattr(value, "iloc", value)[own.get_indexer(labels[lead])]
        results.append(value)
    return results


def check_same_rows(arguments: Mapping[str, Any]) -> None:
    """For two arguments of which neither can be trusted to have the right order."""
    first, second = map(row_labels, arguments.values())
    if first is not None and second is not None and not first.equals(second):
        raise different_indexes(*arguments)


def is_reordering(first: Any, second: Any) -> bool:
    is_one_to_one = len(first) == len(second) and first.is_unique and second.is_unique
    return bool(is_one_to_one and (first.get_indexer(second) >= 0).all())


def different_indexes(first: str, second: str) -> ValueError:
    return ValueError(
        f"{first} and {second} have different indexes; align them, or pass arrays to match the "
        "rows by position."
    )


def _unless_numbering(labels: Any) -> tuple[str, ...] | None:
    labels = list(labels)
    return None if labels == list(range(len(labels))) else tuple(map(str, labels))


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
