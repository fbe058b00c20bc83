"""Pad rows to a few sizes, since each new size compiles."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

GROWING_STEP = 32  # between the padded sizes of a level that keeps gaining rows


def bucket(n: int, least_step: int = 16) -> int:
    """The padded size of n rows. Sizes in one bucket share their compiled programs."""
    step = max(least_step, 2 ** (n.bit_length() - 4))
    return -(-n // step) * step


def padded(array: Any, size: int, *, repeat: bool = False) -> np.ndarray:
    """Pad with zeros or, for inputs, with the first row: a user's functions are defined there."""
    result = np.zeros((size, *array.shape[1:]))
    result[: len(array)] = array
    if repeat:
        result[len(array) :] = array[0]
    return result


def in_chunks(
    function: Callable[[np.ndarray], Any],
    x: np.ndarray,
    size: int,
    mapped: Callable[..., Iterable[Any]] = map,
) -> list[np.ndarray]:
    """A function's per-row results, from calls on `size` rows each, which `mapped` makes."""

    def of_chunk(start: int) -> list[np.ndarray]:
        rows = x[start : start + size]
        parts = function(padded(rows, size, repeat=len(rows) > 0))
        return [np.asarray(part)[: len(rows)] for part in parts]

    results: list[np.ndarray] = []
    starts = range(0, max(len(x), 1), size)
    for start, parts in zip(starts, mapped(of_chunk, starts), strict=True):
        results = results or [np.empty((len(x), *part.shape[1:])) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + size] = part
    return results
