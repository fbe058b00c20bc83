"""The compiled parts of a criterion: what a run would tell about the top level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxmfgp._decisions.question import Fidelity
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Array, Points, Vector
from jaxmfgp._posterior import cokriging, predictive
from jaxmfgp._posterior.cokriging import Chain, Evaluation, Marginals

_TINY = 1e-300


def run_noise(levels: Chain, run: Marginals, level_of: Int[Array, " n"]) -> Vector:
    """The noise variance of a new run at each point's level, in transformed units."""
    table = [
        predictive.latent_noise(level, at.x, jnp.asarray(at.mean))
        + JITTER * level.covariance.signal_variance(level.draws).mean()
        for level, at in zip(levels, run.evaluations, strict=True)
    ]
    return jnp.array(table)[level_of, jnp.arange(len(run.mean))]


class VarianceDrop(NamedTuple):
    """The drop in the top level's variance, averaged over reference points t.

    A run at x removes cov(top at t, run at x)^2 / (var(run at x) + its noise) of the variance at t.
    """

    levels: Chain
    reference: tuple[Evaluation, ...]
    slopes: Vector  # of the units there that the drop is counted in

    def log_gain(self, x: Float[Array, "n d"], level_of: Int[Array, " n"]) -> Vector:
        run = cokriging.predict(self.levels, x, level_of)
        shared = cokriging.covariance(self.levels, self.reference, run.evaluations)
        of_run = run.variance + run_noise(self.levels, run, level_of)
        removed = (shared * self.slopes[:, None]) ** 2 / of_run[None]
        return jnp.log(removed.mean(0) + _TINY)


def variance_drop(levels: Chain, reference: Points, is_relative: Array) -> VarianceDrop:
    """In the user's units, or as a share of each point's variance."""
    latent = cokriging.predict(levels, reference)
    relative = (latent.variance + _floor(levels, latent)) ** -0.5
    slopes = jnp.where(is_relative, relative, predictive.slopes(levels[-1], latent.mean))
    return VarianceDrop(levels, cokriging.solved(levels, latent.evaluations), slopes)


class Forecast(NamedTuple):
    """The top level at n points, in transformed units.

    Attributes:
        shares: (n, levels), of its variance, that a run at the same point would remove. They count
            both the correlation between the levels and the noise.
    """

    mean: Vector
    sd: Vector
    shares: Float[Array, "n levels"]


def forecast(levels: Chain, x: Points, fidelity: Fidelity | None) -> Forecast:
    """With a fidelity, the top level is taken at its targets, and the run stays at `x`."""

    def of_point(x: Float[Array, "1 d"]) -> Forecast:  # so that no pair of points is computed
        top = cokriging.predict(levels, x if fidelity is None else fidelity.at_targets(x))
        variance, shares = top.variance + _floor(levels, top), []
        solved = cokriging.solved(levels, top.evaluations)
        for level in range(len(levels)):
            level_of = jnp.full(1, level)
            if fidelity is None and level == len(levels) - 1:
                run, shared = top, top.variance
            else:
                run = cokriging.predict(levels, x, level_of)
                shared = cokriging.covariance(levels, solved, run.evaluations)[0]
            shares.append(shared**2 / (run.variance + run_noise(levels, run, level_of)) / variance)
        return Forecast(top.mean, jnp.sqrt(variance), jnp.column_stack(shares))

    return Forecast(*(part[:, 0] for part in jax.vmap(of_point)(x[:, None])))


def moments_and_slopes(levels: Chain, point: Vector) -> Float[Array, "d+1 2"]:
    """The mean and the sd of `forecast` at one design, and then their derivatives by each input."""

    def moments(point: Vector) -> tuple[Vector, Vector]:
        top = cokriging.predict(levels, point[None])
        both = jnp.concatenate([top.mean, jnp.sqrt(top.variance + _floor(levels, top))])
        return both, both

    slopes, values = jax.jacrev(moments, has_aux=True)(point)
    return jnp.vstack([values, slopes.T])


def _floor(levels: Chain, top: Marginals) -> Vector:
    """Keeps a variance that is divided by above 0."""
    return 1e-6 * run_noise(levels, top, jnp.full(len(top.mean), -1))
