"""The one prediction path: points pass up a chain of conditioned levels.

A level holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the level above. With k the prior covariance between the level's n support points
and a point, and f the trend basis there, each draw has

    mean       = rho * mean below + weights . k + trend_coefs . f
    covariance = prior - |whitener k|^2 + |correction (k, f)|^2

The last term gives back what an unknown trend, or an inducing-point summary, leaves uncertain.

Above unordered sources, "rho * mean below" is a sum over them, with a rho for each. Their
posteriors are independent, so the covariances that they hand up are summed too.

A level that predicts from nearest rows has no support points. `local.py` adds their share to its
mean, and gives the covariance that takes the prior's place. Such a level leaves the points of lower
levels as they are.

With one draw and a known trend, these are the co-kriging equations that follow the paper's equation
(3.2). Points are counted by `shape[0]`, never by `len`, so that `jax.export` can leave their number
symbolic.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented
from jaxmfgp._covariance.term import LevelBelow, only
from jaxmfgp._data.rows import Bases, rho_by_parent
from jaxmfgp._math.derivatives import Derivatives, followed_by, observed
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Scalar, Values
from jaxmfgp._posterior import local
from jaxmfgp._posterior.local import Errors, LocalRows

T = TypeVar("T")


class Evaluation(NamedTuple):
    """One level at m points: all that is needed to give any covariance with those points."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]  # 0 for points of a lower level, which this level only conditions
    rho: tuple[Float[Array, "s m"], ...]  # of each parent's error; nearest rows take some away
    deviation: Float[Array, "s m"]  # each draw's mean less the mixture's
    cross: Float[Array, "s n m"]  # k
    basis: Float[Array, "s p m"]  # f
    mean: Float[Array, " m"] | None = None  # the mixture's, for a nonlinear link above it
    variance: Float[Array, " m"] | None = None
    errors: Errors | None = None  # of a level that predicts from nearest rows


class LevelPosterior(NamedTuple):
    """A level, conditioned on its data. Pickles hold these fields by position.

    Its parents are the levels just before it in the chain, one for each of `outputs_below`.
    """

    covariance: Covariance
    bases: Bases
    draws: Values  # with a leading axis of s
    support: Float[Array, "n d"]  # the level's inputs, or its inducing points
    support_rho: tuple[Float[Array, "s n"], ...]  # for each parent
    weights: Float[Array, "s n"]
    whitener: Float[Array, "s n n"]
    correction: Float[Array, "s r n+p"]  # its last p rows are the trend's share
    support_below: tuple[Evaluation, ...] = ()  # the levels below at the support, `solved`
    output: OutputTransform | None = None  # the level models the outputs after it
    known_noise: Scalar | float = 0.0  # of a new observation, in the user's units
    inputs: Float[Array, " d"] | None = None  # 0 for those that the level lacks
    outputs_below: tuple[OutputTransform | None, ...] = ()  # undone before rho scales each parent
    local_rows: LocalRows | None = None
    derivatives: Derivatives | None = None  # that the level observes; n then counts them too
    derivatives_below: Derivatives | None = None  # of `support_below`, at their points

    @property
    def only_draw(self) -> Values:
        """The parameters of a level that does not average. Unlike `first_draw`, it traces."""
        return {name: values[0] for name, values in self.draws.items()}

    @property
    def n_conditioned(self) -> int:
        """n: its support points and any derivatives, with their padding."""
        return self.weights.shape[1]

    def parents_in(self, by_level: Sequence[T]) -> Sequence[T]:
        """Of one item for each level before it in the chain, those of its parents."""
        return by_level[len(by_level) - len(self.outputs_below) :]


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
    evaluations: tuple[Evaluation, ...] = ()
    for index, level in enumerate(levels):
        own_level = jnp.full(x.shape[0], index) if level_of is None else level_of
        marginals = _next_marginals(level, levels[:index], evaluations, x, own_level)
        evaluations = marginals.evaluations
    return marginals


