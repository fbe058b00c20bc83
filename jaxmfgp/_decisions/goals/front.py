"""The goal of the best trade-offs between several objectives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxmfgp._decisions.criterion import Criterion
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import GaussianOutputs
from jaxmfgp._decisions.goals.designs import BestDesigns, of_improvement, points_to_try
from jaxmfgp._decisions.hypervolume import Boxes
from jaxmfgp._decisions.improvement import Improvement
from jaxmfgp._decisions.objectives import searched
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State

_POOL = 512
_MARGIN = 0.1  # by which the reference point lies beyond the front, as a share of its extent
_ROUNDS, _FRONT_POINTS = 2, 64  # of a quick search for the predicted front


@dataclass(frozen=True, eq=False)
class Front(BestDesigns):
    """The front to improve on is that of the means at the allowed, feasible top-level rows."""

    def criterion(
        self, question: Question, parts: Parts, failures: Failures | None, rng: np.random.Generator
    ) -> Callable[[list[State]], Criterion]:
        """The reference point lies a little beyond the worst values on the predicted front.

        So the front's ends are worth finding too. A constraint that limits how bad an objective may
        be takes its place there. All picks of a batch have the same reference point.
        """
        pool = points_to_try(question, _POOL, rng)
        first = GaussianOutputs(question, question.models(parts))
        hints = searched(first.objectives, question, rng, count=_FRONT_POINTS, rounds=_ROUNDS).x
        predicted, limits = first.at_rows({}, hints)[1], first.safe_limits()
        scales = np.maximum(np.ptp(predicted, axis=0), first.spreads())
        reference, typical = predicted.max(0) + _MARGIN * scales, np.median(predicted, axis=0)
        for i, sign in enumerate(self.signs):
            if i in limits and np.isfinite(worst := (sign * limits[i]).max()):
                reference[i] = worst
                limits[i] = np.where(sign * limits[i] == worst, sign * np.inf, limits[i])  # opened
        limits = {i: ends for i, ends in limits.items() if np.isfinite(ends).any()}

        def given(states: list[State]) -> Criterion:
            outputs = GaussianOutputs(question, states)
            _, values, is_feasible = outputs.at_rows(limits, outputs.objectives.top_rows)
            boxes = Boxes.beyond(values[is_feasible], reference)
            gain = Improvement(outputs, limits, boxes, scales, typical, hints)
            return of_improvement(gain, gain, (pool, gain.forecasts(pool)), failures)

        return given
