"""Serve a large level with fine detail from each point's nearest rows, in linear time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Rows
from jaxmfgp._data.scalars import integer
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Maximum, Profiled, Subproblem
from jaxmfgp._estimation.search import Optimum, Search, Task
from jaxmfgp._math import box_tree
from jaxmfgp._math.types import Array, Values, as_draws, first_draw
from jaxmfgp._posterior import local
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._posterior.chunks import chunk_rows
from jaxmfgp._posterior.local import LocalRows, Neighbours
from jaxmfgp._runtime import padding, programs, threads
from jaxmfgp._runtime.progress import tick
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers, vecchia_likelihood
from jaxmfgp._solvers.ordering import Ordering
from jaxmfgp._solvers.solver import Solver

_RACED_ROWS, _SAMPLED_ROWS = 256, 4096  # of the likelihood: for all starts, and for the best
_MOST_PASSES = 3
_VALUES_PER_ROW = 4  # beside its inputs
_SETTLED = 1.5  # the factor by which a ratio of two length scales may move without a further pass


@dataclass(frozen=True)
class Vecchia(Solver):
    """Estimates by `_likelihoods/vecchia.py`, and predicts by `_posterior/local.py`.

    Attributes:
        n_neighbors: of each row in the likelihood. A prediction uses four times as many.
    """

    n_neighbors: int = 20

    name = "vecchia"
    can_average = False
    searches_all_rows = False
    is_local = True

    def check(self, level: LevelData, *, is_coupled: bool) -> None:
        if is_coupled:
            raise ValueError(
                f"Level {level.index} ({len(level)} rows) would use nearest neighbours, but the "
                "coupled likelihood needs its exact covariance in memory; use method='recursive', "
                "or approximation='exact'."
            )
        if len(level.parents) > 1:
            raise ValueError(
                f"Level {level.index} ({len(level)} rows) would use nearest neighbours, which "
                "model the error of only one level below; use fewer rows there, a single source, "
                "or approximation='exact'."
            )

    def support_size(self, level: LevelData) -> int:
        """The rows of one matrix that holds as much as a batch of small ones and all the rows."""
        small = vecchia_likelihood.BATCH_ROWS * min(self.n_neighbors, len(level)) ** 2
        return math.isqrt(small + len(level) * (len(level.span) + _VALUES_PER_ROW))

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        """Which rows are nearest depends on the length scales, so the two are found in turns."""
        level, task = problem.level, estimator.task(problem, search.rng)
        rescale = not problem.below and problem.can_rescale
        objective = ByNeighbours((problem.covariance,), rescale)
        guess, n_rows = task.spaces[0].guess, min(len(level), _SAMPLED_ROWS)
        # The sample's likelihood is this share of that of all rows, so the priors' must be too.
        penalty = task.penalty and task.penalty.tempered(n_rows / len(level))
        params, reports = search.near.params[0] if search.near else search.warm or guess, []
        for _ in range(_MOST_PASSES):
            ordering = self._ordering(problem, params)
            rows = cache(lambda n, ordering=ordering: [ordering.sample(n)])
            sampled = _Sampled(
                task.stage, objective, task.spaces, rows, n_rows, penalty, self.n_neighbors
            )
            optimum = yield from search.run(sampled, guess)
            moved = optimum.params[0]["length_scales"] / params["length_scales"]
            params = optimum.params[0]
            reports.append(optimum.report)
            if moved.max() < _SETTLED * moved.min():
                break
            search = search._replace(near=optimum)
        return optimum._replace(report=optimum.report._replace(starts=reports[0].starts))

    def score_at_all_distances(self, problem: Subproblem, params: Values) -> float:
        rows = self._ordering(problem, params).sample(_SAMPLED_ROWS, by_doublings=True)
        log_det, gram, _ = jax.device_get(programs.run(_sums, problem.covariance, params, rows))
        return float(-0.5 * (log_det + gram[-1, -1]) / rows.mask.sum())

    def _ordering(self, problem: Subproblem, params: Values) -> Ordering:
        scaled = local.scaled_rows(problem.covariance, params, problem.level.x)
        return Ordering(problem.level, problem.below, scaled, self.n_neighbors)

    def condition(
        self,
        level: LevelData,
        covariance: Covariance,
        draws: Values,
        below: Below,
        integrate_trend: bool,
    ) -> tuple[LevelPosterior, Array]:
        params = first_draw(draws)
        scaled = local.scaled_rows(covariance, params, level.x)
        ordering = Ordering(level, below.moments, scaled, self.n_neighbors)

        def of_chunk(start: int) -> Any:
            tick(f"conditioning level {level.index}")
            rows = ordering.chunk(start, _SAMPLED_ROWS)
            return jax.device_get(programs.run(_sums, covariance, params, rows))

        totals = threads.spread(of_chunk, range(0, len(level), _SAMPLED_ROWS))
        log_det, gram, count = (np.sum(parts, axis=0) for parts in zip(*totals, strict=True))
        root = _inverse_root(gram[:-1, :-1]) * integrate_trend
        white, correction = root @ gram[:-1, -1], root @ np.asarray(level.trend.whitener).T
        params = params | {"trend_coefs": params["trend_coefs"] + white @ correction}
        posterior = LevelPosterior(
            covariance,
            level.bases,
            as_draws(params),
            support=level.x[:0],
            support_rho=(),
            weights=np.zeros((1, 0)),
            whitener=np.zeros((1, 0, 0)),
            correction=correction[None],
            local_rows=self._local_rows(level, covariance, params, below, scaled),
        )
        return posterior, densities.log_density(log_det, gram[-1, -1] - white @ white, count)

    def _local_rows(
        self,
        level: LevelData,
        covariance: Covariance,
        params: Values,
        below: Below,
        scaled: np.ndarray,
    ) -> LocalRows:
        tree, order = box_tree.build(scaled)
        rows = level.rows(below.moments, order % len(level), len(order))
        data = LocalRows(
            Neighbours(self.n_neighbors),
            tree,
            vecchia_likelihood.augmented(params, rows),
            np.where(order < len(level), level.copies[order % len(level)], -1),
            programs.run(densities.row_noise, covariance, params, rows),
            vecchia_likelihood.outputs(params, rows) - rows.trend.values @ params["trend_coefs"],
            rows.trend.values,
        )
        with programs.running_compiled():  # or each call would copy all rows to the device
            return jax.device_put(data)

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row from its nearest others. The trend stays, since one row barely moves it."""
        assert chain[-1].local_rows is not None
        copies, in_tree = np.asarray(chain[-1].local_rows.copies), np.zeros(len(level) + 1)
        in_tree[copies] = np.arange(len(copies))  # the fillers' -1 lands in the spare last entry

        def of_chunk(positions: np.ndarray) -> Any:
            tick(f"checking level {level.index}")
            return programs.run(_without_itself, chain[-1], positions.astype(int))

        positions = in_tree[level.copies[rows]]
        error, variance = padding.in_chunks(
            of_chunk, positions, chunk_rows(chain[-1:]), threads.spread
        )
        return level.z[rows] - error, variance

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """All rows are judged, so each only from as many neighbours as the likelihood uses."""
        data = chain[-1].local_rows
        assert data is not None
        fewer = data._replace(neighbours=Neighbours(-(-self.n_neighbors // 4)))
        mean, variance = self.leave_one_out(level, [chain[-1]._replace(local_rows=fewer)], rows)
        return outliers.by_residuals(level, level.z[rows] - mean, np.sqrt(variance), rows)

    def support_noise(self, level: LevelData, posterior: LevelPosterior) -> np.ndarray:
        return np.zeros((1, 0))

    def words(self) -> tuple[str, ...]:
        return (f"approximated by {self.n_neighbors} nearest neighbours",)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"n_neighbors": np.array(self.n_neighbors)}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], level: LevelData) -> "Vecchia":
        return cls(integer("n_neighbors", arrays["n_neighbors"].item()))


