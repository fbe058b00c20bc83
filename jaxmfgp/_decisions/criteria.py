"""What a run would gain for a model, as the sum of what it gains for each part."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jaxmfgp._core.acquisition import Improvement, variance_drop
from jaxmfgp._decisions.region import Region
from jaxmfgp._model import prediction
from jaxmfgp._model.model import Model, chain_of, coded_levels
from jaxmfgp._runtime import programs

CHUNK = 128
_NEGLIGIBLE = 1e-4  # a gain, in units of the outputs' spread


@dataclass(frozen=True, eq=False)
class Criterion:
    terms: list[Any]  # of `_core.acquisition`
    log_weights: np.ndarray
    negligible: float  # a log gain
    hint: np.ndarray | None = None  # a point near which the gain may have a narrow peak

    def log_gains(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(levels, rows)."""
        chunks = np.resize(x, (-(-len(x) // CHUNK), CHUNK, x.shape[1]))
        gains = [partial(programs.run, type(term).log_gain, term) for term in self.terms]
        table = np.array(
            [[[gain(own, np.full(CHUNK, k)) for own in chunks] for k in levels] for gain in gains]
        ).reshape(len(gains), len(levels), -1)[..., : len(x)]
        if np.isnan(table).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        return logsumexp(table + self.log_weights[:, None, None], axis=0)


def for_surrogate(parts: list[Model], shares: np.ndarray, reference: np.ndarray) -> Criterion:
    """One output's gain is in its own units, and that of several is a share of their variance."""
    terms = [programs.run(variance_drop, chain_of(part), reference) for part in parts]
    if len(parts) == 1:
        return Criterion(terms, np.zeros(1), 2 * np.log(_NEGLIGIBLE * _spread(parts[0])))
    spreads = np.array([*map(_spread, parts)])
    return Criterion(terms, np.log(shares) - 2 * np.log(spreads), 2 * np.log(_NEGLIGIBLE))


def for_optimum(model: Model, sign: float, region: Region) -> Criterion:
    """To beat is the best of the top level's inputs, once moved into the region."""
    layers, seen = chain_of(model), region.nearest(np.asarray(coded_levels(model)[-1].x))
    (means,) = prediction.in_chunks(prediction.latent_mean, layers, seen)
    best = np.argmin(sign * means)
    term = Improvement(layers, np.array(sign), means[best])
    return Criterion([term], np.zeros(1), np.log(_NEGLIGIBLE * _spread(model)), seen[best])


def _spread(model: Model) -> float:
    return float(np.std(np.asarray(coded_levels(model)[-1].z))) + 1e-100
