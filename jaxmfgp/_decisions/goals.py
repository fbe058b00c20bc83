"""What `suggest` is asked to seek, checked, and the criterion that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.options import GOALS
from jaxmfgp._decisions import criteria, trade_offs
from jaxmfgp._decisions.criteria import REFERENCE_POINTS, Criterion
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.objectives import SIGNS, Objectives
from jaxmfgp._decisions.scope import Scope
from jaxmfgp._model.internals import one_output, shares_of, stand_alone
from jaxmfgp._model.model import Model

# Among which a threshold's doubtful points are sought: in a box, and under a distribution, whose
# tails matter.
_BOX_POOL, TAIL_POOL = 2**12, 2**16


@dataclass(frozen=True, eq=False)
class Goal:
    """With neither a threshold nor objectives, the goal is a better surrogate.

    Attributes:
        parts: all the one-output models that a run informs, for this goal.
        shares: how much each of those counts. They sum to 1.
    """

    parts: list[Model]
    shares: np.ndarray
    threshold: float | None = None
    objectives: Objectives | None = None

    @classmethod
    def checked(
        cls, goal: Any, model: Model, output: Any, threshold: Any, constraints: Any
    ) -> "Goal":
        if not isinstance(goal, Mapping):
            scalars.choice("goal", goal, GOALS)
        elif output is not None:
            raise ValueError("A dict as the goal names its outputs itself; drop output=.")
        if (goal == "threshold") != (threshold is not None):
            raise ValueError("goal='threshold' and threshold= go together; pass both, or neither.")
        if isinstance(goal, str) and goal in SIGNS:
            one_output(model, output, goal)
            goal = {0 if output is None else output: goal}
        if isinstance(goal, Mapping):
            objectives = Objectives.checked(model, goal, constraints)
            parts = [*map(stand_alone, objectives.outputs.values())]
            shares = np.isin([*objectives.outputs], objectives.columns) / len(objectives.columns)
            return cls(parts, shares, objectives=objectives.of(parts))
        if constraints:
            raise ValueError("constraints need an optimum; pass goal='minimize' or 'maximize'.")
        if threshold is not None or output is not None:
            threshold = None if threshold is None else scalars.number("threshold", threshold)
            model = stand_alone(one_output(model, output, "compare with the threshold"))
        return cls([*model.parts], shares_of(model), threshold)

    def criterion(
        self,
        scope: Scope,
        samples: np.ndarray | None,
        failures: Failures | None,
        rng: np.random.Generator,
    ) -> Callable[[list[Model]], Criterion]:
        """The criterion as a function of `parts`, to which a batch adds its runs one by one.

        All that those runs leave as it is gets done here, once. `samples` are those of any
        distribution of the inputs.
        """
        if self.objectives is not None:
            if len(self.objectives.columns) == 1:
                return partial(criteria.for_optimum, self.objectives, scope)
            return trade_offs.prepared(self.objectives, scope, rng)
        points = self._points_of_interest(scope, samples, rng)
        points = scope.fidelity.at_targets(
            points if failures is None else failures.replaced(points)
        )
        if self.threshold is None:
            return partial(criteria.for_surrogate, self.shares, points)
        return partial(criteria.for_threshold, self.threshold, criteria.Pool.of(points, rng), rng)

    def _points_of_interest(
        self, scope: Scope, samples: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        is_threshold = self.threshold is not None
        if samples is None and scope.candidates is not None and scope.is_spanned:
            samples = scope.candidates[rng.permutation(len(scope.candidates))]
        if samples is None:
            return scope.region.sample(_BOX_POOL if is_threshold else REFERENCE_POINTS, rng)
        return samples[: 4 * (TAIL_POOL if is_threshold else REFERENCE_POINTS)]
