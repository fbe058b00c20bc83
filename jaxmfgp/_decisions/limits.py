"""The user's `allowed=`: linear limits on the inputs, and functions that rule points out.

Linear limits leave a polytope of the box. Its equations, such as that shares sum to 1, leave it
flat, so random points of the box never hit it. Points are drawn from it or moved into it instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, linprog

from jaxmfgp._data.checks import finite
from jaxmfgp._data.inputs.inputs import Inputs

# A limit holds up to this share of the size of its terms, which covers rounding in their sum.
_ROUNDING = 1e-13
# The same for an equation: at points that are computed, and at candidates, which may have been
# written down to six digits, or as whole percentages.
_COMPUTED, _WRITTEN, _COARSELY_WRITTEN = 1e-10, 1e-5, 0.025

_THINNEST = 1e-9  # in the unit box. An inequality that leaves less room counts as an equation.
_MARGIN = 1e-12  # kept from a slanted face, so that rounding never takes a point across it
_PROJECTIONS = 24


@dataclass(frozen=True, eq=False)
class Limits:
    """A point x is allowed if lower <= matrix @ x <= upper, and every function says so."""

    matrix: np.ndarray  # (k, d)
    lower: np.ndarray
    upper: np.ndarray
    functions: tuple[Callable[[np.ndarray], Any], ...]
    inputs: Inputs
    tolerance: float | np.ndarray = _COMPUTED  # of each equation

    @classmethod
    def checked(cls, allowed: Any, inputs: Inputs) -> "Limits | None":
        """None if nothing is ruled out."""
        given = [] if allowed is None else allowed
        given = given if isinstance(given, list | tuple) else [given]
        if wrong := [g for g in given if not (callable(g) or isinstance(g, LinearConstraint))]:
            raise ValueError(
                f"allowed has a {type(wrong[0]).__name__}; pass a function from points (n, d) to n "
                "booleans, a scipy.optimize.LinearConstraint, or a list of those."
            )
        width = len(inputs)
        rows = [_rows(g, inputs) for g in given if isinstance(g, LinearConstraint)]
        table = np.vstack([np.zeros((0, width + 2)), *rows])
        functions = tuple(filter(callable, given))
        limits = cls(table[:, 2:], table[:, 0], table[:, 1], functions, inputs)
        return limits if given else None

    def for_candidates(self, x: np.ndarray) -> "Limits":
        """With room in each equation for the rounding of these points.

        Recipes that were rounded nearly all miss their sum by a little. If most points miss it by
        more, the equation picks some out of a grid, and must hold as written.
        """
        sizes = np.abs(x) @ np.abs(self.matrix).T + 1e-300
        misses = np.abs(x @ self.matrix.T - self.lower) / sizes
        are_rounded = np.mean(misses <= _COARSELY_WRITTEN, axis=0) >= 0.9
        return replace(self, tolerance=np.where(are_rounded, _COARSELY_WRITTEN, _WRITTEN))

    def allow(self, x: np.ndarray, input_sizes: np.ndarray) -> np.ndarray:
        """Which of these coded points are allowed. A function sees only those not yet ruled out.

        An equation also allows for rounding at the inputs' sizes, since its own terms may be 0.
        """
        values, sizes = x @ self.matrix.T, np.abs(x) @ np.abs(self.matrix).T
        slack = sizes * np.where(self.is_equation, self.tolerance, _ROUNDING)
        slack += _ROUNDING * (np.abs(self.matrix) @ input_sizes) * self.is_equation
        is_allowed = ((self.lower - slack <= values) & (values <= self.upper + slack)).all(1)
        for function in self.functions:
            if len(rows := np.flatnonzero(is_allowed)):
                is_allowed[rows] = _answers(function, self.inputs.decoded(x[rows]))
        return is_allowed

    @property
    def is_equation(self) -> np.ndarray:
        return self.lower == self.upper

    def room(self, x: np.ndarray) -> np.ndarray:
        """(k, n), from each point to each linear limit's nearer end.

        It is negative beyond that end. For an equation, it is by how much the sum is too large.
        """
        values = x @ self.matrix.T
        below_upper = np.where(self.is_equation, np.inf, self.upper - values)
        return np.minimum(values - self.lower, below_upper).T


def _rows(constraint: LinearConstraint, inputs: Inputs) -> np.ndarray:
    """For each of its limits, the lower end, the upper end, and the coefficients."""
    matrix = constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A
    matrix = finite("The matrix of a LinearConstraint", matrix)
    if matrix.shape[1] != (width := len(inputs)):
        raise ValueError(
            f"A LinearConstraint in allowed has {matrix.shape[1]} columns; pass {width}, one for "
            "each input in order, with 0 for those that it does not concern."
        )
    if used := [i for i in inputs.categories if matrix[:, i].any()]:
        raise ValueError(
            f"A linear limit concerns {inputs[used[0]].name}, which is categorical; give it the "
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


@dataclass(frozen=True, eq=False)
class Polytope:
    """Its points are centre + y @ basis, for all y with normals @ y <= room.

    Attributes:
        centre: (d,), a point inside it.
        basis: (k, d), the directions that its equations leave free, orthonormal in the unit box.
        inverse: (d, k), from an offset in the inputs to the nearest y.
        normals: (r, k), of its faces, including those of the box; each has length 1.
        room: (r,), the distance from the centre to each face.
    """

    centre: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray
    normals: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, limits: Limits) -> "Polytope":
        """One linear program for each face finds the point that is farthest from it.

        The mean of those points lies inside, and a face that has no room is an equation.
        """
        span = np.where(upper > lower, upper - lower, 1.0)
        normals, ends = _faces(lower, upper, span, limits)
        results = [linprog(n, A_ub=normals, b_ub=ends, bounds=(None, None)) for n in normals]
        if not all(result.success for result in results):
            raise ValueError(
                "No point within the bounds meets the linear limits; widen the bounds, or check "
                "the limits' signs and the order of their columns."
            )
        centre = np.mean([result.x for result in results], axis=0)
        is_equation = ends - [result.fun for result in results] < _THINNEST
        free = np.eye(len(span))
        if is_equation.any():
            flat = normals[is_equation]
            centre += np.linalg.lstsq(flat, ends[is_equation] - flat @ centre, rcond=1e-10)[0]
            free = null_space(flat, rcond=1e-10)
        sides, room = normals @ free, ends - normals @ centre
        room -= _MARGIN * (np.count_nonzero(normals, axis=1) > 1)
        lengths = np.linalg.norm(sides, axis=1)
        kept = ~is_equation & (lengths > 1e-10)
        faces = sides[kept] / lengths[kept, None], room[kept] / lengths[kept]
        return cls(lower + centre * span, free.T * span, free / span[:, None], *faces)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """About uniform, from n random walks. Each step goes to a random point of a random chord.

        The chords follow the spread of the walks so far, so that a thin polytope is crossed too.
        """
        y = np.zeros((n, size := len(self.basis)))
        for _ in range(60 + 2 * size**2 if size else 0):
            spread = np.linalg.qr(np.vstack([y, _MARGIN * np.eye(size)]), mode="r")
            directions = rng.normal(size=y.shape) @ spread
            backward, forward = -self._reach(y, -directions), self._reach(y, directions)
            y += directions * (backward + rng.random(n) * (forward - backward))[:, None]
        return self.centre + y @ self.basis

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """For each row, a point of the polytope near it. Rows within it stay where they are.

        Each step projects a point onto the face that it is farthest beyond. What is still outside
        after that is pulled towards the centre.
        """
        y = (x - self.centre) @ self.inverse
        if not len(self.basis):
            return self.centre + y @ self.basis
        for _ in range(_PROJECTIONS):
            excess = y @ self.normals.T - self.room
            y -= self.normals[excess.argmax(1)] * excess.max(1, initial=0.0)[:, None]
        return self.centre + (y * np.minimum(self._reach(0 * y, y), 1.0)[:, None]) @ self.basis

    def _reach(self, y: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How many times each direction fits between its point and the first face that it meets."""
        room, speeds = np.maximum(self.room - y @ self.normals.T, 0.0), directions @ self.normals.T
        return np.divide(room, speeds, out=np.full_like(room, np.inf), where=speeds > 0).min(1)


def _faces(
    lower: np.ndarray, upper: np.ndarray, span: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """The box and the limits as normals @ u <= ends, where u = (x - lower) / span."""
    matrix = np.vstack([np.eye(len(span)), limits.matrix])
    at_corner = matrix @ lower
    normals = np.vstack([matrix, -matrix]) * span
    ends = np.r_[np.r_[upper, limits.upper] - at_corner, at_corner - np.r_[lower, limits.lower]]
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1.0
    kept = np.isfinite(ends)
    return (normals / lengths[:, None])[kept], (ends / lengths)[kept]
