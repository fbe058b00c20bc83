"""The one prediction path: points pass up a chain of conditioned levels.

A level holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the level above. With k the prior covariance between the level's n support points
and a point, and f the trend basis there, each draw has

    mean       = rho * mean below + weights . k + trend_coefs . f
    covariance = prior - |whitener k|^2 + |correction (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.

A level that predicts from nearest rows has no support points. `local.py` adds their share to its
mean, and gives the covariance that takes the prior's place. Such a level leaves the points of lower
levels as they are.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented
from jaxmfgp._covariance.term import LevelBelow
from jaxmfgp._data.rows import Bases
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Scalar, Values
from jaxmfgp._posterior import local
from jaxmfgp._posterior.local import Errors, LocalRows


class Evaluation(NamedTuple):
    """One level at m points: all that is needed to give any covariance with those points."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]  # 0 for points of a lower level, which this level only conditions
    rho: Float[Array, "s m"]  # of the error below; nearest rows take some of it away
    deviation: Float[Array, "s m"]  # each draw's mean less the mixture's
    cross: Float[Array, "s n m"]  # k
    basis: Float[Array, "s p m"]  # f
    mean: Float[Array, " m"] | None = None  # the mixture's, for a nonlinear link above it
    variance: Float[Array, " m"] | None = None
    errors: Errors | None = None  # of a level that predicts from nearest rows


class LevelPosterior(NamedTuple):
    """A level, conditioned on its data. Pickles hold these fields by position."""

    covariance: Covariance
    bases: Bases
    draws: Values  # with a leading axis of s
    support: Float[Array, "n d"]  # the level's inputs, or its inducing points
    support_rho: Float[Array, "s n"]
    weights: Float[Array, "s n"]
    whitener: Float[Array, "s n n"]
    correction: Float[Array, "s r n+p"]  # its last p rows are the trend's share
    support_below: tuple[Evaluation, ...] = ()  # the levels below at the support, `solved`
    output: OutputTransform | None = None  # the level models the outputs after it
    known_noise: Scalar | float = 0.0  # of a new observation, in the user's units
    inputs: Float[Array, " d"] | None = None  # 0 for those that the level lacks
    output_below: OutputTransform | None = None  # undone before rho scales the level below
    local_rows: LocalRows | None = None

    @property
    def only_draw(self) -> Values:
        """The parameters of a level that does not average. Unlike `first_draw`, it traces."""
        return {name: values[0] for name, values in self.draws.items()}


Chain: TypeAlias = Sequence[LevelPosterior]  # cheapest first


class Marginals(NamedTuple):
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    evaluations: tuple[Evaluation, ...]  # one for each level so far
    draw_variances: Float[Array, "s m"]


def predict(
    levels: Chain, x: Float[Array, "m d"], level_of: Int[Array, " m"] | None = None
) -> Marginals:
    """Pass points up the chain. `level_of` gives each point's level; the default is the top.

    Under `jit` the variance, which holds all the work quadratic in n, is dropped if unused.
    """
    marginals = Marginals(jnp.zeros(len(x)), jnp.zeros(len(x)), (), jnp.zeros((1, len(x))))
    for index, level in enumerate(levels):
        belongs = jnp.ones(len(x)) if level_of is None else (level_of >= index).astype(float)
        marginals = _next_marginals(level, levels[:index], marginals, x, belongs)
    return marginals


def _next_marginals(
    level: LevelPosterior, lower: Chain, below: Marginals, x: Points, belongs: Array
) -> Marginals:
    bases, draws = level.bases, level.draws
    x = x if level.inputs is None else x * level.inputs[None]
    rho = jnp.where(belongs[None] > 0, draws["scaling_coefs"] @ bases.scaling(x).T, 1.0)
    basis = bases.trend(x).T * belongs[None]
    pairs = None
    if level.support_below:
        inherited = covariance(lower, level.support_below, below.evaluations)
        at_both = level.support_below[-1], below.evaluations[-1]
        pairs = level_below(level, at_both, (1.0, belongs), inherited)
    if lower:
        mean_below, variance_below, _ = _as_taken(level, below.evaluations[-1], belongs)
        below = below._replace(mean=mean_below, variance=variance_below)
    of_draw = partial(level.covariance.between, a=level.support, b=x, below=pairs)
    cross = jax.vmap(of_draw)(draws) * belongs[None, None]
    if pairs is not None:
        cross += level.support_rho[:, :, None] * pairs.covariance[None] * rho[:, None, :]

    means = rho * below.mean[None] + draws["trend_coefs"] @ basis
    means += jnp.einsum("sn,snm->sm", level.weights, cross)
    prior, errors = jax.vmap(partial(level.covariance.variance, x=x))(draws) * belongs[None], None
    if level.local_rows is not None:
        points = Augmented(x, below.mean, below.variance, rho[0]) if lower else Augmented(x)
        kriged = local.kriged(level.covariance, level.only_draw, level.local_rows, points)
        means += (kriged.residual * belongs)[None]
        basis -= kriged.basis.T * belongs[None]
        rho, errors = jnp.where(belongs > 0, kriged.carried, 1.0)[None], kriged.errors
        prior = ((kriged.variance - kriged.carried**2 * below.variance) * belongs)[None]
    mean = means.mean(0)
    basis = jnp.broadcast_to(basis, (len(rho), *basis.shape))
    evaluation = Evaluation(x, belongs, rho, means - mean[None], cross, basis, errors=errors)

    explained, added = factors(level, evaluation)
    variances = rho**2 * below.variance[None] + prior - (explained**2).sum(1) + (added**2).sum(1)
    variance = jnp.maximum((variances + evaluation.deviation**2).mean(0), 0.0)
    evaluation = evaluation._replace(mean=mean, variance=variance)
    return Marginals(mean, variance, (*below.evaluations, evaluation), jnp.maximum(variances, 0.0))


