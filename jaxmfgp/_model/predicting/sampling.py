"""Joint samples at given points, from the same distribution that the intervals come from."""

from typing import Any

import jax
import numpy as np
from scipy.linalg.lapack import dpstrf

from jaxmfgp._covariance.term import LevelBelow
from jaxmfgp._math.types import Array, Points, Square
from jaxmfgp._model.predicting import prediction
from jaxmfgp._posterior import chain, predictive
from jaxmfgp._posterior.chain import Chain, Evaluation, LevelPosterior
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded


def samples(
    levels: Chain,
    x: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    noisy: bool,
    is_mixture: bool,
) -> np.ndarray:
    """(count, rows), in the user's units.

    With `is_mixture`, each sample comes from one of the top level's parameter draws. Otherwise all
    come from one Gaussian with the mixture's moments.
    """
    top, (distinct, copies) = levels[-1], np.unique(x, axis=0, return_inverse=True)
    added = float(predictive.added_noise(top))
    plain = predictive.untransformed(levels, float(top.known_noise) - added)
    draw = _from_mixture if is_mixture and len(top.weights) > 1 and len(x) else _from_gaussian
    latent, noise, mean_noise = (a[..., copies.ravel()] for a in draw(plain, distinct, count, rng))
    if not noisy:
        return latent if top.output is None else np.asarray(top.output.expected(latent, mean_noise))
    observed = rng.normal(latent, np.sqrt(noise))
    if top.output is None:
        return observed
    return rng.normal(top.output.inverse(observed), np.sqrt(added))


def _from_gaussian(
    levels: Chain, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The latent samples, the noise variance that goes with each, and its mean over the draws."""
    mean, variance, noise = in_chunks(predictive.moments, levels, x)
    values, vectors = np.linalg.eigh(prediction.covariance(levels, x, variance))
    white = rng.normal(size=(count, len(x))) * np.sqrt(values.clip(0))
    return mean + white @ vectors.T, noise, noise


def _from_mixture(
    levels: Chain, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Like `_from_gaussian`. The work on the levels below is shared by all draws."""
    means, _, noise, _ = (per_row.T for per_row in in_chunks(predictive.mixture, levels, x))
    draws, n = rng.integers(len(means), size=count), len(x)
    shared = programs.run(_shared_by_draws, levels, padded(x, bucket(n), repeat=True))
    latent = means[draws]
    for draw in np.unique(draws):
        covariance = programs.run(_covariance_of_draw, levels[-1], *shared, draw)
        root = _root(np.asarray(covariance)[:n, :n])
        latent[draws == draw] += rng.normal(size=(np.sum(draws == draw), len(root))) @ root
    return latent, noise[draws], noise.mean(0)


def _shared_by_draws(levels: Chain, x: Points) -> tuple[Evaluation, list[LevelBelow]]:
    *lower, top = chain.predict(levels, x).evaluations
    between = chain.covariances(levels[:-1], chain.solved(levels[:-1], lower), lower)
    return top, chain.parents_at(levels[-1], (lower, lower), (1.0, 1.0), between)


def _covariance_of_draw(
    level: LevelPosterior, at: Evaluation, below: list[LevelBelow], draw: Array
) -> Square:
    def only(per_draw: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[draw][None], per_draw)

    level = level._replace(
        draws=only(level.draws), whitener=only(level.whitener), correction=only(level.correction)
    )
    at = Evaluation(at.x, at.belongs, *only((at.rho, 0 * at.deviation, at.cross, at.basis)))
    return chain.next_covariance(level, chain.solved([level], [at])[0], at, below)


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R' R = covariance, which may be singular. A pivoted Cholesky is the fastest way."""
    factor, pivots, rank, _ = dpstrf(covariance)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]
