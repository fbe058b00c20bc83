"""Condition a level on all its rows, by a Cholesky factorisation of their covariance."""

from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import Design, LevelData, Rows
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._math.linalg import inverse_factor, map_batched, regularised
from jaxmfgp._math.types import Array, Square, Values, Vector
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers
from jaxmfgp._solvers.kriging import Kriging
from jaxmfgp._solvers.solver import Solved, Solver

# So many observations determine the parameters well, and a search of more would take minutes.
_MOST_SEARCHED = 1100
# Many derivatives leave the likelihood few optima, so the starts are fewer in proportion.
_OBSERVED_BY_ALL_STARTS, _FEWEST_STARTS = 2000, 4


@dataclass(frozen=True)
class Exact(Solver):
    name = "exact"

    def support_size(self, level: LevelData) -> int:
        return len(level)

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        return estimator.maximise(problem, search)

    def averages(self, level: LevelData) -> bool:
        return has_few_rows(level)

    def condition(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below, integrate: bool
    ) -> Solved:
        arguments = covariance, draws, level.rows(below.moments), integrate
        return _on_top_of(below, *programs.run(_condition, *arguments, rows=level.size))

    def precompile(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below
    ) -> Solved:
        """Compile `condition` while the parameters are still being searched.

        The result has the shapes that `condition` will give, but no values.
        """
        arguments = covariance, draws, level.rows(below.moments), True
        return _on_top_of(below, *programs.prepare(_condition, *arguments).result)

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In closed form, from the precision matrix P of the rows. Copies of a row leave together.

        Without row i, its error is weights_i / P_ii and its variance is 1 / P_ii (Dubrule, 1983).
        """
        whitener, correction, weights = (
            _summed_over_copies(factor, level.copies) for factor in _factors(chain[-1], len(level))
        )
        # The precision's diagonal, with the trend integrated out where the posterior does so.
        whole = np.einsum("sij,sij->sj", whitener, whitener)
        precision = whole - (correction**2).sum(1)
        if (precision <= 1e-12 * whole).any():
            raise _undetermined_without(int(precision.min(0).argmin()))
        errors, variances = weights / precision, 1 / precision
        if (counts := np.bincount(level.copies)[level.copies]).max() > 1:
            noise = np.asarray(chain[-1].draws["noise_variance"])[:, None] + level.known_noise[None]
            variances = variances + noise * (1 - 1 / counts)  # from the copies' mean to one of them
        error, variance = _mixed_over_draws(errors, variances)
        return (level.z - error)[rows], variance[rows]

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """Use the noisiest draw: a draw with little noise bends towards an outlier and hides it."""
        draw = int(np.argmax(np.asarray(chain[-1].draws["noise_variance"])))
        whitener, correction, weights = (factor[draw] for factor in _factors(chain[-1], len(level)))
        for mean in _parent_means(chain[-1], len(level)):
            correction, weights = _with_regressor(mean, whitener, correction, weights)
        return outliers.by_leave_one_out(level, whitener, correction, weights)


def _on_top_of(below: Below, kriging: Kriging, draws: Values, values: Array) -> Solved:
    slopes = Derivatives(*zip(*below.derivatives, strict=True)) if below.derivatives else None
    kriging = replace(kriging, support_below=below.evaluations, derivatives_below=slopes)
    return Solved(kriging, draws, values)


def _condition(
    covariance: Covariance, draws: Values, rows: Rows, integrate_trend: Bool[Array, ""]
) -> tuple[Kriging, Values, Float[Array, " s"]]:
    def one(params: Values) -> tuple[Any, ...]:
        outputs, matrix = densities.marginal(covariance, params, rows)
        whitener, log_det = _whitener_and_log_det(matrix, rows.mask)
        correction = _trend_correction(whitener, rows.trend) * integrate_trend
        coefs = _estimated_trend(correction, rows.trend, outputs, params["trend_coefs"])
        white = whitener @ (outputs - rows.trend.values @ coefs)
        value = densities.level_density(log_det, white @ white, covariance, params, rows)
        noise, rhos = densities.row_noise(covariance, params, rows), densities.rhos(params, rows)
        return coefs, value, white @ whitener, whitener, correction, noise, rhos

    coefs, values, weights, whitener, correction, noise, rhos = map_batched(one, draws)
    kriging = Kriging(rows.x, weights, whitener, correction, noise, rhos, (), rows.derivatives)
    return kriging, draws | {"trend_coefs": coefs}, values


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


def _factors(posterior: LevelPosterior, columns: int | None = None) -> list[np.ndarray]:
    """The whitener, the correction and the weights, with so many of their columns."""
    kriging = cast(Kriging, posterior.conditioned)
    padded = kriging.whitener, kriging.correction, kriging.weights
    return [np.asarray(factor)[..., :columns] for factor in padded]


def _parent_means(level: LevelPosterior, rows: int) -> list[np.ndarray]:
    """Each parent's mean at the level's first rows, in the units in which the level takes it."""
    at_support = level.parents_in(cast(Kriging, level.conditioned).support_below)
    pairs = zip(level.outputs_below, (np.asarray(at.mean)[:rows] for at in at_support), strict=True)
    return [mean if output is None else np.asarray(output.inverse(mean)) for output, mean in pairs]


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
    correction = np.vstack([correction, solved / np.sqrt(size)])
    return correction, weights - solved * (column @ weights) / size


def _undetermined_without(row: int) -> ValueError:
    return ValueError(
        f"Row {row} of the top level alone determines a trend coefficient, so it cannot be left "
        "out; choose a smaller trend basis."
    )


def _mixed_over_draws(errors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


@dataclass(frozen=True)
class WithGradients(Exact):
    """The exact solver at a level whose observations include derivatives.

    It conditions on all observations, but estimates the parameters from some of the rows.
    """

    name = "gradients"

    def support_size(self, level: LevelData) -> int:
        return len(level.slots())

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        task = estimator.task(problem, search.rng)
        task = replace(task, n_rows=min(task.n_rows, _MOST_SEARCHED))
        n_starts = min(search.n_starts, max(_OBSERVED_BY_ALL_STARTS // task.n_rows, _FEWEST_STARTS))
        optimum = yield from search._replace(n_starts=n_starts).run(task, task.spaces[0].guess)
        if task.n_rows == problem.level.n_observations or problem.below or not problem.can_rescale:
            return optimum.of_a_sample()
        params = _rescaled_on_all_rows(problem, optimum.params[0])
        return optimum._replace(params=[params]).of_a_sample()

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row leaves with its gradient, which would otherwise give its value away."""
        (whitener, correction, weights), slots = _factors(chain[-1]), level.slots()
        groups = np.where(slots >= 0, level.copies[level.row_of_each[slots]], -1)
        errors, variances = np.empty((2, len(weights), len(rows)))
        for i, row in enumerate(rows.tolist()):
            block = np.flatnonzero(groups == level.copies[row])
            whole, known = (
                f[..., block].swapaxes(1, 2) @ f[..., block] for f in (whitener, correction)
            )
            if (whole - known)[:, 0, 0].min() <= 1e-12 * whole[:, 0, 0].max():
                raise _undetermined_without(row)
            of_value = np.linalg.inv(whole - known)[:, 0]
            errors[:, i], variances[:, i] = (of_value * weights[:, block]).sum(1), of_value[:, 0]
        error, variance = _mixed_over_draws(errors, variances)
        return level.z[rows] - error, variance

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """Each row is judged by a prediction that has seen neither its value nor its gradient."""
        return Solver.outliers(self, level, chain, rows)


def _rescaled_on_all_rows(problem: Subproblem, params: Values) -> Values:
    """The parameters with the factor common to all variances that is likeliest on all the rows.

    Many length scales fit the few searched rows better than they fit others, which would make the
    intervals too narrow. The factor has a closed form, and leaves the mean as it is.
    """
    arguments = problem.covariance.at_rows, params, problem.level.rows()
    return jax.device_get(programs.run(_at_best_scale, *arguments, rows=problem.level.size))


def _at_best_scale(covariance: Covariance, params: Values, rows: Rows) -> Values:
    return densities.m_step(covariance, params, rows, rescale=True)[1]
