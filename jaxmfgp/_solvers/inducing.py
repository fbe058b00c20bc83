"""Summarise a large lowest level by inducing points: Titsias's (2009) variational posterior.

The data enters that posterior through sums over rows, so it streams past in chunks of any size.

The parameters are estimated from the exact likelihood of many small batches of rows. Unlike the
collapsed bound, that does not stretch the length scales to suit the inducing points, so they remain
a fair test of whether there are enough points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.checks import matrix
from jaxmfgp._data.level_data import LevelData, Rows
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search, Task
from jaxmfgp._math.linalg import JITTER, inverse_factor, regularised, with_diagonal
from jaxmfgp._math.types import Array, Points, Scalar, Square, Values, Vector, first_draw
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior, predict
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._runtime.threads import tick
from jaxmfgp._solvers.kriging import Kriging
from jaxmfgp._solvers.solver import Solved, Solver, gradients_refused

_MOST_POINTS = 1536
_POOL_ROWS = 8192

_BATCH_ROWS = 768
_STEPS = 80


@dataclass(frozen=True, eq=False)
class Inducing(Solver):
    """Titsias's variational posterior, in memory that does not grow with the rows.

    Attributes:
        n_points: how many the user asked for; by default, as many as are needed.
        points: those that `at_estimate` chose.
    """

    n_points: int | None = None
    points: np.ndarray | None = None
    chunk_rows: int = 2048

    name = "inducing"

    def check(self, level: LevelData, *, is_coupled: bool, is_differentiated: bool) -> None:
        if level.gradients is not None:
            reason = "inducing points take only values; drop approximation= and n_inducing="
            raise gradients_refused(level, reason)
        why = f"Level {level.index} ({len(level)} rows) would use inducing points"
        if is_coupled:
            raise ValueError(
                f"{why}, but the coupled likelihood needs its exact covariance in memory; "
                "use method='recursive', or approximation='exact'."
            )
        if level.noise is not None and not level.noise.all():
            raise ValueError(
                f"{why}, which cannot interpolate rows with noise 0; let the noise be estimated, "
                "or use approximation='vecchia'."
            )

    def why_no_roughness(self, level: LevelData) -> str:
        return f"inducing points keep no single row of level {level.index}"

    def support_size(self, level: LevelData) -> int:
        if self.points is not None:
            return len(self.points)
        return min(self.n_points or _MOST_POINTS, len(level))

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        optimum = yield from _maximise_on_batches(estimator.task(problem, search.rng), search)
        return optimum.of_a_sample()

    def at_estimate(
        self, level: LevelData, covariance: Covariance, params: Values, rng: np.random.Generator
    ) -> "Inducing":
        """Pick rows by a pivoted Cholesky factorisation: each where the others explain least.

        Without `n_points`, stop once what is unexplained is small beside the posterior's variance.
        """
        limit = min(self.n_points or _MOST_POINTS, len(level))
        pool = level.x[rng.permutation(len(level))[: max(_POOL_ROWS, 2 * limit)]]
        noise = params["noise_variance"] + level.known_noise.mean()
        factor, chosen = np.empty((limit, len(pool))), list[int]()
        arguments = covariance.smooth, params, pool
        unexplained = np.array(programs.run(Covariance.variance, *arguments))
        for m in range(limit):
            pivot = int(unexplained.argmax())
            is_enough = not self.n_points and unexplained.mean() < 0.02 * noise * m / len(level)
            if m and (
                is_enough or unexplained[pivot] < JITTER * covariance.signal_variance(params)
            ):
                break
            column = np.asarray(programs.run(_column, *arguments, pool[pivot]))
            factor[m] = (column - factor[:m, pivot] @ factor[:m]) / np.sqrt(unexplained[pivot])
            unexplained -= factor[m] ** 2
            chosen.append(pivot)
            tick("choosing inducing points")
        return replace(self, points=pool[chosen])

    def condition(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below, integrate: bool
    ) -> Solved:
        assert self.points is not None
        params, size = first_draw(draws), bucket(len(self.points))
        mask = padded(np.ones(len(self.points)), size)
        shared = covariance, params, padded(self.points, size, repeat=True)
        whitener = programs.run(_whitener_of, *shared, mask, rows=size)
        width = size + len(params["trend_coefs"]) + 1
        sums = _Sums(np.zeros((width, width)), *np.zeros(3))
        for start in range(0, len(level), self.chunk_rows):
            take = np.arange(start, min(start + self.chunk_rows, len(level)))
            rows = level.rows(take=take, size=self.chunk_rows)
            jax.block_until_ready(sums)  # or every chunk would queue up in memory
            sums = programs.run(_add_rows, sums, *shared, whitener, rows)
            tick(f"streaming level {level.index}")
        trend = level.trend.whitener, integrate
        return programs.run(_condition, sums, *shared, whitener, *trend, rows=size)

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean is a linear regression on the inducing points, so leverages give the answer."""
        mean, variance, shared, noise = in_chunks(_with_shared_variance, chain, level.x[rows])
        counts = 1 if level.replicates is None else level.replicates.counts[rows]
        noise = (noise + level.known_noise[rows]) / counts
        copies = np.bincount(level.copies)[level.copies[rows]]
        kept, z = np.maximum(1 - copies * shared / noise, 1e-12), level.z[rows]
        return z - (z - mean) / kept, np.maximum(variance - shared, 0) + noise + shared / kept

    def confirms_outliers(self, gain: float) -> bool:
        """Its likelihoods are lower bounds, which cannot be compared. So the residuals decide."""
        return True

    def warnings(self, level: LevelData, posterior: LevelPosterior) -> tuple[str, ...]:
        """Say so if the points miss a share of the process that matters beside the noise."""
        probes = level.x[np.random.default_rng(0).integers(len(level), size=2048)]
        missed = float(programs.run(_missed_variance, posterior, probes))
        noise = float(np.asarray(posterior.draws["noise_variance"])[0]) + level.known_noise.mean()
        if missed <= max(0.25 * noise, 1e-4 * level.spread**2):
            return ()
        return (
            f"{self.support_size(level)} inducing points are too coarse for the fitted length "
            f"scales: they miss a standard deviation of {missed**0.5:.3g}, beside noise of "
            f"{noise**0.5:.3g}, so level {level.index} loses detail and its intervals widen. Raise "
            "n_inducing, or try approximation='vecchia'.",
        )

    def words(self) -> tuple[str, str]:
        count = len(self.arrays()["points"])
        return f", approximated by {count} inducing points", " (a lower bound)"

    def arrays(self) -> dict[str, np.ndarray]:
        assert self.points is not None
        return {"points": self.points}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], level: LevelData) -> "Inducing":
        return cls(points=matrix("inducing", arrays["points"], len(level.span)))


