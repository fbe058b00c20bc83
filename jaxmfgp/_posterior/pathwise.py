"""Whole functions from the chain's posterior, by Matheron's rule.

A sample of a level is its draw's mean, plus a sample of its prior, less the kriging of what that
prior sample would have shown at the rows. So it needs only what `cokriging.predict` evaluates.

The samples come in g groups of r. A group shares one parameter draw and its random features, which
is what makes many samples cheap.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitWarning
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Values, Vector
from jaxmfgp._posterior import cokriging, predictive
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior
from jaxmfgp._runtime.machine import check_memory

_FEW_GROUPS, _MANY_GROUPS = 8, 64
_FEATURES, _FEATURES_OF_FEW_GROUPS = 256, 768
_MUCH_MISSED = 0.02


class Paths(NamedTuple):
    """One level's samples. Sample i is number i // g of group i % g."""

    covariance: Covariance  # the level's, without what is off in every draw
    draws: Int[Array, " g"]
    partners: Int[Array, "g r"]  # the sample of each parent that each is built on
    features: tuple[Any, ...]  # of each term, with a leading axis of g
    weights: Any = None  # from the level's `Conditioned.path_weights`


class Samples(NamedTuple):
    """One level's samples at m points, in transformed units."""

    mean: Vector
    deviations: Float[Array, "samples m"]


def values(levels: Chain, paths: Sequence[Paths], x: Points) -> Float[Array, "samples m"]:
    """The top level's samples at `x`, in the user's units."""
    mean, deviations = latent_samples(levels, paths, x)[-1]
    latent, output = mean[None] + deviations, levels[-1].output
    if output is None:
        return latent
    return output.expected(latent, predictive.noise_variances(levels[-1], x).mean(0)[None])


def latent_samples(levels: Chain, all_paths: Sequence[Paths], x: Points) -> list[Samples]:
    """Every level's samples."""
    samples: list[Samples] = []
    evaluations = cokriging.predict(levels, x).evaluations if levels else ()
    for level, paths, at in zip(levels, all_paths, evaluations, strict=True):
        deviations = level.conditioned.path_deviations(level, paths, at, samples)
        deviations += at.deviation[paths.draws, None]
        samples.append(Samples(at.mean, deviations.swapaxes(0, 1).reshape(-1, x.shape[0])))
    return samples


def from_prior(
    level: LevelPosterior, paths: Paths, x: Points, rhos: Sequence[Array], lower: Sequence[Samples]
) -> Float[Array, "g r m"]:
    """Samples of the level's deviation from its mean, before its own data."""
    parents = as_parents(level, lower)
    below: Array = jnp.zeros((len(paths.draws), x.shape[0]))
    if len(parents) == 1:
        below = parents[0].mean[None] + parents[0].deviations[paths.partners[:, 0]]
    return carried_up(paths, rhos, parents) + own_process(level, paths, x, below)


def carried_up(paths: Paths, rhos: Sequence[Array], parents: Sequence[Samples]) -> Any:
    """Rho times each parent's deviations, summed: (g, r, m), or 0 without parents."""
    return sum(
        jnp.asarray(rho)[paths.draws, None] * parent.deviations[paths.partners]
        for rho, parent in zip(rhos, parents, strict=True)
    )


def as_parents(level: LevelPosterior, lower: Sequence[Samples]) -> list[Samples]:
    """Samples of each parent, with its output transform undone if `level` undoes it."""

    def undone(output: OutputTransform | None, parent: Samples) -> Samples:
        if output is None:
            return parent
        slopes = output.inverse_slope(parent.mean)
        return Samples(output.inverse(parent.mean), parent.deviations * slopes[None])

    return [*map(undone, level.outputs_below, level.parents_in(lower))]


def own_process(
    level: LevelPosterior, paths: Paths, x: Points, below: Float[Array, "g m"]
) -> Float[Array, "g r m"]:
    """Samples of the level's own process. Each group sees one sample of the level below."""

    def of_group(group: tuple[Values, tuple[Any, ...], Vector]) -> Array:
        params, features, sample_below = group
        first, *others = (
            term.samples(params, of_term, x, sample_below, paths.partners.shape[1])
            for term, of_term in zip(paths.covariance.terms, features, strict=True)
        )
        return sum(others, first)

    draws = jax.tree.map(lambda leaf: jnp.asarray(leaf)[paths.draws], level.draws)
    # One group at a time, so that its features stay in the processor's cache.
    return jax.lax.map(of_group, (draws, paths.features, below))


def draw(
    levels: Sequence[LevelData], chain: Chain, count: int, rng: np.random.Generator
) -> tuple[Paths, ...]:
    """All that is random in `count` samples of each level, rounded up to fill its groups."""
    drawn: list[Paths] = []
    for index, (level, posterior) in enumerate(zip(levels, chain, strict=False)):
        entries = count * (posterior.conditioned.workload.rows + _FEATURES)
        check_memory("The samples", int(np.sqrt(entries)), 8, "ask for fewer")
        prior = _prior_paths(posterior, level, count, rng)
        so_far = chain[: index + 1], (*drawn, prior)
        weights = posterior.conditioned.path_weights(*so_far, level, rng)
        drawn.append(prior._replace(weights=weights))
    return tuple(drawn)


def _prior_paths(
    posterior: LevelPosterior, level: LevelData, count: int, rng: np.random.Generator
) -> Paths:
    """Samples of the level's own process before any data, with a group for each draw.

    A term that depends on the level below needs many groups, since each sees one sample of it.
    """
    all_draws: Values = {name: np.asarray(values) for name, values in posterior.draws.items()}
    covariance, n_draws = posterior.covariance.in_use(all_draws), posterior.n_draws
    needs_many = any(term.depends_on_below for term in covariance.terms)
    n_groups = max(n_draws, _MANY_GROUPS if needs_many else _FEW_GROUPS)
    draws = np.resize(rng.permutation(n_draws), min(count, n_groups))
    per_group = -(-count // len(draws))
    partners = np.resize(rng.permutation(count if level.parents else 1), (per_group, len(draws))).T
    shape = per_group, _FEATURES if n_groups > _FEW_GROUPS else _FEATURES_OF_FEW_GROUPS
    groups = []
    for i in draws.tolist():
        params = {name: values[i] for name, values in all_draws.items()}
        groups.append(tuple(t.draw_features(params, level, shape, rng) for t in covariance.terms))
    features = by_group(groups)
    missed = max(t.missed_share(of_t) for t, of_t in zip(covariance.terms, features, strict=True))
    if missed > _MUCH_MISSED:
        warnings.warn(
            f"Function samples miss about {missed:.0%} of the variance of level {level.index}'s "
            "own kernel, so they spread too little. Use a built-in kernel, or Model.sample.",
            FitWarning,
            stacklevel=6,
        )
    return Paths(covariance, draws, partners, features)


def by_group(groups: Sequence[Any]) -> Any:
    """One pytree, with a leading axis for these groups."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *groups)
