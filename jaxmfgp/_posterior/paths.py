"""Whole functions from the chain's posterior, by Matheron's rule.

A sample of a level is its draw's mean, plus a sample of its prior, less the kriging of what that
prior sample would have shown at the support. So it needs only what `chain.predict` evaluates.

The samples come in g groups of r. A group shares one parameter draw and its random features, which
is what makes many samples cheap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented, ErrorFeatures
from jaxmfgp._data.rows import rho_by_parent
from jaxmfgp._math.derivatives import observed
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Values, Vector
from jaxmfgp._posterior import chain, predictive
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._posterior.local import Errors


class Paths(NamedTuple):
    """One level's samples. Sample i is number i // g of group i % g."""

    covariance: Covariance  # the level's, without what is off in every draw
    draws: Int[Array, " g"]
    partners: Int[Array, "g r"]  # the sample of each parent that each is built on
    features: tuple[Any, ...]  # of each term, with a leading axis of g
    cross_weights: Float[Array, "g r n"]
    basis_weights: Float[Array, "g r p"]
    # Only a level that predicts from the nearest rows has these two.
    noise_key: Int[Array, " 2"] | None = None  # for the rows' noise
    inherited: ErrorFeatures | None = None  # with a leading axis of g


class _Samples(NamedTuple):
    mean: Vector
    deviations: Float[Array, "samples m"]


def values(levels: Chain, paths: Sequence[Paths], x: Points) -> Float[Array, "samples m"]:
    """The top level's samples at `x`, in the user's units."""
    mean, deviations = _latent(levels, paths, x)[-1]
    latent, output = mean[None] + deviations, levels[-1].output
    if output is None:
        return latent
    return output.expected(latent, predictive.noise_variances(levels[-1], x).mean(0)[None])


def conditioned(
    levels: Chain,
    paths: Sequence[Paths],
    errors: Float[Array, "g r n"],
    normals: Float[Array, "g r corrections"],
) -> tuple[Array, Array]:
    """The weights of the top level's paths, given samples of its rows' noise."""
    top, shown = levels[-1], errors

    def prior(x: Points) -> Array:
        count = len(top.outputs_below)
        rhos = rho_by_parent(top.bases.scaling(x), top.draws["scaling_coefs"], count)
        return _prior(top, paths[-1], x, rhos, _latent(levels[:-1], paths[:-1], x))

    if len(top.support):
        shown += observed(prior, top.support, top.derivatives, axis=2)

    def of_group(group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        draw, shown, normals = group
        whitener = jnp.asarray(top.whitener)[draw]
        cross, basis = jnp.split(normals @ jnp.asarray(top.correction)[draw], [len(whitener)], 1)
        return cross - shown @ whitener.T @ whitener, basis

    return jax.lax.map(of_group, (paths[-1].draws, shown, normals))


def _latent(levels: Chain, all_paths: Sequence[Paths], x: Points) -> list[_Samples]:
    """Every level's samples."""
    samples: list[_Samples] = []
    evaluations = chain.predict(levels, x).evaluations if levels else ()
    for level, paths, at in zip(levels, all_paths, evaluations, strict=True):
        if at.errors is None:
            deviations = _prior(level, paths, at.x, at.rho, samples)
        else:
            carried = _inherited(paths, at.rho, _as_taken(level, samples))
            deviations = carried + _local_errors(level, paths, at.errors)
        deviations += paths.cross_weights @ at.cross[paths.draws]
        deviations += paths.basis_weights @ at.basis[paths.draws] + at.deviation[paths.draws, None]
        samples.append(
            _Samples(jnp.asarray(at.mean), deviations.swapaxes(0, 1).reshape(-1, x.shape[0]))
        )
    return samples


def _local_errors(level: LevelPosterior, paths: Paths, errors: Errors) -> Float[Array, "g r m"]:
    """Samples of the errors of a level that predicts from nearest rows; see `local.py`."""
    key = jax.random.wrap_key_data(jnp.asarray(paths.noise_key), impl="threefry2x32")

    def noise_at(row: Array) -> Array:  # from the row's number, so that it never changes
        return jax.random.normal(jax.random.fold_in(key, row), paths.partners.shape)

    def of_one_term(sum: Array, term: tuple) -> tuple[Array, None]:
        points, weights, rows, noise_weights = term
        process = _with_inherited(level, paths, points)
        noise = jax.vmap(noise_at, out_axes=2)(rows)
        return sum + process * weights[None, None] + noise * noise_weights[None, None], None

    # The point itself comes first, and has no noise.
    of_rows = (jnp.pad(part, ((0, 0), (1, 0))) for part in (errors.rows, errors.noise_weights))
    terms = jax.tree.map(
        lambda part: part.swapaxes(0, 1), (errors.points, errors.weights, *of_rows)
    )
    zero: Array = jnp.zeros((*paths.partners.shape, errors.rows.shape[0]))
    return jax.lax.scan(of_one_term, zero, terms)[0]


def _with_inherited(
    level: LevelPosterior, paths: Paths, points: Augmented
) -> Float[Array, "g r m"]:
    """Samples of the process whose covariance is `Covariance.with_inherited`."""
    if (inherited := level.covariance.inherited) is None:
        return _own(level, paths, points.x, jnp.zeros((len(paths.draws), points.x.shape[0])))
    places = level.covariance.scaled(level.only_draw, points.x)
    errors = jax.lax.map(lambda f: inherited.samples(f, places, points.variance), paths.inherited)
    own = _own(level, paths, points.x, points.mean[None] + errors[:, 0])
    return points.rho[None, None] * errors + own


def _prior(
    level: LevelPosterior, paths: Paths, x: Points, rhos: Sequence[Array], lower: Sequence[_Samples]
) -> Float[Array, "g r m"]:
    parents = _as_taken(level, lower)
    below: Array = jnp.zeros((len(paths.draws), x.shape[0]))
    if len(parents) == 1:
        below = parents[0].mean[None] + parents[0].deviations[paths.partners[:, 0]]
    return _inherited(paths, rhos, parents) + _own(level, paths, x, below)


def _inherited(paths: Paths, rhos: Sequence[Array], parents: Sequence[_Samples]) -> Any:
    """Rho times each parent's deviations, summed: (g, r, m), or 0 without parents."""
    return sum(
        jnp.asarray(rho)[paths.draws, None] * parent.deviations[paths.partners]
        for rho, parent in zip(rhos, parents, strict=True)
    )


def _as_taken(level: LevelPosterior, lower: Sequence[_Samples]) -> list[_Samples]:
    """Samples of each parent, with its output transform undone if `level` undoes it."""

    def undone(output: OutputTransform | None, parent: _Samples) -> _Samples:
        if output is None:
            return parent
        slopes = output.inverse_slope(parent.mean)
        return _Samples(output.inverse(parent.mean), parent.deviations * slopes[None])

    return [*map(undone, level.outputs_below, level.parents_in(lower))]


def _own(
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