def _column(covariance: Covariance, params: Values, x: Points, point: Array) -> Vector:
    return covariance.between(params, point[None], x)[0]


def _with_shared_variance(chain: Chain, x: Points) -> tuple[Array, ...]:
    """The mean and the variance, the part of it that the inducing points carry, and the noise."""
    (posterior,), (mean, variance, (evaluation,), _) = chain, predict(chain, x)
    params = posterior.only_draw
    shared = (cast(Kriging, posterior.conditioned).factors(evaluation.own)[1][0] ** 2).sum(0)
    noise = posterior.covariance.noise.variance(
        params, x
    ) + JITTER * posterior.covariance.signal_variance(params)
    return mean, variance, shared, noise


def _missed_variance(posterior: LevelPosterior, x: Points) -> Scalar:
    smooth, params = posterior.covariance.smooth, posterior.only_draw
    kriging = cast(Kriging, posterior.conditioned)
    white = kriging.whitener[0] @ smooth.between(params, kriging.support, x)
    return (smooth.variance(params, x) - (white**2).sum(0)).mean()


class _Sums(NamedTuple):
    """Sums over rows, each row weighted by its noise precision."""

    gram: Float[Array, "n+p+1 n+p+1"]  # of the whitened kernel, white trend and residual
    log_noise: Scalar
    unexplained: Scalar  # the prior variance that the inducing points miss, and replicates' scatter
    n_rows: Scalar


def _whitener_of(covariance: Covariance, params: Values, points: Points, mask: Vector) -> Square:
    matrix = covariance.smooth.between(params, points, points)
    jitter = JITTER * covariance.signal_variance(params)
    return inverse_factor(with_diagonal(matrix, jitter, mask)) * mask[:, None]


