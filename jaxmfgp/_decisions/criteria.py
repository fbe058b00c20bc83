"""What a run would gain for a surrogate, for a threshold, or for one objective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import rankdata

from jaxmfgp._data.columns import decoded
from jaxmfgp._decisions import estimates
from jaxmfgp._decisions.acquisition import Constraint, Improvement, variance_drop
from jaxmfgp._decisions.objectives import Objectives, spread_of
from jaxmfgp._decisions.scope import Scope
from jaxmfgp._model.internals import chain_of, coded_levels, names_of
from jaxmfgp._model.model import Model
from jaxmfgp._model.predicting import prediction
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs

REFERENCE_POINTS = 256  # for the variance's integral
NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread
_MOST_PREDICTED = 8192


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


def for_surrogate(shares: np.ndarray, reference: np.ndarray, parts: list[Model]) -> Criterion:
    """One output's gain is in its own units, and that of several is a share of their variance."""
    terms = [programs.run(variance_drop, chain_of(part), reference, False) for part in parts]
    if len(parts) == 1:
        return Criterion.of(terms, 0.0, 2 * np.log(NEGLIGIBLE * spread_of(parts[0])))
    spreads = np.array([*map(spread_of, parts)])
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
        taken, weights = estimates.thinned(importance, _MOST_PREDICTED, rng)
        return cls(x[taken], weights, len(x))


def for_threshold(
    threshold: float, pool: Pool, rng: np.random.Generator, parts: list[Model]
) -> Criterion:
    """The share of the pool that is on the wrong side, times the share of its variance removed.

    That is the drop in variance at reference points which are drawn by their chance of being wrong.
    """
    (model,) = parts
    p = model.predict(decoded(pool.points, names_of(model)))
    scores = np.abs(p.mean - threshold) / (p.sd + 1e-12 * spread_of(model))
    # If nothing is in doubt, the least certain points still say where a surprise could be.
    doubts = pool.weights * ndtr(-scores * min(1.0, 3 / (scores.min() + 1e-300)))
    marks = (np.arange(REFERENCE_POINTS) + rng.random()) / REFERENCE_POINTS * doubts.sum()
    reference = pool.points[np.searchsorted(np.cumsum(doubts)[:-1], marks)]
    term = programs.run(variance_drop, chain_of(model), reference, True)
    weight = np.log(pool.weights @ ndtr(-scores) + 1e-300)
    return Criterion.of([term], weight, np.log(1e-3 / pool.size), reference)


def for_optimum(objectives: Objectives, scope: Scope, parts: list[Model]) -> Criterion:
    """The expected improvement on the best mean at the top level's rows, moved into the region.

    Only rows that are allowed, and feasible by the means, count. While there is none, the value to
    beat is worse than all rows, so that any feasible point is a gain.
    """
    outputs, (sign,), chain = objectives.of(parts).outputs, objectives.signs, chain_of(parts[0])
    seen, is_feasible = scope.allowed_designs(np.asarray(coded_levels(parts[0])[-1].x))
    constraints = tuple(constraint_on(outputs[j], ends) for j, ends in objectives.limits.items())
    for other in constraints:
        means = _latent_means(other.levels, seen)
        is_feasible &= (other.lower <= means) & (means <= other.upper)
    costs = sign * _latent_means(chain, seen)
    best = np.where(is_feasible, costs, np.inf).argmin()
    incumbent = costs[best] if is_feasible.any() else costs.max() + np.ptp(costs)
    term = Improvement(chain, np.array(sign), sign * incumbent, constraints, scope.fidelity)
    return Criterion.of([term], 0.0, np.log(NEGLIGIBLE * spread_of(parts[0])), seen[[best]])


def constraint_on(model: Model, limits: np.ndarray) -> Constraint:
    """Limits in the user's units, carried to the scale on which the output is Gaussian."""
    chain = chain_of(model)
    output = chain[-1].output
    return Constraint(chain, *(limits if output is None else output.forward_limits(limits)))


def _latent_means(chain: Chain, x: np.ndarray) -> np.ndarray:
    return in_chunks(prediction.latent_mean, chain, x)[0]