def _next_marginals(
    level: LevelPosterior, lower: Chain, earlier: tuple[Evaluation, ...], x: Points, level_of: Array
) -> Marginals:
    bases, draws, belongs = level.bases, level.draws, (level_of >= len(lower)).astype(float)
    x = x if level.inputs is None else x * level.inputs[None]
    rhos, basis = _rhos(level, len(lower), x, level_of), bases.trend(x).T * belongs[None]
    parents = zip(level.outputs_below, level.parents_in(earlier), strict=True)
    below = [as_taken(output, at, belongs) for output, at in parents]
    cross = _cross_covariance(level, lower, earlier, x, belongs, rhos)

    means = draws["trend_coefs"] @ basis + jnp.einsum("sn,snm->sm", level.weights, cross)
    means += sum(rho * parent.mean[None] for rho, parent in zip(rhos, below, strict=True))
    prior, errors = jax.vmap(partial(level.covariance.variance, x=x))(draws) * belongs[None], None
    if level.local_rows is not None:  # it then has one parent at most
        points = Augmented(x, *below[0][:2], rhos[0][0]) if below else Augmented(x)
        kriged = local.kriged(level.covariance, level.only_draw, level.local_rows, points)
        means += (kriged.residual * belongs)[None]
        basis -= kriged.basis.T * belongs[None]
        rhos = tuple(jnp.where(belongs > 0, kriged.carried, 1.0)[None] for _ in below)
        carried = sum(kriged.carried**2 * parent.variance for parent in below)
        prior, errors = ((kriged.variance - carried) * belongs)[None], kriged.errors
    mean = means.mean(0)
    basis = jnp.broadcast_to(basis, (len(means), *basis.shape))
    evaluation = Evaluation(x, belongs, rhos, means - mean[None], cross, basis, errors=errors)

    explained, added = factors(level, evaluation)
    prior += sum(rho**2 * parent.variance[None] for rho, parent in zip(rhos, below, strict=True))
    variances = prior - (explained**2).sum(1) + (added**2).sum(1)
    variance = jnp.maximum((variances + evaluation.deviation**2).mean(0), 0.0)
    evaluation = evaluation._replace(mean=mean, variance=variance)
    return Marginals(mean, variance, (*earlier, evaluation), jnp.maximum(variances, 0.0))


def _rhos(
    level: LevelPosterior, index: int, x: Points, level_of: Array
) -> tuple[Float[Array, "s m"], ...]:
    """Rho for each parent. A point of a lower level takes all of the parent that it comes by."""
    parents = level.parents_in(range(index))
    own = rho_by_parent(level.bases.scaling(x), level.draws["scaling_coefs"], len(parents))
    comes_by = jnp.maximum(level_of, index - len(parents))[None]
    return tuple(
        jnp.where(level_of[None] >= index, rho, (comes_by == parent).astype(float))
        for parent, rho in zip(parents, own, strict=True)
    )


def _cross_covariance(
    level: LevelPosterior,
    lower: Chain,
    earlier: Sequence[Evaluation],
    x: Points,
    belongs: Array,
    rhos: Sequence[Array],
) -> Float[Array, "s n m"]:
    """k: the prior covariance of each of the level's observations with each point."""

    def parents(support: Sequence[Evaluation]) -> list[LevelBelow]:
        between = covariances(lower, support, earlier)
        return parents_at(level, (support, earlier), (1.0, belongs), between)

    pairs = parents(level.support_below) if level.support_below else []

    def of_draw(params: Values) -> Array:
        between = partial(level.covariance.between, params, b=x, below=only(pairs))
        return observed(between, level.support, level.derivatives)

    cross = jax.vmap(of_draw)(level.draws) * belongs[None, None]
    inherited = [pair.covariance for pair in pairs]
    if level.derivatives_below is not None:
        of_derivatives = level.derivatives_below.through(parents).tangents
        inherited = [*map(followed_by, inherited, (pair.covariance for pair in of_derivatives))]
    for support_rho, matrix, rho in zip(level.support_rho, inherited, rhos, strict=False):
        cross += support_rho[:, :, None] * matrix[None] * rho[:, None, :]
    return cross


