"""The one prediction path: points pass up a chain of conditioned levels.

A level holds s parameter draws (one, for a plug-in level) and hands the mean and covariance of
their mixture to the level above. With f the trend basis at a point, each draw has

    mean       = rho * mean below + trend_coefs . f + what the level's data adds
    covariance = rho * covariance below * rho + what the level's data leaves

The last terms are the solver's, which provides them through `Conditioned`.

Above unordered sources, the terms with rho are sums over them, with a rho for each. Their
posteriors are independent, so the covariances that they hand up are summed too.

With one draw, a known trend and the exact solver, these are the co-kriging equations that follow
the paper's equation (3.2). Points are counted by `shape[0]`, never by `len`, so that `jax.export`
can leave their number symbolic.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.term import LevelBelow, only
from jaxmfgp._data.level_data import Bases, LevelData, rho_by_parent
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Array, Points, Scalar, Values

if TYPE_CHECKING:
    from jaxmfgp._posterior.pathwise import Paths, Samples

T = TypeVar("T")


class Evaluation(NamedTuple):
    """One level at m points: all that is needed to give any covariance with those points."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]  # 0 for points of a lower level, which this level only conditions
    rho: tuple[Float[Array, "s m"], ...]  # the multiple of each parent's error that is carried up
    deviation: Float[Array, "s m"]  # each draw's mean less the mixture's
    own: Any  # whatever the level's `Conditioned` needs
    mean: Any = None  # the mixture's, (m,)
    variance: Any = None


class Query(NamedTuple):
    """Points at which a level is to be evaluated, with all that is known of them before that."""

    x: Float[Array, "m d"]
    belongs: Float[Array, " m"]
    rho: tuple[Float[Array, "s m"], ...]  # for each parent
    basis: Float[Array, "p m"]  # of the trend
    parents: Sequence["Taken"]
    lower: "Chain"  # the levels before it
    earlier: Sequence[Evaluation]  # of those, at these points


class Correction(NamedTuple):
    """What a level's data does to its prior at m points. `Evaluation` explains the last two."""

    mean: Float[Array, "s m"]  # added to the prior mean
    variance: Float[Array, "s m"]  # apart from what `rho` carries up
    rho: tuple[Float[Array, "s m"], ...]
    own: Any


class Workload(NamedTuple):
    """What it takes to predict from a level, by which points are put in chunks and on threads."""

    rows: int  # of its largest matrix
    entries: int  # that each point holds in memory
    is_serial: bool = False  # whether a compiled program works on one core


class Conditioned:
    """What a solver keeps of its level's data, and its share of every prediction.

    It must be a pytree of arrays. The methods take the `level` that it belongs to. Only
    `path_weights` runs on the host; the others must be traceable.
    """

    @property
    def workload(self) -> Workload:
        raise NotImplementedError

    def at(self, level: "LevelPosterior", query: Query) -> Correction:
        raise NotImplementedError

    def solved(self, own: Any) -> Any:
        """Do once, for some points, the part of any covariance with them that needs no others."""
        return own

    def covariance(
        self, level: "LevelPosterior", a: Evaluation, b: Evaluation, below: LevelBelow | None
    ) -> Float[Array, "a b"]:
        """What goes with `Correction.variance`, summed over the draws. `a` is `solved`."""
        raise NotImplementedError

    def with_known_trend(self, n_coefs: int) -> "Conditioned":
        """The same, as if the estimate of the trend's coefficients were exact."""
        return self

    def of_draw(self, draw: Array) -> "Conditioned":
        """The same under one of several draws, if its solver averages."""
        raise NotImplementedError

    def residuals(self) -> np.ndarray:
        """Each observation less the mean there, if its solver takes gradients."""
        raise NotImplementedError

    def path_weights(
        self, levels: "Chain", paths: Sequence["Paths"], data: LevelData, rng: np.random.Generator
    ) -> Any:
        """A pytree that turns prior samples of the top one of `levels` into posterior ones."""
        raise NotImplementedError

    def path_deviations(
        self, level: "LevelPosterior", paths: "Paths", at: Evaluation, lower: Sequence["Samples"]
    ) -> Float[Array, "g r m"]:
        """Those samples less their draws' means. `lower` holds the earlier levels' samples."""
        raise NotImplementedError


class LevelPosterior(NamedTuple):
    """A level, conditioned on its data.

    Its parents are the levels just before it in the chain, one for each of `outputs_below`.
    """

    covariance: Covariance
    bases: Bases
    draws: Values  # with a leading axis of s
    conditioned: Conditioned
    output: OutputTransform | None = None  # the level models the outputs after it
    known_noise: Scalar | float = 0.0  # of a new observation, in the user's units
    inputs: Float[Array, " d"] | None = None  # 0 for those that the level lacks
    outputs_below: tuple[OutputTransform | None, ...] = ()  # undone before rho scales each parent

    @property
    def only_draw(self) -> Values:
        """The parameters of a level that does not average. Unlike `first_draw`, it traces."""
        return {name: values[0] for name, values in self.draws.items()}

    @property
    def n_draws(self) -> int:
        return len(self.draws["variance"])

    @property
    def n_inputs(self) -> int:
        return self.draws["length_scales"].shape[1]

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
    query = Query(x, belongs, rhos, basis, below, lower, earlier)
    means, variances, carried, own = level.conditioned.at(level, query)
    means += draws["trend_coefs"] @ basis
    for rho, carries, parent in zip(rhos, carried, below, strict=True):
        means += rho * parent.mean[None]
        variances += carries**2 * parent.variance[None]
    mean = means.mean(0)
    deviation = means - mean[None]
    variance = jnp.maximum((variances + deviation**2).mean(0), 0.0)
    evaluation = Evaluation(x, belongs, carried, deviation, own, mean, variance)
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


def solved(levels: Chain, evaluations: Sequence[Evaluation]) -> tuple[Evaluation, ...]:
    """Do once, for these points, the quadratic part of any covariance with them."""
    pairs = zip(levels, evaluations, strict=True)
    return tuple(at._replace(own=level.conditioned.solved(at.own)) for level, at in pairs)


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
    total = level.conditioned.covariance(level, a, b, only(below)) + a.deviation.T @ b.deviation
    for rho_a, rho_b, parent in zip(a.rho, b.rho, below, strict=True):
        total += (rho_a.T @ rho_b) * parent.covariance
    return total / len(a.deviation)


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