class _Sampled(Task):
    subsets_can_mislead = False  # even the first shows all scales

    def subset_sizes(self) -> list[int]:
        """The starts run on only two sizes of sample, since each size has to be compiled."""
        return [_RACED_ROWS] * (self.n_rows > 1.4 * _RACED_ROWS) + [self.n_rows]


def _sums(covariance: Covariance, params: Values, rows: Rows) -> tuple[Array, ...]:
    log_det, gram = vecchia_likelihood.sums(covariance, params, rows, params["trend_coefs"])
    more_log_det, scatter, repeats = densities.within_replicates(covariance, params, rows)
    return (
        log_det + more_log_det,
        jnp.asarray(gram).at[-1, -1].add(scatter),
        rows.mask.sum() + repeats,
    )


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """R with R' R = inverse(gram), except that a null column gets the coefficient 0."""
    diagonal = gram.diagonal()
    return np.linalg.inv(np.linalg.cholesky(gram + np.diag(np.where(diagonal > 0, 0.0, 1.0))))


def _without_itself(level: LevelPosterior, at: Array) -> tuple[Array, Array]:
    """The error and the variance of the rows at these positions in the tree."""
    data = level.local_rows
    assert data is not None
    points, copies = data.points.take(at), data.copies[at]
    kriged = local.kriged(level.covariance, level.only_draw, data, points, copies)
    of_trend = (data.basis[at] - kriged.basis) @ level.correction[0].T
    variance = kriged.variance + jnp.sum(of_trend**2, 1) + data.noise[at]
    return data.residual[at] - kriged.residual, variance


@dataclass(frozen=True)
class ByNeighbours(Profiled):
    """The profile likelihood, with each row given only its neighbours among the earlier ones."""

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = vecchia_likelihood.profile(
            self.covariance, params[0], rows[0], rescale=self.rescale
        )
        return value, [level]
