"""Finite arrays of the right shape."""

from typing import Any

import numpy as np


def finite(name: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`. Errors count rows and columns from 0."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill those rows.")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pass a rectangle.") from None
    if raw.dtype.kind in "cmM":
        raise ValueError(f"{name} holds {raw.dtype} values; convert them to real numbers.")
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        array = np.vectorize(_number_or_nan, otypes=[float])(raw)
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        labels = [*index[:1], *(getattr(value, "columns", range(i + 1))[i] for i in index[1:2])]
        where = ", ".join(
            f"{axis} {at}" for axis, at in zip(("row", "column"), labels, strict=False)
        )
        raise ValueError(
            f"{name} has {str(raw[index]).replace('nan', 'NaN')!r}{where and ' in '}{where}; "
            "every value must be a finite number, so correct it or drop the row."
        )
    return array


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


def box(bounds: Any, width: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corner of one (lower, upper) pair per input."""
    array = finite("bounds", bounds)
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
