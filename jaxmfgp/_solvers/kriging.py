"""The posterior of a level that is conditioned on one set of n points, its support.

The support is the level's rows, with any derivatives, or else inducing points. With k the prior
covariance between the support and a point, and f the trend basis there, each draw has

    mean       = prior mean + weights . k
    covariance = prior - |whitener k|^2 + |correction (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.term import LevelBelow, only
from jaxmfgp._data.level_data import LevelData, rho_by_parent
from jaxmfgp._math.derivatives import Derivatives, followed_by, observed
from jaxmfgp._math.types import Array, Points, Values
from jaxmfgp._posterior import cokriging, pathwise
from jaxmfgp._posterior.cokriging import (
    Chain,
    Conditioned,
    Correction,
    Evaluation,
    LevelPosterior,
    Query,
    Workload,
)
from jaxmfgp._posterior.pathwise import Paths, Samples
from jaxmfgp._runtime import programs


class Cross(NamedTuple):
    """What an evaluation holds of m points."""

    covariance: Float[Array, "s n m"]  # k
    basis: Float[Array, "s p m"]  # f


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Kriging(Conditioned):
    """n counts derivatives and padding too."""

    support: Points
    weights: Float[Array, "s n"]
    whitener: Float[Array, "s n n"]
    correction: Float[Array, "s r n+p"]  # its last p rows are the trend's share
    noise: Any  # the variance of each observation's, (s, n)
    support_rho: tuple[Float[Array, "s n"], ...] = ()  # for each parent
    support_below: tuple[Evaluation, ...] = ()  # the levels below at the support, `solved`
    derivatives: Derivatives | None = None  # that the level observes
    derivatives_below: Derivatives | None = None  # of `support_below`, at their points

    @property
    def workload(self) -> Workload:
        return Workload(self.weights.shape[1], self.weights.size)

    def at(self, level: LevelPosterior, query: Query) -> Correction:
        basis = jnp.broadcast_to(query.basis, (level.n_draws, *query.basis.shape))
        cross = Cross(self._cross_covariance(level, query), basis)
        prior = jax.vmap(partial(level.covariance.variance, x=query.x))(level.draws)
        explained, added = self.factors(cross)
        variance = prior * query.belongs[None] - (explained**2).sum(1) + (added**2).sum(1)
        mean = jnp.einsum("sn,snm->sm", self.weights, cross.covariance)
        return Correction(mean, variance, query.rho, cross)

    def factors(self, cross: Cross) -> tuple[Float[Array, "s n m"], Float[Array, "s r m"]]:
        """The square roots of the variance that the data explains, and of the correction."""
        (k, f), n = cross, self.weights.shape[1]
        return self.whitener @ k, self.correction[..., :n] @ k + self.correction[..., n:] @ f

    def solved(self, own: Cross) -> Cross:
        explained, added = self.factors(own)
        k, f = jnp.split(self.correction.mT @ added, [self.weights.shape[1]], axis=1)
        return Cross(k - self.whitener.mT @ explained, f)

    def covariance(
        self, level: LevelPosterior, a: Evaluation, b: Evaluation, below: LevelBelow | None
    ) -> Float[Array, "a b"]:
        zero = jnp.zeros_like(a.x @ b.x.T)  # under `shard_map` it varies as the points do
        of_draw = partial(level.covariance.between, a=a.x, b=b.x, below=below)
        # A scan holds one matrix at a time, whatever the number of draws.
        prior = jax.lax.scan(lambda sum, draw: (sum + of_draw(draw), None), zero, level.draws)[0]
        products = map(partial(jnp.einsum, "sna,snb->ab"), a.own, b.own)
        return sum(products, prior * a.belongs[:, None] * b.belongs[None, :])

    def with_known_trend(self, n_coefs: int) -> "Kriging":
        correction = np.array(self.correction)
        correction[:, correction.shape[1] - n_coefs :] = 0.0
        return replace(self, correction=correction)

    def of_draw(self, draw: Array) -> "Kriging":
        return replace(
            self, whitener=self.whitener[draw][None], correction=self.correction[draw][None]
        )

    def residuals(self) -> np.ndarray:
        """At an observation, the mean is that observation less its noise times its weight."""
        return (np.asarray(self.noise) * np.asarray(self.weights)).mean(0)

    def path_weights(
        self, levels: Chain, paths: Sequence[Paths], data: LevelData, rng: np.random.Generator
    ) -> Cross:
        shape, deviations = paths[-1].partners.shape, np.sqrt(np.asarray(self.noise))
        errors = rng.normal(size=(*shape, self.weights.shape[1]))
        errors *= deviations[paths[-1].draws, None]
        normals = rng.normal(size=(*shape, self.correction.shape[1]))
        return programs.run(_path_weights, self, levels, paths, errors, normals)

    def path_deviations(
        self, level: LevelPosterior, paths: Paths, at: Evaluation, lower: Sequence[Samples]
    ) -> Float[Array, "g r m"]:
        products = (w @ own[paths.draws] for w, own in zip(paths.weights, at.own, strict=True))
        return sum(products, pathwise.from_prior(level, paths, at.x, at.rho, lower))

    def _cross_covariance(self, level: LevelPosterior, query: Query) -> Float[Array, "s n m"]:
        """k: the prior covariance of each of the level's observations with each point."""

        def parents(support: Sequence[Evaluation]) -> list[LevelBelow]:
            between = cokriging.covariances(query.lower, support, query.earlier)
            return cokriging.parents_at(
                level, (support, query.earlier), (1.0, query.belongs), between
            )

        pairs = parents(self.support_below) if self.support_below else []

        def of_draw(params: Values) -> Array:
            between = partial(level.covariance.between, params, b=query.x, below=only(pairs))
            return observed(between, self.support, self.derivatives)

        cross = jax.vmap(of_draw)(level.draws) * query.belongs[None, None]
        inherited = [pair.covariance for pair in pairs]
        if self.derivatives_below is not None:
            of_derivatives = self.derivatives_below.through(parents).tangents
            inherited = [*map(followed_by, inherited, (pair.covariance for pair in of_derivatives))]
        for support_rho, matrix, rho in zip(self.support_rho, inherited, query.rho, strict=False):
            cross += support_rho[:, :, None] * matrix[None] * rho[:, None, :]
        return cross


def _path_weights(
    kriging: Kriging,
    levels: Chain,
    paths: Sequence[Paths],
    errors: Float[Array, "g r n"],
    normals: Float[Array, "g r corrections"],
) -> Cross:
    """The top level's samples' weights on k and f, given samples of its observations' noise."""
    top = levels[-1]

    def prior(x: Points) -> Array:
        rhos = rho_by_parent(
            top.bases.scaling(x), top.draws["scaling_coefs"], len(top.outputs_below)
        )
        lower = pathwise.latent_samples(levels[:-1], paths[:-1], x)
        return pathwise.from_prior(top, paths[-1], x, rhos, lower)

    def of_group(group: tuple[Array, Array, Array]) -> Cross:
        draw, shown, normals = group
        whitener = kriging.whitener[draw]
        cross, basis = jnp.split(normals @ kriging.correction[draw], [len(whitener)], 1)
        return Cross(cross - shown @ whitener.T @ whitener, basis)

    shown = errors + observed(prior, kriging.support, kriging.derivatives, axis=2)
    return jax.lax.map(of_group, (paths[-1].draws, shown, normals))
