"""What a run would gain for a model, as the sum of what it gains for each part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import rankdata

from jaxmfgp._data.inputs import decoded
from jaxmfgp._decisions import estimates
from jaxmfgp._decisions.acquisition import Constraint, Improvement, variance_drop
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.region import Region
from jaxmfgp._model.internals import chain_of, coded_levels, names_of
from jaxmfgp._model.model import Model
from jaxmfgp._model.predicting import prediction
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs

CHUNK = 128
REFERENCE_POINTS = 256  # for the variance's integral
_MOST_PREDICTED = 8192
_NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread


@dataclass(frozen=True, eq=False)
class Criterion:
    terms: list[Any]  # of `_core.acquisition`
    log_weights: np.ndarray
    negligible: float  # a log gain
    hints: np.ndarray | None = None  # points near which the gain may have a narrow peak
    failures: Failures | None = None

    def log_gains(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(levels, rows)."""
        chunks = np.resize(x, (-(-len(x) // CHUNK), CHUNK, x.shape[1]))
        gains = [partial(programs.run, type(term).log_gain, term) for term in self.terms]
        table = np.array(
            [[[gain(rows, np.full(CHUNK, k)) for rows in chunks] for k in levels] for gain in gains]
        ).reshape(len(gains), len(levels), -1)[..., : len(x)]
        if np.isnan(table).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        gain = logsumexp(table + self.log_weights[:, None, None], axis=0)
        return gain if self.failures is None else gain + self.failures.log_success(x)


def for_surrogate(parts: list[Model], shares: np.ndarray, reference: np.ndarray) -> Criterion:
    """One output's gain is in its own units, and that of several is a share of their variance."""
    terms = [programs.run(variance_drop, chain_of(part), reference, False) for part in parts]
    if len(parts) == 1:
        return Criterion(terms, np.zeros(1), 2 * np.log(_NEGLIGIBLE * _spread(parts[0])))
    spreads = np.array([*map(_spread, parts)])
    return Criterion(terms, np.log(shares) - 2 * np.log(spreads), 2 * np.log(_NEGLIGIBLE))


def for_threshold(
    model: Model, threshold: float, pool: np.ndarray, rng: np.random.Generator
) -> Criterion:
    """The share of the pool that is on the wrong side, times the share of its variance removed.

    That is the drop in variance at reference points which are drawn by their chance of being wrong.
    """
    taken, weights = estimates.thinned(_outlyingness(pool), _MOST_PREDICTED, rng)
    p = model.predict(decoded(pool[taken], names_of(model)))
    scores = np.abs(p.mean - threshold) / (p.sd + 1e-12 * _spread(model))
    # If nothing is in doubt, the least certain points still say where a surprise could be.
    doubts = weights * ndtr(-scores * min(1.0, 3 / (scores.min() + 1e-300)))
    marks = (np.arange(REFERENCE_POINTS) + rng.random()) / REFERENCE_POINTS * doubts.sum()
    reference = pool[taken[np.searchsorted(np.cumsum(doubts)[:-1], marks)]]
    term = programs.run(variance_drop, chain_of(model), reference, True)
    weight = np.log(weights @ ndtr(-scores) + 1e-300)
    return Criterion([term], np.array([weight]), np.log(1e-3 / len(pool)), reference[::8])


def _outlyingness(x: np.ndarray) -> np.ndarray:
    """Rare failures lie mostly in the inputs' tails, so a pool is thinned least there."""
    scores = ndtri((rankdata(x, axis=0) - 0.5) / len(x))
    return 1 / rankdata(-(scores**2).sum(1)) + 8 / len(x)


def for_optimum(
    model: Model, sign: float, region: Region, limited: Sequence[tuple[Model, np.ndarray]]
) -> Criterion:
    """To beat is the best of the top level's inputs, once moved into the region.

    They must be feasible by the means. While none is, any feasible point would be a gain.
    """
    chain, seen = chain_of(model), region.nearest(np.asarray(coded_levels(model)[-1].x))
    constraints = tuple(_constraint(chain_of(other), limits) for other, limits in limited)
    costs, is_feasible = sign * _latent_means(chain, seen), np.ones(len(seen), bool)
    for other in constraints:
        means = _latent_means(other.levels, seen)
        is_feasible &= (other.lower <= means) & (means <= other.upper)
    best = np.where(is_feasible, costs, np.inf).argmin()
    incumbent = costs[best] if is_feasible.any() else costs.max() + np.ptp(costs)
    term = Improvement(chain, np.array(sign), sign * incumbent, constraints)
    return Criterion([term], np.zeros(1), np.log(_NEGLIGIBLE * _spread(model)), seen[[best]])


def _constraint(chain: Chain, limits: np.ndarray) -> Constraint:
    if (output := chain[-1].output) is not None:  # it is positive, so such limits mean nothing
        transformed = output.forward(np.maximum(limits, 1e-300))
        limits = np.array([transformed[0] if limits[0] > 0 else -np.inf, transformed[1]])
    return Constraint(chain, *limits)


def _latent_means(chain: Chain, x: np.ndarray) -> np.ndarray:
    return in_chunks(prediction.latent_mean, chain, x)[0]


def _spread(model: Model) -> float:
    return float(np.std(np.asarray(coded_levels(model)[-1].z))) + 1e-100