def factors(
    level: LevelPosterior, at: Evaluation
) -> tuple[Float[Array, "s n m"], Float[Array, "s r m"]]:
    """The square roots of the variance that the level's data explains, and of the correction."""
    n = at.cross.shape[1]
    added = level.correction[..., :n] @ at.cross + level.correction[..., n:] @ at.basis
    return level.whitener @ at.cross, added


def solved(levels: Chain, evaluations: Sequence[Evaluation]) -> tuple[Evaluation, ...]:
    """Do once, for these points, the quadratic part of any covariance with them."""

    def solve(level: LevelPosterior, at: Evaluation) -> Evaluation:
        explained, added = factors(level, at)
        cross, basis = jnp.split(level.correction.mT @ added, [at.cross.shape[1]], axis=1)
        return at._replace(cross=cross - level.whitener.mT @ explained, basis=basis)

    return tuple(map(solve, levels, evaluations))


def covariance(
    levels: Chain, left: Sequence[Evaluation], right: Sequence[Evaluation]
) -> Float[Array, "a b"]:
    """The posterior covariance between two sets of points, of which `left` is `solved`."""
    return covariances(levels, left, right)[-1]


def covariances(
    levels: Chain, left: Sequence[Evaluation], right: Sequence[Evaluation]
) -> list[Float[Array, "a b"]]:
    """Like `covariance`, but for every level in turn."""
    results: list[Array] = []
    for k, (level, a, b) in enumerate(zip(levels, left, right, strict=True)):
        below = parents_at(level, (left[:k], right[:k]), (a.belongs, b.belongs), results)
        results.append(next_covariance(level, a, b, below))
    return results


def next_covariance(
    level: LevelPosterior, a: Evaluation, b: Evaluation, below: Sequence[LevelBelow]
) -> Float[Array, "a b"]:
    """One step of `covariance`: that of this level, given those of its parents."""
    total = _own_covariance(level, a, b, only(below)) * a.belongs[:, None] * b.belongs[None, :]
    total += a.deviation.T @ b.deviation
    for rho_a, rho_b, parent in zip(a.rho, b.rho, below, strict=True):
        total += (rho_a.T @ rho_b) * parent.covariance
    total += jnp.einsum("sna,snb->ab", a.cross, b.cross)
    total += jnp.einsum("spa,spb->ab", a.basis, b.basis)
    return total / len(a.deviation)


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


def parents_at(
    level: LevelPosterior,
    at: Sequence[Sequence[Evaluation]],
    belongs: Sequence[Any],
    between: Sequence[Array],
) -> list[LevelBelow]:
    """Each parent at two sets of points, as `level` takes it.

    `at` holds the two sets' evaluations, and `between` their covariance, at every earlier level.
    """
    of_parents = map(level.parents_in, (*at, between))
    return [
        level_below(output, (left, right), belongs, matrix)
        for output, left, right, matrix in zip(level.outputs_below, *of_parents, strict=True)
    ]


def level_below(
    output: OutputTransform | None, at: Sequence[Evaluation], undone: Sequence[Any], between: Array
) -> LevelBelow:
    """A level at two sets of points, whose covariance is `between`, with `output` undone."""
    means, variances, slopes = zip(*map(partial(as_taken, output), at, undone), strict=True)
    if output is not None:
        between = slopes[0][:, None] * between * slopes[1][None]
    return LevelBelow(means, variances, between)


class Taken(NamedTuple):
    """A parent's moments in the units of the level above, and the slope of those by its own."""

    mean: Any
    variance: Any
    slope: Any


def as_taken(output: OutputTransform | None, parent: Evaluation, undone: Any) -> Taken:
    """The transform is undone to first order about the mean, at the points where `undone` is 1.

    The others, which do not belong to the level above, stay in their own level's units.
    """
    if output is None:
        return Taken(parent.mean, parent.variance, 1.0)
    latent = jnp.asarray(parent.mean)
    slope = jnp.where(undone > 0, output.inverse_slope(latent), 1.0)
    mean = jnp.where(undone > 0, output.inverse(latent), latent)
    return Taken(mean, slope**2 * jnp.asarray(parent.variance), slope)