def _add_rows(
    sums: _Sums,
    covariance: Covariance,
    params: Values,
    points: Points,
    whitener: Square,
    rows: Rows,
) -> _Sums:
    noise = densities.nugget(covariance, params, rows)
    white = covariance.smooth.between(params, rows.x, points) @ whitener.T
    residual = rows.z - rows.trend.values @ params["trend_coefs"]
    columns = jnp.column_stack([white, rows.trend.white, residual])
    columns *= (rows.mask / jnp.sqrt(noise))[:, None]
    prior = covariance.smooth.variance(params, rows.x)
    unexplained = jnp.maximum(prior - (white**2).sum(1), 0.0) / noise
    log_noise, scatter, repeats = densities.within_replicates(covariance, params, rows)
    new = _Sums(
        columns.T @ columns,
        rows.mask @ jnp.log(noise) + log_noise,
        rows.mask @ unexplained + scatter,
        rows.mask.sum() + repeats,
    )
    return jax.tree.map(jnp.add, sums, new)


def _condition(
    sums: _Sums,
    covariance: Covariance,
    params: Values,
    points: Points,
    whitener: Square,
    trend_whitener: Float[Array, "p p"],
    integrate_trend: Bool[Array, ""],
) -> Solved:
    """The posterior, and the collapsed lower bound on the log-likelihood."""
    m = len(points)
    is_point = jnp.arange(len(sums.gram) - 1) < m
    root = inverse_factor(regularised(sums.gram[:-1, :-1] + jnp.diag(is_point.astype(float))))
    log_det = sums.log_noise - 2 * jnp.log(jnp.diagonal(root)[:m]).sum()
    root *= (is_point | integrate_trend)[:, None]
    white = root @ sums.gram[:-1, -1]
    correction = jnp.hstack([root[:, :m] @ whitener, root[:, m:] @ trend_whitener.T])
    weights, shift = jnp.split(white @ correction, [m])
    params = params | {"trend_coefs": params["trend_coefs"] + shift}
    quadratic = sums.gram[-1, -1] - white @ white + sums.unexplained
    draws = jax.tree.map(lambda leaf: leaf[None], params)
    noise = (
        JITTER * covariance.signal_variance(draws)[:, None]
    )  # the points stand for the function itself
    kriging = Kriging(points, weights[None], whitener[None], correction[None], noise)
    return Solved(kriging, draws, densities.log_density(log_det, quadratic, sums.n_rows))


def _maximise_on_batches(task: Task, search: Search) -> Job[Optimum]:
    """Search one batch from all starts, then follow Adam through fresh batches."""
    # One batch is cheap, so it gets all the starts even if a nearby optimum is known. The exception
    # is a batch of all rows: a full search could then bend the fit to their outliers, and there is
    # no fresh batch to undo that.
    if search.near is not None and task.n_rows > _BATCH_ROWS:
        search = search._replace(warm=search.near.params[0], near=None)
    one_batch = replace(task, n_rows=min(task.n_rows, _BATCH_ROWS))
    optimum = yield from search.run(one_batch, task.spaces[0].guess)
    if task.n_rows <= _BATCH_ROWS:
        return optimum
    point, box, visited = task.encode(optimum.params), task.box, []
    state = programs.run(_first_state, point)
    for _ in range(_STEPS):
        cost, gradient, (params,) = task.target(_BATCH_ROWS).at(point)
        if np.isfinite([cost, *gradient]).all():
            visited.append(params)
            move, state = programs.run(_adam_step, gradient, state)
            point = np.clip(point + np.asarray(move) * box.step, *box.bounds)
    settled = visited[len(visited) // 2 :] or optimum.params
    params = jax.tree.map(_mean, *settled)
    point = task.encode([params])
    return task.optimum([params], point, optimum.report._replace(at_bounds=task.at_bounds(point)))


def _mean(*values: Array) -> Array:
    return np.asarray(np.mean(values, axis=0))


def _first_state(point: Array) -> Any:
    return _adam().init(point)


def _adam_step(gradient: Array, state: Any) -> tuple[Array, Any]:
    return _adam().update(gradient, state)


def _adam() -> Any:
    import optax  # only large fits pay for the import

    return optax.adam(optax.cosine_decay_schedule(0.15, _STEPS, alpha=0.1), b1=0.7)
