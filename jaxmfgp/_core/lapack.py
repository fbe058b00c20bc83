"""Factor and invert a large matrix in place with LAPACK, since JAX does not expose `potri`."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from scipy.linalg import blas, cython_lapack

from jaxmfgp._core.types import Array


def solve_and_invert(matrix: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
    """Log-determinant, columns' inverse(matrix) columns, inverse(matrix) columns, the inverse."""
    shapes = [(), columns.shape[1:] * 2, columns.shape, matrix.shape]
    results = [jax.ShapeDtypeStruct(shape, matrix.dtype) for shape in shapes]
    # Unlike `pure_callback`, this copies nothing and keeps float64 under a scoped switch.
    call = buffer_callback(_in_place, results, input_output_aliases={0: 3})
    log_det, gram, solved, upper = call(matrix, columns)
    is_lower = jax.numpy.tri(len(matrix), dtype=bool)
    return log_det, gram, solved, jax.numpy.where(is_lower, upper.T, upper)


def _in_place(_context: Any, results: Any, _matrix: Any, columns: Any) -> None:
    log_det, gram, solved, matrix = map(np.asarray, results)
    if _routine("dpotrf")(matrix):
        for result in (log_det, gram, solved, matrix):
            result.fill(np.nan)
        return
    log_det[...] = 2 * np.log(matrix.diagonal()).sum()
    white = blas.dtrsm(1.0, matrix.T, np.asarray(columns), lower=True)
    with np.errstate(all="ignore"):
        gram[...] = white.T @ white
    solved[...] = blas.dtrsm(1.0, matrix.T, white, lower=True, trans_a=True)
    _routine("dpotri")(matrix)


@cache
def _routine(name: str) -> Callable[[np.ndarray], int]:
    """SciPy's routine by its C address: its Python wrapper holds the GIL, which stalls batches."""
    capsule = cython_lapack.__pyx_capi__[name]
    obj, text, address = ctypes.py_object, ctypes.c_char_p, ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(text, obj)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(address, obj, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    routine = ctypes.CFUNCTYPE(None, text, *[address] * 4)(pointer(capsule, signature(capsule)))

    def call(matrix: np.ndarray) -> int:
        size, info = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
        routine(b"L", size, matrix.ctypes.data, size, ctypes.byref(info))
        return info.value

    return call
