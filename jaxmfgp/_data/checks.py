"""Checks of one argument: finite arrays of the right shape, matched by labels where they have some.

Nothing here imports pandas.
"""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

_END = re.compile(r"min|max|low|high|upper|^(lo|hi|lb|ub|from|to|start|stop|end)$", re.IGNORECASE)
_AS_NUMBERS = {
    "dates": "(pandas.to_datetime(column) - start) / pandas.Timedelta(days=1), with one start",
    "durations": "column / pandas.Timedelta(seconds=1)",
}


def row_names(table: Any) -> list[int | str] | None:
    """The labels in a pandas table's index: whole numbers as they are, and all else as text."""
    if not hasattr(table, "iloc"):
        return None
    return [label if type(label) is int else str(label) for label in table.index.tolist()]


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
        is_position = isinstance(key, Integral) and type(key) is not bool
        if isinstance(key, str):
            found += positions([key], names, f"{option}: the data")
        elif is_position and -len(names) <= int(key) < len(names):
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
    value = _with_a_row_per_input(where, value, names) if hasattr(value, "columns") else value
    if names is None or not hasattr(value, "iloc"):
        return value
    labels = _unless_numbering(value.index)
    return value if labels is None else value.iloc[positions(names, labels, where)]


def _with_a_row_per_input(where: str, frame: Any, names: Sequence[str] | None) -> Any:
    """A frame may also have a column for each input, as `frame.agg(["min", "max"])` has."""
    if names and (shares_names(names, frame.columns) or shares_names(names, frame.index)):
        return frame.T if shares_names(names, frame.columns) else frame
    if frame.shape != (2, 2):
        return frame.T if len(frame) == 2 else frame
    are_ends = [
        all(_END.search(str(label)) for label in own) for own in (frame.columns, frame.index)
    ]
    are_in_order = [own.T.iloc[0].le(own.T.iloc[1]).all() for own in (frame, frame.T)]
    by_rows, by_columns = are_ends if any(are_ends) else are_in_order
    if by_rows and by_columns and column_names(frame) and not frame.equals(frame.T):
        raise ValueError(
            f"{where} has two rows and two columns, and either may be the inputs; pass a dict of "
            "(lower, upper) pairs by name."
        )
    is_turned = by_columns and not by_rows and (any(are_ends) or column_names(frame))
    return frame.T if is_turned else frame


