"""Serve a large level with fine detail from each point's nearest rows, in linear time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import InheritedError
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparing import prepared, transform_name
from jaxmfgp._data.scalars import integer
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search, Task
from jaxmfgp._math.types import Array, Values, as_draws, first_draw
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior
from jaxmfgp._posterior.predictive import chunk_rows
from jaxmfgp._runtime import padding, programs, threads
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._runtime.threads import tick
from jaxmfgp._solvers import neighbours, vecchia_likelihood
from jaxmfgp._solvers.neighbours import CellMeans, NearestRows, Neighbours, build_tree
from jaxmfgp._solvers.solver import Solved, Solver, gradients_refused
from jaxmfgp._solvers.vecchia_likelihood import ByNeighbours, Ordering

_RACED_ROWS, _SAMPLED_ROWS = 256, 4096  # of the likelihood: for all starts, and for the best
_MOST_PASSES = 3
_VALUES_PER_ROW = 4  # beside its inputs
_SETTLED = 1.5  # the factor by which a ratio of two length scales may move without a further pass


@dataclass(frozen=True)
class Vecchia(Solver):
    """Estimates by `vecchia_likelihood.py`, and predicts by `neighbours.py`.

    Attributes:
        n_neighbors: of each row in the likelihood. A prediction uses four times as many.
        cell_means: whether a point far from any row is predicted from `CellMeans`. Models saved
            without them are not, so that their predictions stay the same.
    """

    n_neighbors: int = 20
    cell_means: bool = True

    name = "vecchia"

    def check(self, level: LevelData, *, is_coupled: bool, is_differentiated: bool) -> None:
        if is_differentiated:
            raise gradients_refused(
                level,
                "a prediction from nearest neighbours jumps where they change, so it has no "
                "derivative; use approximation='exact', or 'inducing' at a level without gradients",
            )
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

    def adapted(self, level: LevelData, covariance: Covariance) -> tuple[LevelData, Covariance]:
        """Replicates are merged, since they would otherwise crowd out all other neighbours.

        The preset's plane is dropped: fitted to a few near rows, it would carry their slope far
        into a gap. An upper level models the error that it inherits.
        """
        if level.replicates is None:
            merging = replace(level.observed, merges_replicates=True)
            level = prepared(merging, transform_name(level), level.outliers, level.transform)
        inherited = InheritedError() if level.parents else None
        return level, replace(covariance.without_plane(), inherited=inherited)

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
        report = optimum.report._replace(starts=reports[0].starts)
        return optimum._replace(report=report).of_a_sample()

    def score_at_all_distances(self, problem: Subproblem, params: Values) -> float:
        """The mean log-density of rows given others, with far and near others weighted alike.

        The likelihood of dense rows is almost all about the shortest distances. A kernel that is
        chosen by it can be overconfident across a gap.
        """
        rows = self._ordering(problem, params).sample(_SAMPLED_ROWS, by_doublings=True)
        totals = programs.run(vecchia_likelihood.totals, problem.covariance, params, rows)
        log_det, gram, _ = jax.device_get(totals)
        return float(-0.5 * (log_det + gram[-1, -1]) / rows.mask.sum())

    def _ordering(self, problem: Subproblem, params: Values) -> Ordering:
        scaled = neighbours.scaled_rows(problem.covariance, params, problem.level.x)
        return Ordering(problem.level, problem.below, scaled, self.n_neighbors)

    def condition(
        self, level: LevelData, covariance: Covariance, draws: Values, below: Below, integrate: bool
    ) -> Solved:
        params = first_draw(draws)
        scaled = neighbours.scaled_rows(covariance, params, level.x)
        ordering = Ordering(level, below.moments, scaled, self.n_neighbors)

        def of_chunk(start: int) -> Any:
            tick(f"conditioning level {level.index}")
            rows = ordering.chunk(start, _SAMPLED_ROWS)
            return jax.device_get(programs.run(vecchia_likelihood.totals, covariance, params, rows))

        totals = threads.spread(of_chunk, range(0, len(level), _SAMPLED_ROWS))
        log_det, gram, count = (np.sum(parts, axis=0) for parts in zip(*totals, strict=True))
        root = _inverse_root(gram[:-1, :-1]) * integrate
        white, correction = root @ gram[:-1, -1], root @ np.asarray(level.trend.whitener).T
        params = params | {"trend_coefs": params["trend_coefs"] + white @ correction}
        tree, order = build_tree(scaled)
        rows = level.rows(below.moments, order % len(level), len(order))
        nearest = NearestRows(
            Neighbours(self.n_neighbors),
            tree,
            vecchia_likelihood.augmented(params, rows),
            np.where(order < len(level), level.copies[order % len(level)], -1),
            programs.run(densities.row_noise, covariance, params, rows),
            vecchia_likelihood.outputs(params, rows) - rows.trend.values @ params["trend_coefs"],
            rows.trend.values,
            correction,
        )
        if self.cell_means:
            cells = CellMeans.of(tree.points, nearest.observed, nearest.neighbours.for_marginals)
            nearest = replace(nearest, cells=cells)
        with programs.running_compiled():  # or each call would copy all rows to the device
            nearest = jax.device_put(nearest)
        value = densities.log_density(log_det, gram[-1, -1] - white @ white, count)
        return Solved(nearest, as_draws(params), value)

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row from its nearest others. The trend stays, since one row barely moves it."""
        copies = np.asarray(cast(NearestRows, chain[-1].conditioned).copies)
        in_tree = np.zeros(len(level) + 1)
        in_tree[copies] = np.arange(len(copies))  # the fillers' -1 lands in the spare last entry

        def of_chunk(positions: np.ndarray) -> Any:
            tick(f"checking level {level.index}")
            return programs.run(_without_itself, chain[-1], positions.astype(int))

        positions, size = in_tree[level.copies[rows]], chunk_rows(chain[-1:])
        error, variance = padding.in_chunks(of_chunk, positions, size, threads.spread)
        return level.z[rows] - error, variance

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """All rows are judged, so each only from as many neighbours as the likelihood uses."""
        nearest = cast(NearestRows, chain[-1].conditioned)
        fewer = replace(nearest, neighbours=Neighbours(-(-self.n_neighbors // 4)))
        return super().outliers(level, [chain[-1]._replace(conditioned=fewer)], rows)

    def words(self) -> tuple[str, str]:
        return f", approximated by {self.n_neighbors} nearest neighbours", ""

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "n_neighbors": np.array(self.n_neighbors),
            "cell_means": np.array(1.0 * self.cell_means),
        }

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], level: LevelData) -> "Vecchia":
        return cls(integer("n_neighbors", arrays["n_neighbors"].item()), bool(arrays["cell_means"]))


class _Sampled(Task):
    subsets_can_mislead = False  # even the first shows all scales

    def subset_sizes(self) -> list[int]:
        """The starts run on only two sizes of sample, since each size has to be compiled."""
        return [_RACED_ROWS, self.n_rows] if self.n_rows > 1.4 * _RACED_ROWS else [self.n_rows]


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """R with R' R = inverse(gram), except that a null column gets the coefficient 0."""
    diagonal = gram.diagonal()
    return np.linalg.inv(np.linalg.cholesky(gram + np.diag(np.where(diagonal > 0, 0.0, 1.0))))


def _without_itself(level: LevelPosterior, at: Array) -> tuple[Array, Array]:
    """The error and the variance of the rows at these positions in the tree."""
    data = cast(NearestRows, level.conditioned)
    points, copies = data.points.take(at), data.copies[at]
    kriged = neighbours.kriged(level.covariance, level.only_draw, data, points, copies)
    of_trend = (data.basis[at] - kriged.basis) @ data.trend_root.T
    variance = kriged.variance + jnp.sum(of_trend**2, 1) + data.noise[at]
    return data.residual[at] - kriged.residual, variance
