"""Condition a level on all its rows, by a Cholesky factorisation of their covariance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Bases, Design, Rows
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.linalg import inverse_factor, regularised
from jaxmfgp._math.types import Array, Square, Values, Vector
from jaxmfgp._posterior.below import Below, parent_means
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers
from jaxmfgp._solvers.solver import Solver


@dataclass(frozen=True)
class Exact(Solver):
    name = "exact"

    def support_size(self, level: LevelData) -> int:
        return len(level)

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        return estimator.maximise(problem, search)

    def condition(
        self,
        level: LevelData,
        covariance: Covariance,
        draws: Values,
        below: Below,
        integrate_trend: bool,
    ) -> tuple[LevelPosterior, Array]:
        arguments = covariance, level.bases, draws, level.rows(below.moments), integrate_trend
        return programs.run(_condition, *arguments, rows=level.size)

    def precompile(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below
    ) -> LevelPosterior:
        arguments = covariance, level.bases, draws, level.rows(below.moments), True
        return programs.prepare(_condition, *arguments).result[0]

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In closed form, from the precision matrix P of the rows. Copies of a row leave together.

        Without row i, its error is weights_i / P_ii and its variance is 1 / P_ii (Dubrule, 1983).
        """
        whitener, correction, weights = (
            _summed_over_copies(factor, level.copies) for factor in _factors(level, chain[-1])
        )
        # The precision's diagonal, with the trend integrated out where the posterior does so.
        whole = np.einsum("sij,sij->sj", whitener, whitener)
        precision = whole - (correction**2).sum(1)
        if (precision <= 1e-12 * whole).any():
            raise undetermined_without(int(precision.min(0).argmin()))
        errors, variances = weights / precision, 1 / precision
        if (counts := np.bincount(level.copies)[level.copies]).max() > 1:
            noise = np.asarray(chain[-1].draws["noise_variance"])[:, None] + level.known_noise[None]
            variances = variances + noise * (1 - 1 / counts)  # from the copies' mean to one of them
        error, variance = mixed_over_draws(errors, variances)
        return (level.z - error)[rows], variance[rows]

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """Use the noisiest draw: a draw with little noise bends towards an outlier and hides it."""
        draw = int(np.argmax(np.asarray(chain[-1].draws["noise_variance"])))
        whitener, correction, weights = (factor[draw] for factor in _factors(level, chain[-1]))
        for mean in parent_means(chain[-1], len(level)):
            correction, weights = _with_regressor(mean, whitener, correction, weights)
        return outliers.by_leave_one_out(level, whitener, correction, weights)

    def support_noise(self, level: LevelData, posterior: LevelPosterior) -> np.ndarray:
        arguments = posterior.covariance, posterior.draws, level.rows()
        return np.asarray(programs.run(_noise_of_rows, *arguments))


def _condition(
    covariance: Covariance,
    bases: Bases,
    draws: Values,
    rows: Rows,
    integrate_trend: Bool[Array, ""],
) -> tuple[LevelPosterior, Float[Array, " s"]]:
    def one(params: Values) -> tuple[Any, ...]:
        outputs, matrix = densities.marginal(covariance, params, rows)
        whitener, log_det = _whitener_and_log_det(matrix, rows.mask)
        correction = _trend_correction(whitener, rows.trend) * integrate_trend
        coefs = _estimated_trend(correction, rows.trend, outputs, params["trend_coefs"])
        white = whitener @ (outputs - rows.trend.values @ coefs)
        value = densities.level_density(log_det, white @ white, covariance, params, rows)
        return coefs, value, densities.rhos(params, rows), white @ whitener, whitener, correction

    # `lax.map`, since `vmap` would batch LAPACK calls.
    coefs, values, rho, weights, whitener, correction = jax.lax.map(one, draws)
    draws = draws | {"trend_coefs": coefs}
    posterior = LevelPosterior(covariance, bases, draws, rows.x, rho, weights, whitener, correction)
    return posterior._replace(derivatives=rows.derivatives), values


def _whitener_and_log_det(covariance: Square, mask: Vector) -> tuple[Square, Array]:
    whitener = inverse_factor(covariance)
    return whitener * mask[:, None], -2 * jnp.log(jnp.diagonal(whitener)).sum()


def _trend_correction(whitener: Square, trend: Design) -> Float[Array, "p n+p"]:
    """The root of universal kriging's extra variance, as a map of (k, f)."""
    basis = whitener @ trend.white
    root = inverse_factor(regularised(basis.T @ basis))
    return root @ jnp.hstack([-basis.T @ whitener, trend.whitener.T])


def _estimated_trend(
    correction: Float[Array, "p n+p"], trend: Design, outputs: Vector, coefs: Float[Array, " p"]
) -> Float[Array, " p"]:
    """Generalised least squares, whose matrix the correction holds. Zeros leave `coefs` alone."""
    n = len(outputs)
    estimator = -correction[:, n:].T @ correction[:, :n]
    for _ in range(2):  # the second pass mends a large offset
        coefs = coefs + estimator @ (outputs - trend.values @ coefs)
    return coefs


def _noise_of_rows(covariance: Covariance, draws: Values, rows: Rows) -> Array:
    return jax.vmap(partial(densities.row_noise, covariance, rows=rows))(draws)


def _factors(level: LevelData, posterior: LevelPosterior) -> list[np.ndarray]:
    """The whitener, the correction and the weights, with a column for each of the level's rows."""
    padded = posterior.whitener, posterior.correction, posterior.weights
    return [np.asarray(factor)[..., : len(level)] for factor in padded]


def _with_regressor(
    column: np.ndarray, whitener: np.ndarray, correction: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correction and the weights, once a flat prior on one more coefficient is integrated out.

    An outlier among few rows drags rho far off. Unless rho can move back when that row is left out,
    all other rows look wrong too, and the outlier no longer stands out.
    """
    white = whitener @ column
    solved = white @ whitener - (correction @ column) @ correction
    if (size := column @ solved) <= 1e-9 * white @ white:  # the trend spans it already
        return correction, weights
    return np.vstack([correction, solved / np.sqrt(size)]), weights - solved * (
        column @ weights
    ) / size


def undetermined_without(row: int) -> ValueError:
    return ValueError(
        f"Row {row} of the top level alone determines a trend coefficient, so it cannot be left "
        "out; choose a smaller trend basis."
    )


def mixed_over_draws(errors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row's error, from those (s, n) under each draw.

    The draws have seen the row. Weighting them by one over its density undoes that, and a cap on
    the weights keeps one draw from taking them all.
    """
    weights = softmax((errors**2 / variances + np.log(variances)) / 2, axis=0)
    weights = np.minimum(weights, len(weights) ** -0.5)
    weights /= weights.sum(0)
    error = (weights * errors).sum(0)
    return error, (weights * (variances + (errors - error) ** 2)).sum(0)


def _summed_over_copies(columns: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Copies are exchangeable, so to leave them out is to leave out their mean."""
    if not len(later := np.flatnonzero(copies != np.arange(len(copies)))):
        return columns
    sums = columns.T.copy()
    np.add.at(sums, copies[later], columns.T[later])
    return sums[copies].T