def bounds_by_name(bounds: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Bounds that come without a model, in their own order, and any names of their inputs."""
    if isinstance(bounds, Mapping):
        return [*bounds.values()], tuple(map(str, bounds))
    if hasattr(bounds, "iloc"):
        bounds = per_input("bounds", bounds, None)
        return bounds.to_numpy().tolist(), _unless_numbering(bounds.index)
    return bounds, None


def in_order_of(table: Any, names: Sequence[str] | None, array: Any, axis: int) -> Any:
    """An array beside a labelled table follows its columns. This puts it in the order of `names`.

    Anything that has labels of its own stays as it is.
    """
    is_row = isinstance(table, Mapping) or (hasattr(table, "iloc") and table.ndim == 1)
    has_keys = is_row and names and len(names) > 1
    labels = [*map(str, table.keys())] if has_keys else column_names(table)
    own = [label for label in labels or () if shares_names([label], names or ())]
    shape = () if hasattr(array, "keys") else shape_of(array)
    if not own or len(shape) < abs(axis) or shape[axis] != len(own):
        return array
    order = np.argsort(positions(own, names or (), "The model"))
    return array if (np.diff(order) > 0).all() else np.take(array, order, axis)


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


def finite(name: str, value: Any, *, may_be_missing: bool = False) -> np.ndarray:
    """A float64 copy of `value`. Errors count rows and columns from 0.

    With `may_be_missing`, NaN is allowed, and also stands for None and for pandas' NA.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill those rows.")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pass a rectangle.") from None
    check_not_times(name, raw, getattr(value, "columns", None))
    if raw.dtype.kind == "c":
        raise ValueError(f"{name} holds {raw.dtype} values; convert them to real numbers.")
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        array = np.vectorize(_number_or_nan, otypes=[float])(raw)
    is_bad = np.array(~np.isfinite(array))
    if may_be_missing:
        is_bad[is_bad] = [str(cell) not in ("nan", "None", "<NA>") for cell in raw[is_bad]]
    if is_bad.any():
        index = tuple(np.argwhere(is_bad)[0])
        labels = [*index[:1], *(getattr(value, "columns", range(i + 1))[i] for i in index[1:2])]
        where = ", ".join(map("{} {}".format, ("row", "column"), labels))
        allowed = "a finite number or NaN" if may_be_missing else "a finite number"
        raise ValueError(
            f"{name} has {str(raw[index]).replace('nan', 'NaN')!r}{where and ' in '}{where}; "
            f"every value must be {allowed}, so correct it or drop the row."
        )
    return array


def check_not_times(name: str, raw: np.ndarray, columns: Any) -> None:
    """NumPy would turn some of these into nanoseconds, and take the others for bad cells."""
    if raw.dtype.kind not in "mMOU" or not raw.size:
        return
    for i, column in enumerate(raw.reshape(len(raw) if raw.ndim else 1, -1).T):
        one_of_each_type = {type(cell): cell for cell in column[::-1]}
        if kind := next(filter(None, map(_kind_of_time, one_of_each_type.values())), None):
            label = i if columns is None else columns[i]
            where = f"Column {label!r} of " if raw.ndim == 2 else ""
            raise ValueError(
                f"{where}{name} holds {kind}; convert them, as in {_AS_NUMBERS[kind]}."
            )


def _kind_of_time(cell: Any) -> str | None:
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return "durations"
    is_date = isinstance(cell, datetime.date | datetime.time | np.datetime64)
    is_written = isinstance(cell, str) and re.match(r"\d{4}-\d\d-\d\d", cell)
    return "dates" if is_date or is_written or type(cell).__name__ == "Period" else None


def vector(
    name: str, value: Any, length: int | None = None, *, may_be_missing: bool = False
) -> np.ndarray:
    """A non-empty (n,) array, from (n,) or (n, 1)."""
    array = finite(name, value, may_be_missing=may_be_missing)
    if array.ndim == 0 or array.shape[1:] not in [(), (1,)] or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass one value per row, as (n,).")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has length {len(array)}, not {length}; pass one value per row.")
    return array.reshape(-1)


def matrix(name: str, value: Any, width: int | None = None) -> np.ndarray:
    """An (n, d) array; (n,) is n rows of one input."""
    array = finite(name, value)
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"{name} has shape {shape}; pass (rows, inputs).")
    if width is not None and array.shape[1] != width:
        raise ValueError(
            f"{name} has shape {shape}, but the number of inputs is {width}; "
            f"pass (rows, {width}), with one column per input."
        )
    return array


def box(
    bounds: Any, width: int | None = None, names: Sequence[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corner of one (lower, upper) pair per input."""
    pairs = bounds_by_name(bounds)[0] if width is None else per_input("bounds", bounds, names)
    array = finite("bounds", pairs.tolist() if hasattr(pairs, "to_frame") else pairs)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) != (width or max(len(array), 1)):
        raise ValueError(
            f"bounds has shape {array.shape}; pass {width or 'a list of'} (lower, upper) pairs, "
            "one per input."
        )
    lower, upper = array.T
    if (lower > upper).any():
        raise ValueError(f"bounds of input {(lower > upper).argmax()} are reversed; swap them.")
    return lower, upper


def _number_or_nan(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of anything that a user may pass, before its values are checked."""
    try:
        return np.shape(value)
    except ValueError:  # ragged, which the checks of values report
        return ()
