"""The user's `allowed=`: linear limits on the inputs, and functions that rule points out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from jaxmfgp._checks.arrays import finite
from jaxmfgp._data.inputs import decoded
from jaxmfgp._data.names import Names

# A limit holds up to this share of the size of its terms, which covers rounding in their sum.
_ROUNDING = 1e-13
# The same for an equation: at points that are computed, and at candidates, which may have been
# written down to six digits.
_COMPUTED, _WRITTEN = 1e-10, 1e-5


@dataclass(frozen=True, eq=False)
class Limits:
    """A point x is allowed if lower <= matrix @ x <= upper, and every function says so."""

    matrix: np.ndarray  # (k, d)
    lower: np.ndarray
    upper: np.ndarray
    functions: tuple[Callable[[np.ndarray], Any], ...]
    names: Names
    tolerance: float  # of the equations

    @classmethod
    def checked(
        cls, allowed: Any, names: Names, width: int, *, for_candidates: bool = False
    ) -> "Limits | None":
        """None if nothing is ruled out."""
        given = [] if allowed is None else allowed
        given = given if isinstance(given, list | tuple) else [given]
        if wrong := [g for g in given if not (callable(g) or isinstance(g, LinearConstraint))]:
            raise ValueError(
                f"allowed has a {type(wrong[0]).__name__}; pass a function from points (n, d) to n "
                "booleans, a scipy.optimize.LinearConstraint, or a list of those."
            )
        rows = [_rows(g, names, width) for g in given if isinstance(g, LinearConstraint)]
        table = np.vstack([np.zeros((0, width + 2)), *rows])
        functions = tuple(filter(callable, given))
        tolerance = _WRITTEN if for_candidates else _COMPUTED
        limits = cls(table[:, 2:], table[:, 0], table[:, 1], functions, names, tolerance)
        return limits if given else None

    def allow(self, x: np.ndarray) -> np.ndarray:
        """Which of these coded points are allowed. A function sees only those not yet ruled out."""
        values, sizes = x @ self.matrix.T, np.abs(x) @ np.abs(self.matrix).T
        slack = sizes * np.where(self.lower == self.upper, self.tolerance, _ROUNDING)
        is_allowed = ((self.lower - slack <= values) & (values <= self.upper + slack)).all(1)
        for function in self.functions:
            if len(rows := np.flatnonzero(is_allowed)):
                is_allowed[rows] = _answers(function, decoded(x[rows], self.names))
        return is_allowed


def _rows(constraint: LinearConstraint, names: Names, width: int) -> np.ndarray:
    """For each of its limits, the lower end, the upper end, and the coefficients."""
    matrix = constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A
    matrix = finite("The matrix of a LinearConstraint", matrix)
    if matrix.shape[1] != width:
        raise ValueError(
            f"A LinearConstraint in allowed has {matrix.shape[1]} columns; pass {width}, one for "
            "each input in order, with 0 for those that it does not concern."
        )
    if used := [i for i in names.categories if matrix[:, i].any()]:
        raise ValueError(
            f"A linear limit concerns {names.of_input(used[0])}, which is categorical; give it the "
            "coefficient 0, and list its allowed labels in the bounds."
        )
    lower, upper = np.asarray(constraint.lb), np.asarray(constraint.ub)
    if not (is_sound := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        row = int(is_sound.argmin())
        raise ValueError(
            f"Row {row} of a linear limit runs from {lower[row]:g} to {upper[row]:g}, so no point "
            "is allowed; correct its ends."
        )
    return np.c_[lower, upper, matrix]


def _answers(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """Numbers are refused: a margin, whose sign matters, would be read as true unless it is 0."""
    answers = np.asarray(function(points))
    is_boolean = answers.dtype == bool or (
        answers.dtype == object and all(isinstance(a, bool | np.bool_) for a in answers.flat)
    )
    if not is_boolean or answers.shape not in [(len(points),), (len(points), 1)]:
        raise ValueError(
            f"A function in allowed gave {answers.dtype} values of shape {answers.shape} for "
            f"points of shape {points.shape}; return one boolean for each row, as in x[:, 0] < 1."
        )
    return answers.ravel().astype(bool)
