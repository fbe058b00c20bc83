"""What a run would gain: for a surrogate, a threshold, one objective or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import rankdata

from jaxmfgp._decisions.acquisition import Constraint, Improvement, in_users_units, variance_drop
from jaxmfgp._decisions.distributions import thinned
from jaxmfgp._decisions.pareto import Boxes, Objectives, searched, spread_of
from jaxmfgp._decisions.question import Goal, Question
from jaxmfgp._decisions.runs import Failures
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.cokriging import Chain
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import programs

REFERENCE_POINTS = 256  # for the variance's integral
NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread
_MOST_PREDICTED = 8192
# Among which a threshold's doubtful points are sought: in a box, and under a distribution, whose
# tails matter.
_BOX_POOL, TAIL_POOL = 2**12, 2**16

_MARGIN = 0.1  # by which the reference point lies beyond the front, as a share of its extent
_ROUNDS, _FRONT_POINTS = 2, 64  # of a quick search for the predicted front


@dataclass(frozen=True, eq=False)
class Criterion:
    """What a search maximises, before costs.

    Attributes:
        log_gain: of a run at each of n points, given the level of each.
        negligible: the log gain below which a run is not worth making.
        hints: points near which the gain may have a narrow peak.
        differentiable: a term of `acquisition.py` that has the same optima, if there is one.
    """

    log_gain: Callable[[np.ndarray, np.ndarray], np.ndarray]
    negligible: float
    hints: np.ndarray | None = None
    differentiable: Any = None

    @classmethod
    def of(
        cls, terms: Sequence[Any], log_weights: Any, negligible: float, hints: Any = None
    ) -> "Criterion":
        """A weighted sum of terms. One program for the gradient of many would take minutes."""

        def log_gain(x: np.ndarray, level_of: np.ndarray) -> np.ndarray:
            gains = [programs.run(type(term).log_gain, term, x, level_of) for term in terms]
            return logsumexp(np.array(gains) + np.reshape(log_weights, (-1, 1)), axis=0)

        return cls(log_gain, negligible, hints, terms[0] if len(terms) == 1 else None)


def informed(parts: Parts, goal: Goal) -> tuple[list[State], np.ndarray]:
    """The one-output models that a run informs for this goal, and how much each counts."""
    if not goal.outputs:
        return [*parts.states], parts.shares
    shares = np.isin(goal.involved, goal.outputs) / len(goal.outputs)
    return [parts.output(j).stand_alone for j in goal.involved], shares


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
    if len(goal.signs):
        return (
            _for_front(question, states, rng)
            if len(goal.signs) > 1
            else partial(_for_optimum, question)
        )
    points = _points_of_interest(question, rng)
    points = question.fidelity.at_targets(points if failures is None else failures.replaced(points))
    if goal.threshold is None:
        return partial(_for_surrogate, shares, points)
    return partial(_for_threshold, goal.threshold, Pool.of(points, rng), rng)


def _points_of_interest(question: Question, rng: np.random.Generator) -> np.ndarray:
    samples, is_threshold = question.samples, question.goal.threshold is not None
    if samples is None and question.candidates is not None and question.is_spanned:
        samples = question.candidates[rng.permutation(len(question.candidates))]
    if samples is None:
        return question.region.sample(_BOX_POOL if is_threshold else REFERENCE_POINTS, rng)
    return samples[: 4 * (TAIL_POOL if is_threshold else REFERENCE_POINTS)]


def _spread(state: State) -> float:
    return spread_of(state.top.data.observed.z)


def _for_surrogate(shares: np.ndarray, reference: np.ndarray, states: list[State]) -> Criterion:
    """One output's gain is in its own units, and that of several is a share of their variance."""
    terms = [programs.run(variance_drop, state.chain(), reference, False) for state in states]
    if len(states) == 1:
        return Criterion.of(terms, 0.0, 2 * np.log(NEGLIGIBLE * _spread(states[0])))
    spreads = np.array([*map(_spread, states)])
    return Criterion.of(terms, np.log(shares) - 2 * np.log(spreads), 2 * np.log(NEGLIGIBLE))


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
    threshold: float, pool: Pool, rng: np.random.Generator, states: list[State]
) -> Criterion:
    """The share of the pool that is on the wrong side, times the share of its variance removed.

    That is the drop in variance at reference points which are drawn by their chance of being wrong.
    """
    (state,) = states
    mean, variance, _ = in_chunks(predictive.moments, state.chain(), pool.points)
    scores = np.abs(mean - threshold) / (np.sqrt(variance) + 1e-12 * _spread(state))
    # If nothing is in doubt, the least certain points still say where a surprise could be.
    doubts = pool.weights * ndtr(-scores * min(1.0, 3 / (scores.min() + 1e-300)))
    marks = (np.arange(REFERENCE_POINTS) + rng.random()) / REFERENCE_POINTS * doubts.sum()
    reference = pool.points[np.searchsorted(np.cumsum(doubts)[:-1], marks)]
    term = programs.run(variance_drop, state.chain(), reference, True)
    weight = np.log(pool.weights @ ndtr(-scores) + 1e-300)
    return Criterion.of([term], weight, np.log(1e-3 / pool.size), reference)


