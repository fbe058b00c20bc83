"""The goal of a better model: a run gains the variance that it removes at the top level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxmfgp._decisions.acquisition import VarianceDrop, variance_drop
from jaxmfgp._decisions.criterion import NEGLIGIBLE, Criterion, Tried
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import CHUNK
from jaxmfgp._decisions.objectives import spread_of
from jaxmfgp._decisions.question import Goal, Question
from jaxmfgp._estimation.race import race
from jaxmfgp._math.types import Array
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._runtime import padding, programs, scheduler
from jaxmfgp._runtime.lanes import Target

REFERENCE_POINTS = 256  # for the variance's integral
_STARTS = 4  # of the ascent, for each level
_LANES = 8


@dataclass(frozen=True, eq=False)
class Surrogate(Goal):
    """One output's gain is in its own units, and that of several is a share of their variance."""

    def arguments(self, names: Sequence[str]) -> dict[str, Any]:
        output = names[self.outputs[0]] if self.outputs else None
        return {"goal": "surrogate", "output": output, "threshold": None, "constraints": {}}

    def criterion(
        self, question: Question, parts: Parts, failures: Failures | None, rng: np.random.Generator
    ) -> Callable[[list[State]], Criterion]:
        points = points_of_interest(question, failures, REFERENCE_POINTS, 4 * REFERENCE_POINTS, rng)

        def given(states: list[State]) -> Criterion:
            drops = [programs.run(variance_drop, state.chain(), points, False) for state in states]
            spreads = np.array([spread_of(state.top.data.good_outputs) for state in states])
            if len(states) == 1:
                return of_drops(question, drops, 0.0, 2 * np.log(NEGLIGIBLE * spreads[0]))
            log_weights = np.log(parts.shares) - 2 * np.log(spreads)
            return of_drops(question, drops, log_weights, 2 * np.log(NEGLIGIBLE))

        return given


def points_of_interest(
    question: Question, failures: Failures | None, in_box: int, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Where the model should be good: so many points of a box, or up to `most` given ones."""
    points = question.samples
    if points is None and question.candidates is not None and question.is_spanned:
        points = question.candidates[rng.permutation(len(question.candidates))]
    points = question.region.sample(in_box, rng) if points is None else points[:most]
    return question.fidelity.at_targets(points if failures is None else failures.replaced(points))


def of_drops(
    question: Question, drops: Sequence[VarianceDrop], log_weights: Any, negligible: float
) -> Criterion:
    """Of their weighted sum. One program for the gradient of many would take minutes."""

    def of_chunk(x: np.ndarray) -> list[np.ndarray]:
        table = np.full((len(drops), CHUNK, question.variables.n_levels), -np.inf)
        for (i, drop), level in product(enumerate(drops), question.costs.levels):
            table[i, :, level] = programs.run(VarianceDrop.log_gain, drop, x, np.full(CHUNK, level))
        return [logsumexp(table + np.reshape(log_weights, (-1, 1, 1)), axis=0)]

    ascent = None if drops[1:] else partial(_ascended, question, drops[0])
    return Criterion(lambda x: padding.in_chunks(of_chunk, x, CHUNK)[0], negligible, ascent=ascent)


def _ascended(question: Question, drop: VarianceDrop, tried: Tried) -> np.ndarray:
    """From `_STARTS` starts for each level in turn, with the level as a last coordinate.

    A start keeps its level and its fidelity, since the ascent does not know what they cost.
    """
    lower, upper, levels = question.region.lower, question.region.upper, question.costs.levels
    starts = np.vstack([tried.best(level, _STARTS) for level in levels])
    flat = np.c_[starts, np.repeat(levels, _STARTS)]
    is_kept = np.append(question.fidelity.is_fidelity, True)
    least, most = (np.where(is_kept, flat, np.append(end, 0)) for end in (lower, upper))
    rows = max(level.conditioned.workload.rows for level in drop.levels)
    target = Target(
        _cost_and_gradient, drop, size=flat.shape[1], rows=rows, lanes=_LANES, stage="suggesting"
    )
    step = np.append(np.where(upper > lower, upper - lower, 1.0) / 8, 1.0)
    (ends,) = scheduler.run_all([race(target, flat, (least, most), step, tolerance=5e-3)])
    return question.region.nearest(ends.points[:, :-1])


def _cost_and_gradient(point: Array, drop: VarianceDrop) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -drop.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
