"""The outputs that a search for an optimum involves, each on the scale on which it is Gaussian.

That is the scale after its transform if it has a model, and the user's own if it has a formula.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxmfgp._decisions.acquisition import Forecast, forecast
from jaxmfgp._decisions.pareto import Objectives, spread_of
from jaxmfgp._decisions.question import Question
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._runtime import padding, programs

CHUNK = 128  # points in each call of a compiled criterion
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

    def limits(self) -> dict[int, np.ndarray]:
        """The goal's limits, by position among the `involved` outputs."""
        limits = {}
        for j, ends in self.question.goal.limits.items():
            transform, i = self.transform(j), self.question.goal.involved.index(j)
            limits[i] = transform.forward_limits(ends) if transform else ends
        return limits

    def forecasts(self, x: np.ndarray) -> list[Forecast]:
        """A run tells as much of a formula as it does of the outputs that the formula reads.

        If there are none, only a top-level run counts, since no other can be the answer.
        """
        fidelity = self.question.fidelity if self.question.fidelity.is_fidelity.any() else None
        found: dict[int, Any] = {
            j: Forecast(*_in_chunks(forecast, state, x, fidelity))
            for j, state in self._by_position.items()
        }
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
        """The rows as designs, the signed objectives there, and which are allowed and feasible."""
        goal, (x, is_feasible) = self.question.goal, self.question.allowed_designs(rows)
        found = {
            j: _in_chunks(predictive.latent_mean, state, x)[0]
            for j, state in self._by_position.items()
        }
        found |= {j: known.mean(x) for j, known in self.objectives.known.items()}
        means = [found[j] for j in goal.involved]
        for i, (lower, upper) in limits.items():
            is_feasible &= (lower <= means[i]) & (means[i] <= upper)
        return x, goal.signs * np.column_stack(means[: len(goal.signs)]), is_feasible

    def _spread(self, j: int) -> float:
        if j in self._by_position:
            return spread_of(self._by_position[j].top.data.z)
        return spread_of(self.objectives.known[j].good_outputs)

    def _in_users_units(self, values: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        transforms = {j: own for j in values if (own := self.transform(j))}
        return values | {j: np.asarray(own.inverse(values[j])) for j, own in transforms.items()}


def _in_chunks(function: Any, state: State, x: np.ndarray, *others: Any) -> list[np.ndarray]:
    """Chunks of one size, so that each function compiles once."""
    return padding.in_chunks(lambda x: programs.run(function, state.chain(), x, *others), x, CHUNK)
