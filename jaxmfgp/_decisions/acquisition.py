"""What one more run would gain, as a logarithm, so that tiny gains keep their gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import signal_variance
from jaxmfgp._decisions.question import Fidelity
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Array, Points, Scalar, Vector
from jaxmfgp._posterior import cokriging, predictive
from jaxmfgp._posterior.cokriging import Chain, Evaluation, Marginals

_TINY = 1e-300


def run_noise(levels: Chain, run: Marginals, level_of: Int[Array, " n"]) -> Vector:
    """The noise variance of a new run at each point's level, in transformed units."""
    table = [
        predictive.latent_noise(level, at.x, jnp.asarray(at.mean))
        + JITTER * signal_variance(level.draws).mean()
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
        removed = (shared * self.slopes[:, None]) ** 2 / (
            run.variance + run_noise(self.levels, run, level_of)
        )[None]
        return jnp.log(removed.mean(0) + _TINY)


def variance_drop(levels: Chain, reference: Points, is_relative: Array) -> VarianceDrop:
    """In the user's units, or as a share of each point's variance."""
    latent = cokriging.predict(levels, reference)
    relative = (latent.variance + _floor(levels, latent)) ** -0.5
    slopes = jnp.where(is_relative, relative, predictive.slopes(levels[-1], latent.mean))
    return VarianceDrop(levels, cokriging.solved(levels, latent.evaluations), slopes)


class Constraint(NamedTuple):
    """Limits on another output, in its transformed units; an open end is infinite."""

    levels: Chain
    lower: Scalar
    upper: Scalar

    def effect(
        self, x: Points, level_of: Int[Array, " n"], fidelity: Fidelity
    ) -> tuple[Vector, Vector]:
        """Its `log_chance`, and the share of its variance that a run removes times its doubt."""
        mean, variance, share = _top_and_share(self.levels, x, level_of, fidelity)
        log_chance = self.log_chance(mean, variance)
        return log_chance, -jnp.expm1(log_chance) * share

    def log_chance(self, mean: Vector, variance: Vector) -> Vector:
        """That it holds. Far outside, the nearer limit's tail keeps the gradient alive."""
        above, below = (
            jnp.where(
                jnp.isinf(limit),
                40.0,
                sign * (jnp.where(jnp.isinf(limit), 0.0, limit) - mean) / jnp.sqrt(variance),
            )
            for sign, limit in ((-1, self.lower), (1, self.upper))
        )
        near, far = norm.logcdf(jnp.minimum(above, below)), norm.logcdf(-jnp.maximum(above, below))
        return near + jnp.log1p(-jnp.exp(jnp.minimum(far - near, -1e-12)))


class Improvement(NamedTuple):
    """The top level's expected improvement, times the share of its variance that the run removes.

    This follows the augmented criterion of Huang et al. (2006); the share counts both the
    correlation between the levels and the noise. Each constraint multiplies it by the chance that
    it holds, and adds its own share in so far as it is in doubt.
    """

    levels: Chain
    sign: Scalar  # 1 to minimise, -1 to maximise
    incumbent: Scalar  # in transformed units
    constraints: tuple[Constraint, ...]
    fidelity: Fidelity

    def log_gain(self, x: Float[Array, "n d"], level_of: Int[Array, " n"]) -> Vector:
        mean, variance, share = _top_and_share(self.levels, x, level_of, self.fidelity)
        score = self.sign * (self.incumbent - mean) / jnp.sqrt(variance)
        unit = predictive.slopes(self.levels[-1], self.incumbent[None]) * jnp.sqrt(variance)
        gain = jnp.log(unit + _TINY) + _log_unit_improvement(score)
        for constraint in self.constraints:
            log_chance, its_share = constraint.effect(x, level_of, self.fidelity)
            gain, share = gain + log_chance, share + its_share
        return gain + jnp.log(share + _TINY)


def in_users_units(
    levels: Chain, x: Points, level_of: Int[Array, " n"], fidelity: Fidelity
) -> tuple[Vector, Vector, Vector]:
    """Like `_top_and_share`, but with the sd, and with any transform undone to first order."""
    mean, variance, share = _top_and_share(levels, x, level_of, fidelity)
    sd, output = predictive.slopes(levels[-1], mean) * jnp.sqrt(variance), levels[-1].output
    return mean if output is None else output.inverse(mean), sd, share


def _top_and_share(
    levels: Chain, x: Points, level_of: Int[Array, " n"], fidelity: Fidelity
) -> tuple[Vector, Vector, Vector]:
    """The top level's mean and variance at the target fidelity, and the share a run removes."""
    top = cokriging.predict(levels, fidelity.at_targets(x))
    run = cokriging.predict(levels, x, level_of)
    shared = jnp.diagonal(
        cokriging.covariance(levels, cokriging.solved(levels, top.evaluations), run.evaluations)
    )
    variance = top.variance + _floor(levels, top)
    return (
        top.mean,
        variance,
        shared**2 / (run.variance + run_noise(levels, run, level_of)) / variance,
    )


def _floor(levels: Chain, top: Marginals) -> Vector:
    """Keeps a variance that is divided by above 0."""
    return 1e-6 * run_noise(levels, top, jnp.full(len(top.mean), -1))


def _log_unit_improvement(score: Vector) -> Vector:
    """log E[max(score - Z, 0)] for a standard normal Z."""
    near = jnp.maximum(score, -10.0)
    exact = jnp.log(norm.pdf(near) + near * norm.cdf(near))
    return jnp.where(score > -10, exact, norm.logpdf(score) - jnp.log(score**2 + 3))