def factors(
    level: LevelPosterior, at: Evaluation
) -> tuple[Float[Array, "s n m"], Float[Array, "s r m"]]:
    """The square roots of the variance that the level's data explains, and of the correction."""
    n = len(level.support)
    added = level.correction[..., :n] @ at.cross + level.correction[..., n:] @ at.basis
    return level.whitener @ at.cross, added


def solved(levels: Chain, evaluations: Sequence[Evaluation]) -> tuple[Evaluation, ...]:
    """Do once, for these points, the quadratic part of any covariance with them."""

    def solve(level: LevelPosterior, at: Evaluation) -> Evaluation:
        explained, added = factors(level, at)
        cross, basis = jnp.split(level.correction.mT @ added, [len(level.support)], axis=1)
        return at._replace(cross=cross - level.whitener.mT @ explained, basis=basis)

    return tuple(map(solve, levels, evaluations))


def covariance(
    levels: Chain, left: Sequence[Evaluation], right: Sequence[Evaluation]
) -> Float[Array, "a b"]:
    """The posterior covariance between two sets of points, of which `left` is `solved`."""
    result = next_covariance(levels[0], left[0], right[0], None)
    for k, (level, a, b) in enumerate(zip(levels[1:], left[1:], right[1:], strict=True)):
        below = level_below(level, (left[k], right[k]), (a.belongs, b.belongs), result)
        result = next_covariance(level, a, b, below)
    return result


def next_covariance(
    level: LevelPosterior, a: Evaluation, b: Evaluation, below: LevelBelow | None
) -> Float[Array, "a b"]:
    """One step of `covariance`: that of this level, given that of the level below."""
    total = _own_covariance(level, a, b, below) * a.belongs[:, None] * b.belongs[None, :]
    total += a.deviation.T @ b.deviation
    if below is not None:
        total += (a.rho.T @ b.rho) * below.covariance
    total += jnp.einsum("sna,snb->ab", a.cross, b.cross)
    total += jnp.einsum("spa,spb->ab", a.basis, b.basis)
    return total / len(a.rho)


def _own_covariance(
    level: LevelPosterior, a: Evaluation, b: Evaluation, below: LevelBelow | None
) -> Float[Array, "a b"]:
    """That of the level's own process before its support explains any, summed over the draws."""
    if a.errors is not None and b.errors is not None:
        return local.error_covariance(level.covariance, level.only_draw, a.errors, b.errors)
    zero = jnp.zeros_like(a.x @ b.x.T)  # under `shard_map` it varies as the points do
    of_draw = partial(level.covariance.between, a=a.x, b=b.x, below=below)
    # A scan holds one matrix at a time, whatever the number of draws.
    return jax.lax.scan(lambda sum, draw: (sum + of_draw(draw), None), zero, level.draws)[0]


def level_below(
    level: LevelPosterior, at: Sequence[Evaluation], belongs: Sequence[Any], between: Array
) -> LevelBelow:
    """The level below at two sets of points, whose covariance is `between`, as `level` takes it."""
    means, variances, slopes = zip(*map(partial(_as_taken, level), at, belongs), strict=True)
    if level.output_below is not None:
        between = slopes[0][:, None] * between * slopes[1][None]
    return LevelBelow(means, variances, between)


def _as_taken(level: LevelPosterior, below: Evaluation, belongs: Any) -> tuple[Any, Any, Any]:
    """The mean and the variance of the level below in the units of `level`, and the units' slope.

    If `level` undoes the output transform below, that is linearised about the mean. Points that do
    not belong to `level` stay in their own level's units.
    """
    if (output := level.output_below) is None:
        return below.mean, below.variance, 1.0
    latent = jnp.asarray(below.mean)
    slope = jnp.where(belongs > 0, output.inverse_slope(latent), 1.0)
    mean = jnp.where(belongs > 0, output.inverse(latent), latent)
    return mean, slope**2 * jnp.asarray(below.variance), slope
