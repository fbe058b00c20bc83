"""Evaluate a chain in chunks of points, so that memory does not grow with their number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._runtime import padding, programs, threads
from jaxmfgp._runtime.progress import tick

_CHUNK_ENTRIES = 2**19
_FEW_ROWS = 16


def in_chunks(
    function: Callable[..., Any], levels: Chain, x: np.ndarray, *others: Any
) -> list[np.ndarray]:
    """A function's per-row outputs. Chunks come in two sizes, so it compiles at most twice."""
    size = _FEW_ROWS if len(x) <= _FEW_ROWS else chunk_rows(levels)

    def of_chunk(rows: np.ndarray) -> Any:
        tick(f"evaluating level {len(levels) - 1}")
        return programs.run(function, levels, rows, *others)

    is_serial = any(level.local_rows is not None for level in levels)  # within one program
    results = padding.in_chunks(of_chunk, x, size, threads.spread if is_serial else map)
    for result in results:
        if not np.isfinite(result).all():
            raise ValueError(
                f"The prediction for row {np.argwhere(~np.isfinite(result))[0, 0]} is not finite; "
                "keep to inputs where the model's kernels and bases are defined."
            )
    return results


def chunk_rows(levels: Chain) -> int:
    per_row = sum(map(_entries_per_row, levels))
    return int(np.clip(2 ** (_CHUNK_ENTRIES // per_row).bit_length(), 64, 2048))


def _entries_per_row(level: LevelPosterior) -> int:
    if level.local_rows is None:
        return level.weights.size
    return level.local_rows.neighbours.for_marginals**2
