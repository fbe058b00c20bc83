"""The outputs that a search for an optimum involves, each on the scale on which it is Gaussian.

That is the scale after its transform if it has a model, and the user's own if it has a formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxmfgp._decisions.acquisition import Forecast, forecast, moments_and_slopes
from jaxmfgp._decisions.chances import log_chance
from jaxmfgp._decisions.noise import noise_of
from jaxmfgp._decisions.objectives import Objectives, spread_of
from jaxmfgp._decisions.question import Goal, Question
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.sampling import gaussian_samples
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._runtime import padding, programs

CHUNK = 128  # points in each call of a compiled criterion
_FEW = 32  # or so many, which is enough to hide the overhead of a forecast
SURE = 0.95  # the chance with which a noisy design must be feasible, unless the user asks otherwise
_LEAST_SD = 1e-6  # of a known output, as a share of its spread, which keeps all gains finite


@dataclass(frozen=True, eq=False)
class GaussianOutputs:
    """Its lists are in the order of the goal's `involved` outputs.

    Attributes:
        states: the models of the question's `modelled` outputs.
    """

    question: Question
    states: list[State]

    @cached_property
    def _by_position(self) -> dict[int, State]:
        return dict(zip(self.question.modelled, self.states, strict=True))

    @cached_property
    def objectives(self) -> Objectives:
        """The same outputs in the user's units."""
        models = {j: Parts.of(state) for j, state in self._by_position.items()}
        return Objectives.of(self.question, models)

    def transform(self, j: int) -> OutputTransform | None:
        return self._by_position[j].top.data.transform if j in self._by_position else None

    def spreads(self) -> np.ndarray:
        """Of the objectives."""
        return np.array([self._spread(j) for j in self.question.goal.outputs])

    @cached_property
    def goal_clear_of_ties(self) -> Goal:
        """A flag meets its limit exactly, where a Gaussian would pass it half of the time.

        So such a limit moves halfway to the nearest result beyond it.
        """
        goal, limits = self.question.goal, {}
        for j, ends in goal.limits.items():
            limits[j] = _clear_of_ties(ends, np.array([*self._results(j).values()]))
        return replace(goal, limits=limits)

    @cached_property
    def limits(self) -> dict[int, np.ndarray]:
        """Those of that goal, by position among the `involved` outputs."""
        goal, limits = self.goal_clear_of_ties, {}
        for j, ends in goal.limits.items():
            transform = self.transform(j)
            limits[goal.involved.index(j)] = transform.forward_limits(ends) if transform else ends
        return limits

    def safe_limits(self) -> dict[int, np.ndarray]:
        """The `limits`, with the margin that a noisy output needs to be `SURE` of holding."""
        limits, involved = dict(self.limits), self.question.goal.involved
        if noisy := [i for i in limits if self._is_noisy(involved[i])]:
            forecasts = self.forecasts(self.objectives.top_rows[-_FEW:])
            for i in noisy:
                margin = min(ndtri(SURE) * forecasts[i].sd.min(), np.ptp(limits[i]) / 4)
                limits[i] = limits[i] + np.array([margin, -margin])
        return limits

    def best_of(self, x: np.ndarray, least_chance: float) -> tuple[int | None, np.ndarray]:
        """The row with the best mean among those so likely to be feasible, and all chances."""
        forecasts = self.forecasts(x)
        logs = [log_chance(forecasts[i], ends) for i, ends in self.limits.items()]
        chances = np.exp(sum(logs, np.zeros(len(x))))
        values = np.where(
            chances >= least_chance, self.question.goal.signs * forecasts[0].mean, np.inf
        )
        return (int(values.argmin()) if values.min() < np.inf else None), chances

    def samples(self, x: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Joint samples (count, n) of each output at these designs."""
        found, goal = {}, self.question.goal
        for j, state in self._by_position.items():
            levels = predictive.untransformed(state.chain(), 0.0)
            found[j] = gaussian_samples(levels, x, count, rng)[0]
        in_users_units = self._in_users_units(found)
        for j, known in self.objectives.known.items():
            found[j] = known.of_samples(x, in_users_units, count)
        return [found[j] for j in goal.involved]

    def are_flat(self) -> bool:
        """Whether the results are all equal in an output that they must yet improve in."""
        goal, flat = self.question.goal, {}
        for j, state in self._by_position.items():
            if not any(np.ptp(level.good_outputs) for level in state.levels):
                flat[j] = state.top.data.good_outputs[0]
        if any(j in flat and not low <= flat[j] <= up for j, (low, up) in goal.limits.items()):
            return True
        if not all(j in flat for j in goal.outputs):
            return False
        return not goal.limits or bool(self.at_rows(self.limits, self.objectives.top_rows)[2].any())

    def forecasts(self, x: np.ndarray) -> list[Forecast]:
        fidelity = self.question.fidelity if self.question.fidelity.is_fidelity.any() else None
        found = {
            j: Forecast(*_in_chunks(forecast, state, x, fidelity))
            for j, state in self._by_position.items()
        }
        return self._with_known(x, found)

    def near_first(self, x: np.ndarray) -> list[Forecast]:
        """At points very near the first, from the models' derivatives there. All shares are 0."""
        designs, found = self.question.fidelity.at_targets(x), {}
        weights, shares = designs - designs[0], np.zeros((len(x), self.question.variables.n_levels))
        for j, program in self._linearisations.items():
            table = np.asarray(program(designs[0]))
            mean, sd = (table[0] + weights @ np.where(np.isfinite(table[1:]), table[1:], 0.0)).T
            found[j] = Forecast(mean, np.abs(sd), shares)
        return self._with_known(x, found)

    @cached_property
    def _linearisations(self) -> dict[int, Callable[[np.ndarray], Any]]:
        point = self.question.region.lower
        return {
            j: programs.bound(moments_and_slopes, state.chain(), point)
            for j, state in self._by_position.items()
        }

    def _with_known(self, x: np.ndarray, found: dict[int, Any]) -> list[Forecast]:
        """A run tells as much of a formula as it does of the outputs that the formula reads.

        If there are none, only a top-level run counts, since no other can be the answer.
        """
        for j, known in self.objectives.known.items():
            around = {k: found[k].mean + np.outer([-1, 0, 1], found[k].sd) for k in known.models}
            designs = self.question.fidelity.at_targets(x)
            mean, variances = known.linearised(designs, self._in_users_units(around))
            least = (_LEAST_SD * self._spread(j)) ** 2
            removed = np.zeros((len(x), self.question.variables.n_levels))
            removed[:, -1] = least
            for k, variance in zip(known.models, variances.T, strict=True):
                removed += variance[:, None] * found[k].shares
            total = variances.sum(1) + least
            found[j] = Forecast(mean, np.sqrt(total), removed / total[:, None])
        return [found[j] for j in self.question.goal.involved]

    def at_rows(
        self, limits: dict[int, np.ndarray], rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows as designs, the signed objectives there, and which are allowed and feasible.

        A top-level run meets a limit if its result does or, where that is noisy, if the mean does.
        """
        goal, (x, is_feasible) = self.question.goal, self.question.allowed_designs(rows)
        found = {
            j: _in_chunks(predictive.latent_mean, state, x)[0]
            for j, state in self._by_position.items()
        }
        found |= {j: known.mean(x) for j, known in self.objectives.known.items()}
        means, points = [found[j] for j in goal.involved], [*map(tuple, x.tolist())]
        for i, (lower, upper) in limits.items():
            is_within, j = (lower <= means[i]) & (means[i] <= upper), goal.involved[i]
            if not self._is_noisy(j):
                results, (least, most) = self._results(j), goal.limits[j]
                for row, point in enumerate(points):
                    if point in results:
                        is_within[row] = least <= results[point] <= most
            is_feasible &= is_within
        return x, goal.signs * np.column_stack(means[: len(goal.signs)]), is_feasible

    def _is_noisy(self, j: int) -> bool:
        needed = self.question.variables.modelled([j])
        return noise_of([self._by_position[k].top for k in needed]) == "shown"

    def _results(self, j: int) -> dict[tuple[float, ...], float]:
        """What the top level's runs gave, by their points and in the user's units."""
        if j in self._by_position:
            top = self._by_position[j].top.data
            rows = map(tuple, top.observed.x[top.good_rows].tolist())
            return dict(zip(rows, top.good_outputs.tolist(), strict=True))
        known = self.objectives.known[j]
        needed = {k: self._results(k) for k in known.models}
        points = map(tuple, known.rows.tolist())
        complete = [point for point in points if all(point in own for own in needed.values())]
        columns = {k: np.array([own[point] for point in complete]) for k, own in needed.items()}
        values = known.at(np.reshape(complete, (-1, known.rows.shape[1])), columns)
        return dict(zip(complete, values.tolist(), strict=True))

    def _spread(self, j: int) -> float:
        if j in self._by_position:
            return spread_of(self._by_position[j].top.data.z)
        return spread_of(self.objectives.known[j].good_outputs)

    def _in_users_units(self, values: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        transforms = {j: own for j in values if (own := self.transform(j))}
        return values | {j: np.asarray(own.inverse(values[j])) for j, own in transforms.items()}


def _in_chunks(function: Any, state: State, x: np.ndarray, *others: Any) -> list[np.ndarray]:
    """Chunks of one size, so that each function compiles once."""
    return padding.in_chunks(lambda x: programs.run(function, state.chain(), x, *others), x, _FEW)


def _clear_of_ties(ends: np.ndarray, results: np.ndarray) -> np.ndarray:
    """With any end that some results equal moved halfway out to the nearest result beyond it."""
    moved = ends.copy()
    for k, outwards in enumerate([-1, 1]):
        if (gaps := outwards * (results - ends[k])).size and (gaps == 0).any():
            usual = np.abs(gaps[gaps < 0]).min(initial=abs(ends[k]) or 1.0)
            moved[k] += outwards * (gaps[gaps > 0].min() if (gaps > 0).any() else usual) / 2
    return moved
