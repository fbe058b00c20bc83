"""Finite arrays of the right shape."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmfgp._checks.labels import per_input

_AS_NUMBERS = {
    "dates": "(pandas.to_datetime(column) - start) / pandas.Timedelta(days=1), with one start",
    "durations": "column / pandas.Timedelta(seconds=1)",
}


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
        where = ", ".join(
            f"{axis} {at}" for axis, at in zip(("row", "column"), labels, strict=False)
        )
        raise ValueError(
            f"{name} has {str(raw[index]).replace('nan', 'NaN')!r}{where and ' in '}{where}; "
            f"every value must be a finite number{' or NaN' * may_be_missing}, so correct it or "
            "drop the row."
        )
    return array


def check_not_times(name: str, raw: np.ndarray, columns: Any) -> None:
    """NumPy would turn some of these into nanoseconds, and take the others for bad cells."""
    if raw.dtype.kind not in "mMOU" or not raw.size:
        return
    for i, column in enumerate(raw.reshape(len(raw) if raw.ndim else 1, -1).T):
        one_of_each_type = {type(cell): cell for cell in column[::-1]}
        if kind := next(filter(None, map(_kind_of_time, one_of_each_type.values())), None):
            where = f"Column {i if columns is None else columns[i]!r} of " * (raw.ndim == 2)
            raise ValueError(
                f"{where}{name} holds {kind}; convert them, as in {_AS_NUMBERS[kind]}."
            )


def _kind_of_time(cell: Any) -> str | None:
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return "durations"
    is_date = isinstance(cell, datetime.date | datetime.time | np.datetime64)
    is_written = isinstance(cell, str) and re.match(r"\d{4}-\d\d-\d\d", cell)
    return "dates" if is_date or is_written or type(cell).__name__ == "Period" else None


def vector(name: str, value: Any, length: int | None = None) -> np.ndarray:
    """A non-empty (n,) array, from (n,) or (n, 1)."""
    array = finite(name, value)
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
    array = finite("bounds", per_input("bounds", bounds, names))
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
