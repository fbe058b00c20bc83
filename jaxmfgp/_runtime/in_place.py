"""Solve a large system by LAPACK in place, between two compiled programs.

XLA has no inverse of a positive definite matrix, and its triangular solves take twice as long as
LAPACK's `potri`. So one program builds the system, this solves it, and another takes the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.linalg import lapack, solve_triangular

from jaxmfgp._math.linalg import Solution
from jaxmfgp._runtime import programs

FEWEST_ROWS = 1000  # with fewer, a fit saves less than it takes to compile the further program
_ALIGNMENT = 64  # bytes; XLA copies an argument that is not aligned so


class InPlace:
    """`system(point, data)` gives a matrix and its columns.

    The other arguments, here and in each call, are those of a `Stack` of one target with one lane.

    Attributes:
        blank: a solution of the right shapes.
    """

    def __init__(self, system: Callable[..., Any], *arguments: Any) -> None:
        self._system = programs.prepare(_OfOnlyLane(system), *arguments)
        n, k = self._system.result[1].shape
        memory = np.zeros(n * n + _ALIGNMENT // 8)
        start = -memory.ctypes.data % _ALIGNMENT // 8
        self._matrix = memory[start : start + n * n].reshape(n, n)
        self.blank = Solution(np.zeros(()), np.zeros((k, k)), np.zeros((n, k)), self._matrix)

    def __call__(self, *leaves: Any) -> Solution:
        """Only the inverse's upper triangle is right, and the next call overwrites it."""
        matrix, columns = map(np.asarray, self._system(*leaves))
        self._matrix[:] = matrix
        factor, failed = lapack.dpotrf(self._matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            return self.blank._replace(log_det=np.array(np.nan))
        white = solve_triangular(factor, columns, lower=True, check_finite=False)
        solved = solve_triangular(factor, white, trans="T", lower=True, check_finite=False)
        log_det = np.array(2 * np.log(factor.diagonal()).sum())
        inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
        return Solution(log_det, white.T @ white, solved, inverse.T)


@dataclass(frozen=True)
class _OfOnlyLane:
    system: Callable[..., Any]

    def __call__(self, points: Any, indices: Any, data: Any) -> Any:
        return self.system(*jax.tree.map(lambda leaf: leaf[0], (points, data)))
