"""Pad rows to a few sizes, since each new size compiles."""

from typing import Any

import numpy as np


def bucket(n: int) -> int:
    """The padded size of n rows. Sizes in one bucket share their compiled programs."""
    step = max(16, 2 ** (n.bit_length() - 4))
    return -(-n // step) * step


def padded(array: Any, size: int, *, repeat: bool = False) -> np.ndarray:
    """Pad with zeros or, for inputs, with the first row: a user's functions are defined there."""
    result = np.zeros((size, *array.shape[1:]))
    result[: len(array)] = array
    if repeat:
        result[len(array) :] = array[0]
    return result
