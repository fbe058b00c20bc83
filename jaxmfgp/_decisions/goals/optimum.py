"""The goal of the one best design, within any limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxmfgp._decisions.acquisition import Forecast
from jaxmfgp._decisions.chances import log_chance
from jaxmfgp._decisions.criterion import Criterion
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import GaussianOutputs
from jaxmfgp._decisions.goals.designs import BestDesigns, of_improvement, points_to_try
from jaxmfgp._decisions.hypervolume import Boxes
from jaxmfgp._decisions.improvement import Improvement
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State

_POOL, _HINTS, _MOST_RIVALS = 128, 5, 512
_CHEAP_ROWS = 256  # the latest, of each lower level, among which hints are sought
# What a lower level's share counts for. Its run gives no result that could be the answer, and rests
# on a link that few rows have tested.
_CHEAP_WORTH = 0.35


@dataclass(frozen=True, eq=False)
class Optimum(BestDesigns):
    seeks_one_design = True

    def criterion(
        self, question: Question, parts: Parts, failures: Failures | None, rng: np.random.Generator
    ) -> Callable[[list[State]], Criterion]:
        pool = points_to_try(question, _POOL, rng)
        weights = np.zeros(len(pool)) if failures is None else failures.log_weight(pool, -1)

        def given(states: list[State]) -> Criterion:
            plain = on_best_run(GaussianOutputs(question, states))
            forecasts = plain.forecasts(pool)
            aimed = aiming_further(plain, forecasts, weights)
            return of_improvement(plain, aimed, (pool, forecasts), failures)

        return given

    def design_sizes(self, width: int, costs: np.ndarray) -> list[int]:
        """The search places its runs better than a design does.

        So a cheap level's design costs about as much as one top-level run.
        """
        ratios = costs[-1] / np.where(costs > 0, costs, np.inf)[:-1]
        cheap = np.clip(np.rint(ratios), width + 2, 10 * width).astype(int).tolist()
        return [*cheap, 3 if cheap else width + 2]

    def bad_sides(self) -> dict[int, float]:
        sides = {
            j: 1.0 if upper < np.inf else -1.0
            for j, (lower, upper) in self.limits.items()
            if np.isinf(lower) != np.isinf(upper)
        }
        return sides | {self.outputs[0]: self.signs[0]}


def on_best_run(outputs: GaussianOutputs) -> Improvement:
    """The value to beat is the best mean at the top level's allowed, feasible rows.

    While there is none, it is worse than all rows, so that any feasible point is a gain. The
    hints count the rows of all levels, since a cheap run may have found a better place.
    """
    question, limits = outputs.question, outputs.safe_limits()
    *cheap, rows = (level.observed.x for level in outputs.states[0].levels)
    x, values, is_feasible = outputs.at_rows(
        limits, np.vstack([rows, *(own[-_CHEAP_ROWS:] for own in cheap)])
    )
    top = values[: len(rows)]
    is_rival = is_feasible[: len(rows)] & question.could_answer(rows)
    best = top[is_rival].min(0) if is_rival.any() else top.max(0) + np.ptp(top)
    hints = x[np.lexsort([values[:, 0], ~is_feasible])[:_HINTS]]
    no_front = Boxes.beyond(np.zeros((0, 1)), best)
    return Improvement(outputs, limits, no_front, outputs.spreads(), best, hints, _CHEAP_WORTH)


def aiming_further(
    plain: Improvement, forecasts: list[Forecast], log_weights: np.ndarray
) -> Improvement:
    """With the value to beat moved towards the median of the true optimum's posterior.

    The plain improvement keeps polishing the best design so far. A run gains much on this
    target only where the optimum itself may lie, so it tells about the optimum. The points of
    `forecasts` stand for the whole region, and are taken to be independent. Their weights are
    the chances that they can be run.
    """
    question, (best,), sd = plain.outputs.question, plain.typical, forecasts[0].sd
    mean = question.goal.signs * forecasts[0].mean
    log_usable = log_weights + sum(log_chance(forecasts[i], e) for i, e in plain.limits.items())
    rivals = np.argsort(log_ndtr((best - mean) / sd) + log_usable)[-_MOST_RIVALS:]
    mean, sd, usable = mean[rivals], sd[rivals], np.exp(log_usable[rivals])
    grid = np.linspace(min((mean - 5 * sd).min(), best), best, 64)
    chances = 1 - (1 - usable * ndtr((grid[:, None] - mean) / sd)).prod(1)
    target = plain.typical + question.ambition * (np.interp(0.5, chances, grid) - best)
    return replace(plain, boxes=Boxes.beyond(np.zeros((0, 1)), target))
