"""Summarise a large lowest level by inducing points: choose them, and stream the rows past them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxmfgp._covariance.covariance import Covariance, signal_variance
from jaxmfgp._data.checks import matrix
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Array, Points, Scalar, Values, Vector, first_draw
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.chain import Chain, LevelPosterior, factors, predict
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.progress import tick
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import minibatch, outliers, variational
from jaxmfgp._solvers.solver import Solver

_MOST_POINTS = 1536
_POOL_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Inducing(Solver):
    """Titsias's variational posterior, in memory that does not grow with the rows.

    Attributes:
        n_points: how many the user asked for; by default, as many as are needed.
        points: those that `adapted` chose.
    """

    n_points: int | None = None
    points: np.ndarray | None = None
    chunk_rows: int = 2048

    name = "inducing"
    can_average = False
    keeps_rows = False
    likelihood_is_bound = True
    searches_all_rows = False

    def check(self, level: LevelData, *, is_coupled: bool) -> None:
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

    def support_size(self, level: LevelData) -> int:
        if self.points is not None:
            return len(self.points)
        return min(self.n_points or _MOST_POINTS, len(level))

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        return minibatch.maximise(estimator.task(problem, search.rng), search)

    def adapted(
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
            if m and (is_enough or unexplained[pivot] < JITTER * signal_variance(params)):
                break
            column = np.asarray(programs.run(_column, *arguments, pool[pivot]))
            factor[m] = (column - factor[:m, pivot] @ factor[:m]) / np.sqrt(unexplained[pivot])
            unexplained -= factor[m] ** 2
            chosen.append(pivot)
            tick("choosing inducing points")
        return replace(self, points=pool[chosen])

    def condition(
        self,
        level: LevelData,
        covariance: Covariance,
        draws: Values,
        below: Below,
        integrate_trend: bool,
    ) -> tuple[LevelPosterior, Array]:
        assert self.points is not None
        params, size = first_draw(draws), bucket(len(self.points))
        mask = padded(np.ones(len(self.points)), size)
        shared = covariance, params, padded(self.points, size, repeat=True)
        whitener = programs.run(variational.whitener_of, *shared, mask, rows=size)
        width = size + len(params["trend_coefs"]) + 1
        sums = variational.Sums(np.zeros((width, width)), *np.zeros(3))
        for start in range(0, len(level), self.chunk_rows):
            take = np.arange(start, min(start + self.chunk_rows, len(level)))
            rows = level.rows(take=take, size=self.chunk_rows)
            jax.block_until_ready(sums)  # or every chunk would queue up in memory
            sums = programs.run(variational.add_rows, sums, *shared, whitener, rows)
            tick(f"streaming level {level.index}")
        trend = level.bases, level.trend.whitener, integrate_trend
        return programs.run(variational.condition, sums, *shared, whitener, *trend, rows=size)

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

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        mean, variance = self.leave_one_out(level, chain, rows)
        return outliers.by_residuals(level, level.z[rows] - mean, np.sqrt(variance), rows)

    def support_noise(self, level: LevelData, posterior: LevelPosterior) -> np.ndarray:
        """Only the jitter, since inducing points stand for values of the function itself."""
        return JITTER * np.asarray(signal_variance(posterior.draws))[:, None]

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

    def words(self) -> tuple[str, ...]:
        return (f"approximated by {len(self.arrays()['points'])} inducing points",)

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
    shared = (factors(posterior, evaluation)[1][0] ** 2).sum(0)
    noise = posterior.covariance.noise.variance(params, x) + JITTER * signal_variance(params)
    return mean, variance, shared, noise


def _missed_variance(posterior: LevelPosterior, x: Points) -> Scalar:
    smooth, params = posterior.covariance.smooth, posterior.only_draw
    white = posterior.whitener[0] @ smooth.between(params, posterior.support, x)
    return (smooth.variance(params, x) - (white**2).sum(0)).mean()
