"""Follow the gradient of an improvement within limits, by sequential quadratic programming.

Once the models are accurate, the chance that a limit holds falls like a cliff, and the best run
lies where several cliffs meet. A quasi-Newton method crawls along such edges. So each limit gets a
further variable t, which is its margin in standard deviations, and SLSQP solves

    maximise    log(expected improvement at x) + the sum of log(Phi(t))
    subject to  mean(x) + t sd(x) <= limit, for each limit.

That has the same optima, and its constraints are as smooth as the outputs.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from jaxmfgp._decisions.chances import slope_of_log_chance
from jaxmfgp._decisions.criterion import Tried
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.improvement import Improvement

_UNIT = 0.1  # of each input's range: about the size of a first step
_DIFFERENCE = 1e-6  # in that unit
_ROUNDING = 1e-11  # of an input's range, within which an end is put on its bound
_APART = 0.2  # the least distance between two starts, in the unit box
_ITERATIONS, _TOLERANCE = 25, 0.01  # the second is of the log gain
_SURE = 3.0  # a margin from which a limit hardly matters


class Slopes(NamedTuple):
    """Some values at a point, and their derivatives (values, free inputs)."""

    values: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True, eq=False)
class Ascent:
    improvement: Improvement
    failures: Failures | None

    def ends(self, tried: Tried) -> np.ndarray:
        """Whole and listed numbers move freely at first, and are then rounded and held."""
        question = self.improvement.outputs.question
        region, stepped = question.region, question.region.inputs.stepped
        is_held = question.fidelity.is_fidelity.copy()
        is_held[[*region.inputs.categories]] = True
        ends = region.nearest(np.array([self._from(x, is_held) for x in self._starts(tried)]))
        if stepped:
            is_held[stepped] = True
            starts = np.unique(np.vstack([ends, self._starts(tried)[:1]]), axis=0)
            ends = region.nearest(np.array([self._from(x, is_held) for x in starts]))
        return ends

    def _starts(self, tried: Tried) -> np.ndarray:
        """The best point so far, and the best run and the best further point that lie apart."""
        region = self.improvement.outputs.question.region
        ranked = tried.points[np.argsort(-tried.log_gains_per_cost.max(1))]
        starts = ranked[:1]
        for others in (self.improvement.hints[:1], ranked):
            is_apart = region.distances(others, starts).min(1) > _APART
            starts = np.vstack([starts, others[is_apart][:1]])
        return starts

    @cached_property
    def _sides(self) -> list[tuple[int, float, float]]:
        """For each finite end of a limit: its output's position, 1 if upper or -1, and the end."""
        return [
            (i, sign, end)
            for i, ends in self.improvement.limits.items()
            for sign, end in zip((-1.0, 1.0), ends, strict=True)
            if np.isfinite(end)
        ]

    def _from(self, start: np.ndarray, is_held: np.ndarray) -> np.ndarray:
        region = self.improvement.outputs.question.region
        reaches = np.array([own.reach(at) for own, at in zip(region.inputs, start, strict=True)])
        free = np.flatnonzero(~is_held & (np.ptp(reaches, axis=1) > 0))
        if not (size := len(free)):
            return start
        count, probes = len(self._sides), _DIFFERENCE * np.eye(size + 1, size, k=-1)
        of_gaps, of_sds = slice(1, 1 + count), slice(1 + count, 1 + 2 * count)

        def moved(steps: np.ndarray) -> np.ndarray:
            x = np.tile(start, (len(steps), 1))
            for i, own in zip(free.tolist(), steps.T, strict=True):
                x[:, i] = region.inputs[i].moved(start[i], _UNIT * own)
            return x

        @cache
        def at_steps(steps: tuple[float, ...]) -> Slopes:
            values, *others = self._quantities(moved(steps + probes))
            return Slopes(values, (others - values).T / _DIFFERENCE)

        def at(variables: np.ndarray) -> tuple[Slopes, np.ndarray]:
            return at_steps(tuple(variables[:size].tolist())), variables[size:]

        def cost(variables: np.ndarray) -> tuple[float, np.ndarray]:
            (values, jacobian), margins = at(variables)
            gradient = np.concatenate([jacobian[0], slope_of_log_chance(margins)])
            return -values[0] - log_ndtr(margins).sum(), -gradient

        first = at_steps((0.0,) * size).values
        units = first[of_sds]

        def room(variables: np.ndarray) -> np.ndarray:
            (values, _), margins = at(variables)
            return (values[of_gaps] - margins * values[of_sds]) / units

        def slopes_of_room(variables: np.ndarray) -> np.ndarray:
            (values, jacobian), margins = at(variables)
            by_inputs = jacobian[of_gaps] - margins[:, None] * jacobian[of_sds]
            return np.hstack([by_inputs, -np.diag(values[of_sds])]) / units[:, None]

        constraints = [{"type": "ineq", "fun": room, "jac": slopes_of_room}] if count else []
        constraints += self._linear_limits(at, 1 + 2 * count)
        with warnings.catch_warnings(action="ignore"):  # of steps that rounding takes past a bound
            found = minimize(
                cost,
                np.r_[np.zeros(size), np.clip(first[of_gaps] / units, -_SURE, _SURE)],
                jac=True,
                method="SLSQP",
                bounds=[*reaches[free] / _UNIT, *[(None, None)] * count],
                constraints=constraints,
                options={"maxiter": _ITERATIONS, "ftol": _TOLERANCE},
            )
        if not np.isfinite(found.x).all():
            return start
        steps, end = _UNIT * found.x[:size], moved(found.x[None, :size])[0]
        for bounds, reach in zip((region.lower, region.upper), reaches[free].T, strict=True):
            at_bound = free[np.abs(steps - reach) < _ROUNDING]
            end[at_bound] = bounds[at_bound]
        return end

    def _quantities(self, x: np.ndarray) -> np.ndarray:
        """For points very near the first, a row each.

        It has the log improvement; the gap between each limit and its output's mean; each such
        output's deviation; and the room that each of the linear limits leaves.
        """
        question = self.improvement.outputs.question
        forecasts = self.improvement.outputs.near_first(x)
        gain = self.improvement.log_expected(forecasts)
        if self.failures is not None:
            gain += self.failures.log_weight(x, -1).clip(-1e6)
        gaps = [sign * (end - forecasts[i].mean) for i, sign, end in self._sides]
        sds = [forecasts[i].sd for i, _, _ in self._sides]
        limits = question.region.limits
        return np.column_stack([gain, *gaps, *sds, *([] if limits is None else limits.room(x))])

    def _linear_limits(self, at: Callable[[np.ndarray], Any], first: int) -> list[dict[str, Any]]:
        """As constraints of SLSQP. Their room is in the `_quantities` from position `first` on."""
        limits = self.improvement.outputs.question.region.limits
        if limits is None:
            return []

        def constraint(kind: str, rows: np.ndarray) -> dict[str, Any]:
            def jacobian(variables: np.ndarray) -> np.ndarray:
                slopes, margins = at(variables)
                return np.pad(slopes.jacobian[rows], ((0, 0), (0, len(margins))))

            return {"type": kind, "fun": lambda own: at(own)[0].values[rows], "jac": jacobian}

        kinds = {"eq": limits.is_equation, "ineq": ~limits.is_equation}
        return [constraint(k, first + np.flatnonzero(own)) for k, own in kinds.items() if own.any()]
