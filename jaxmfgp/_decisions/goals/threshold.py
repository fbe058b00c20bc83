"""The goal of knowing on which side of a threshold an output lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from jaxmfgp._decisions.acquisition import variance_drop
from jaxmfgp._decisions.criterion import Criterion
from jaxmfgp._decisions.distributions import thinned
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.goals.surrogate import REFERENCE_POINTS, of_drops, points_of_interest
from jaxmfgp._decisions.objectives import spread_of
from jaxmfgp._decisions.question import Goal, Question
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import programs

_MOST_PREDICTED = 8192
# Among which doubtful points are sought: in a box, and under a distribution, whose tails matter.
_BOX_POOL, TAIL_POOL = 2**12, 2**16


@dataclass(frozen=True, eq=False, kw_only=True)
class Threshold(Goal):
    """A run gains the share of the points on the wrong side, times the share of variance removed.

    That is the drop in variance at reference points which are drawn by their chance of being wrong.
    """

    threshold: float

    def arguments(self, names: Sequence[str]) -> dict[str, Any]:
        own = {"output": names[self.outputs[0]], "threshold": self.threshold}
        return {"goal": "threshold", **own, "constraints": {}}

    def criterion(
        self, question: Question, parts: Parts, failures: Failures | None, rng: np.random.Generator
    ) -> Callable[[list[State]], Criterion]:
        pool = Pool.of(points_of_interest(question, failures, _BOX_POOL, 4 * TAIL_POOL, rng), rng)

        def given(states: list[State]) -> Criterion:
            (state,) = states
            mean, variance, _ = in_chunks(predictive.moments, state.chain(), pool.points)
            sd = np.sqrt(variance) + 1e-12 * spread_of(state.top.data.good_outputs)
            scores = np.abs(mean - self.threshold) / sd
            # If nothing is in doubt, the least certain points still say where a surprise could be.
            doubts = pool.weights * ndtr(-scores * min(1.0, 3 / (scores.min() + 1e-300)))
            marks = (np.arange(REFERENCE_POINTS) + rng.random()) / REFERENCE_POINTS * doubts.sum()
            reference = pool.points[np.searchsorted(np.cumsum(doubts)[:-1], marks)]
            drop = programs.run(variance_drop, state.chain(), reference, True)
            weight = np.log(pool.weights @ ndtr(-scores) + 1e-300)
            criterion = of_drops(question, [drop], weight, np.log(1e-3 / pool.size))
            return replace(criterion, hints=reference)

        return given


class Pool(NamedTuple):
    """Some of `size` points, with their weights in a mean over them all."""

    points: np.ndarray
    weights: np.ndarray
    size: int

    @classmethod
    def of(cls, x: np.ndarray, rng: np.random.Generator) -> "Pool":
        """Rare failures lie mostly in the inputs' tails, so the points are thinned least there."""
        scores = ndtri((rankdata(x, axis=0) - 0.5) / len(x))
        importance = 1 / rankdata(-(scores**2).sum(1)) + 8 / len(x)
        taken, weights = thinned(importance, _MOST_PREDICTED, rng)
        return cls(x[taken], weights, len(x))