def _for_optimum(question: Question, states: list[State]) -> Criterion:
    """The expected improvement on the best mean at the top level's rows, moved into the region.

    Only rows that are allowed, and feasible by the means, count. While there is none, the value to
    beat is worse than all rows, so that any feasible point is a gain.
    """
    (sign,), chain = question.goal.signs, states[0].chain()
    seen, is_feasible = question.allowed_designs(states[0].top.data.observed.x)
    constraints = _constraints(question.goal, states, question.goal.limits)
    for other in constraints:
        means = _latent_means(other.levels, seen)
        is_feasible &= (other.lower <= means) & (means <= other.upper)
    costs = sign * _latent_means(chain, seen)
    best = np.where(is_feasible, costs, np.inf).argmin()
    incumbent = costs[best] if is_feasible.any() else costs.max() + np.ptp(costs)
    term = Improvement(chain, np.array(sign), sign * incumbent, constraints, question.fidelity)
    return Criterion.of([term], 0.0, np.log(NEGLIGIBLE * _spread(states[0])), seen[[best]])


def _constraints(
    goal: Goal, states: list[State], limits: dict[int, np.ndarray]
) -> tuple[Constraint, ...]:
    """Limits in the user's units, carried to the scales on which their outputs are Gaussian."""
    constraints = []
    for j, ends in limits.items():
        chain = states[goal.involved.index(j)].chain()
        output = chain[-1].output
        constraints.append(
            Constraint(chain, *(ends if output is None else output.forward_limits(ends)))
        )
    return tuple(constraints)


def _latent_means(chain: Chain, x: np.ndarray) -> np.ndarray:
    return in_chunks(predictive.latent_mean, chain, x)[0]


def _for_front(
    question: Question, states: list[State], rng: np.random.Generator
) -> Callable[[list[State]], Criterion]:
    """The top level's expected hypervolume improvement, times the share that a run settles.

    That is the share which it removes of the objectives' summed variance, with each objective on
    its own scale. Constraints count as they do in `acquisition.Improvement`. Only each output's
    moments are compiled, so one program serves all objectives and any size of front.

    The reference point is the same for all picks of a batch. It lies a little beyond the worst
    values on the predicted front, so that the front's ends are worth finding too. A constraint that
    limits how bad an objective may be takes its place there.
    """
    goal, count = question.goal, len(question.goal.signs)

    def objectives(states: list[State], limits: dict[int, np.ndarray]) -> Objectives:
        outputs = dict(zip(goal.involved, map(Parts.of, states), strict=True))
        return Objectives(goal._replace(limits=limits), outputs)

    front = searched(
        objectives(states, goal.limits), question, rng, count=_FRONT_POINTS, rounds=_ROUNDS
    )
    scales = np.maximum(np.ptp(front.values, axis=0), [*map(_spread, states[:count])])
    reference, limits = front.values.max(0) + _MARGIN * scales, dict(goal.limits)
    for i, (j, sign) in enumerate(zip(goal.outputs, goal.signs, strict=True)):
        if j in limits and np.isfinite(worst := (sign * limits[j]).max()):
            reference[i] = worst
            limits[j] = np.where(sign * limits[j] == worst, sign * np.inf, limits[j])  # opened
    limits = {j: ends for j, ends in limits.items() if np.isfinite(ends).any()}

    def criterion(states: list[State]) -> Criterion:
        """The front to improve on is that of the means at the allowed, feasible top-level rows."""
        rows, is_allowed = question.allowed_designs(states[0].top.data.observed.x)
        values, excess = objectives(states, limits).predicted(rows)
        boxes = Boxes.beyond(values[is_allowed & (excess == 0)], reference)
        constraints = _constraints(goal, states, limits)

        def log_gain(x: np.ndarray, level_of: np.ndarray) -> np.ndarray:
            run = x, level_of, question.fidelity
            moments = [programs.run(in_users_units, own.chain(), *run) for own in states[:count]]
            means, sds, shares = np.stack([np.array(own) for own in moments], axis=-1)
            sds = np.maximum(sds, 1e-12 * scales)
            gain = boxes.log_expected_gain(goal.signs * means, sds)
            share = np.average(shares, axis=1, weights=(sds / scales) ** 2)
            for constraint in constraints:
                log_chance, its_share = np.array(programs.run(Constraint.effect, constraint, *run))
                gain, share = gain + log_chance, share + its_share
            return gain + np.log(share + 1e-300)

        return Criterion(log_gain, np.log(NEGLIGIBLE) + np.log(scales).sum(), hints=front.x)

    return criterion
