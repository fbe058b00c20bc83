"""What a run would gain: for a surrogate, a threshold, one objective or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import rankdata

from jaxmfgp._decisions.acquisition import VarianceDrop, variance_drop
from jaxmfgp._decisions.distributions import thinned
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import CHUNK
from jaxmfgp._decisions.improvement import Improvement
from jaxmfgp._decisions.pareto import spread_of
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import padding, programs

REFERENCE_POINTS = 256  # for the variance's integral
NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread
# The best designs are often outliers, which a Gaussian model thinks all but impossible. So a search
# for them ends only if nothing would be left to gain with this many times its standard deviations.
_DOUBT = 2.5
_MOST_PREDICTED = 8192
# Among which a threshold's doubtful points are sought: in a box, and under a distribution, whose
# tails matter.
_BOX_POOL, TAIL_POOL = 2**12, 2**16


@dataclass(frozen=True, eq=False)
class Criterion:
    """What a search maximises, before costs.

    Attributes:
        log_gains: (n, levels), of a run at each of n points and at each level that may be run.
        negligible: the log gain below which a run is not worth making.
        hints: points near which the gain may have a narrow peak.
        differentiable: a `VarianceDrop` that has the same optima, if there is one.
        known: the candidates or an even sample, with their log gains, if those are at hand.
        optimistic_log_gains: like `log_gains`, but with wider posteriors. They too must be
            negligible to end a search.
    """

    log_gains: Callable[[np.ndarray], np.ndarray]
    negligible: float
    hints: np.ndarray | None = None
    differentiable: VarianceDrop | None = None
    known: tuple[np.ndarray, np.ndarray] | None = None
    optimistic_log_gains: Callable[[np.ndarray], np.ndarray] | None = None


def _summed(
    question: Question, drops: Sequence[VarianceDrop], log_weights: Any, *others: Any
) -> Criterion:
    """Of a weighted sum of drops. One program for the gradient of many would take minutes."""

    def of_chunk(x: np.ndarray) -> list[np.ndarray]:
        table = np.full((len(drops), CHUNK, question.variables.n_levels), -np.inf)
        for (i, drop), level in product(enumerate(drops), question.costs.levels):
            table[i, :, level] = programs.run(VarianceDrop.log_gain, drop, x, np.full(CHUNK, level))
        return [logsumexp(table + np.reshape(log_weights, (-1, 1, 1)), axis=0)]

    criterion = Criterion(lambda x: padding.in_chunks(of_chunk, x, CHUNK)[0], *others)
    return replace(criterion, differentiable=None if drops[1:] else drops[0])


def informed(parts: Parts, question: Question) -> tuple[list[State], np.ndarray]:
    """The one-output models that a run informs for this goal, and how much each counts.

    Constraints count only if the objectives are formulas of the inputs alone.
    """
    if not question.goal.outputs:
        return [*parts.states], parts.shares
    counted = question.variables.modelled(question.goal.outputs) or question.modelled
    shares = np.isin(question.modelled, counted) / len(counted)
    return [parts.output(j).stand_alone for j in question.modelled], shares


def criterion_for(
    question: Question,
    states: list[State],
    shares: np.ndarray,
    failures: Failures | None,
    rng: np.random.Generator,
) -> Callable[[list[State]], Criterion]:
    """The criterion as a function of the `informed` models, to which a batch adds its runs.

    All that those runs leave as it is gets done here, once.
    """
    goal = question.goal
    if count := len(goal.signs):
        if (pool := question.candidates) is None:  # a discrete region's sample repeats itself
            pool = np.unique(question.region.sample(2 * CHUNK * min(count, 2), rng), axis=0)
        make: Callable[[list[State]], Improvement] = partial(Improvement.of_optimum, question)
        if count > 1:  # all picks of a batch have the same reference point
            make = Improvement.of_front(question, states, rng).given
        return partial(_for_improvement, make, pool, failures)
    points = _points_of_interest(question, rng)
    points = question.fidelity.at_targets(points if failures is None else failures.replaced(points))
    if goal.threshold is None:
        return partial(_for_surrogate, question, shares, points)
    return partial(_for_threshold, question, Pool.of(points, rng), rng)


def _points_of_interest(question: Question, rng: np.random.Generator) -> np.ndarray:
    samples, is_threshold = question.samples, question.goal.threshold is not None
    if samples is None and question.candidates is not None and question.is_spanned:
        samples = question.candidates[rng.permutation(len(question.candidates))]
    if samples is None:
        return question.region.sample(_BOX_POOL if is_threshold else REFERENCE_POINTS, rng)
    return samples[: 4 * (TAIL_POOL if is_threshold else REFERENCE_POINTS)]


def _spread(state: State) -> float:
    return spread_of(state.top.data.good_outputs)


def _for_surrogate(
    question: Question, shares: np.ndarray, reference: np.ndarray, states: list[State]
) -> Criterion:
    """One output's gain is in its own units, and that of several is a share of their variance."""
    terms = [programs.run(variance_drop, state.chain(), reference, False) for state in states]
    if len(states) == 1:
        return _summed(question, terms, 0.0, 2 * np.log(NEGLIGIBLE * _spread(states[0])))
    spreads = np.array([*map(_spread, states)])
    return _summed(question, terms, np.log(shares) - 2 * np.log(spreads), 2 * np.log(NEGLIGIBLE))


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


def _for_threshold(
    question: Question, pool: Pool, rng: np.random.Generator, states: list[State]
) -> Criterion:
    """The share of the pool that is on the wrong side, times the share of its variance removed.

    That is the drop in variance at reference points which are drawn by their chance of being wrong.
    """
    (state,), threshold = states, question.goal.threshold
    mean, variance, _ = in_chunks(predictive.moments, state.chain(), pool.points)
    scores = np.abs(mean - threshold) / (np.sqrt(variance) + 1e-12 * _spread(state))
    # If nothing is in doubt, the least certain points still say where a surprise could be.
    doubts = pool.weights * ndtr(-scores * min(1.0, 3 / (scores.min() + 1e-300)))
    marks = (np.arange(REFERENCE_POINTS) + rng.random()) / REFERENCE_POINTS * doubts.sum()
    reference = pool.points[np.searchsorted(np.cumsum(doubts)[:-1], marks)]
    term = programs.run(variance_drop, state.chain(), reference, True)
    weight = np.log(pool.weights @ ndtr(-scores) + 1e-300)
    return _summed(question, [term], weight, np.log(1e-3 / pool.size), reference)


def _for_improvement(
    make: Callable[[list[State]], Improvement],
    pool: np.ndarray,
    failures: Failures | None,
    states: list[State],
) -> Criterion:
    plain = aimed = make(states)
    forecasts = plain.forecasts(pool)
    if len(plain.scales) == 1:
        weights = np.zeros(len(pool)) if failures is None else failures.log_weight(pool, -1)
        aimed = plain.aiming_further(forecasts, weights)

    def optimistic_log_gains(x: np.ndarray) -> np.ndarray:
        return plain.log_gains([own._replace(sd=_DOUBT * own.sd) for own in plain.forecasts(x)])

    return Criterion(
        lambda x: aimed.log_gains(aimed.forecasts(x)),
        np.log(NEGLIGIBLE) + np.log(plain.scales).sum() + plain.log_unit,
        plain.hints,
        known=(pool, aimed.log_gains(forecasts)),
        optimistic_log_gains=optimistic_log_gains,
    )
