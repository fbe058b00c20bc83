"""The exact solver at a level whose observations include derivatives."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Rows
from jaxmfgp._estimation.densities import m_step
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.types import Values
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers
from jaxmfgp._solvers.exact import Exact, mixed_over_draws, undetermined_without

# So many observations determine the parameters well, and a search of more would take minutes.
_MOST_SEARCHED = 1100
# Many derivatives leave the likelihood few optima, so the starts are fewer in proportion.
_OBSERVED_BY_ALL_STARTS, _FEWEST_STARTS = 2000, 4


@dataclass(frozen=True)
class WithGradients(Exact):
    """It conditions on all observations, but estimates the parameters from some of the rows."""

    name = "gradients"
    searches_all_rows = False

    def support_size(self, level: LevelData) -> int:
        return len(level.slots())

    def maximise(self, estimator: Estimator, problem: Subproblem, search: Search) -> Job[Optimum]:
        task = estimator.task(problem, search.rng)
        task = replace(task, n_rows=min(task.n_rows, _MOST_SEARCHED))
        n_starts = min(search.n_starts, max(_OBSERVED_BY_ALL_STARTS // task.n_rows, _FEWEST_STARTS))
        optimum = yield from search._replace(n_starts=n_starts).run(task, task.spaces[0].guess)
        if task.n_rows == problem.level.n_observations or problem.below or not problem.can_rescale:
            return optimum
        return optimum._replace(params=[_rescaled_on_all_rows(problem, optimum.params[0])])

    def leave_one_out(
        self, level: LevelData, chain: Chain, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row leaves with its gradient, which would otherwise give its value away."""
        posterior, slots = chain[-1], level.slots()
        whitener, correction, weights = map(
            np.asarray, (posterior.whitener, posterior.correction, posterior.weights)
        )
        groups = np.where(slots >= 0, level.copies[level.row_of_each[slots]], -1)
        errors, variances = np.empty((2, len(weights), len(rows)))
        for i, row in enumerate(rows.tolist()):
            block = np.flatnonzero(groups == level.copies[row])
            whole, known = (
                f[..., block].swapaxes(1, 2) @ f[..., block] for f in (whitener, correction)
            )
            if (whole - known)[:, 0, 0].min() <= 1e-12 * whole[:, 0, 0].max():
                raise undetermined_without(row)
            of_value = np.linalg.inv(whole - known)[:, 0]
            errors[:, i], variances[:, i] = (of_value * weights[:, block]).sum(1), of_value[:, 0]
        error, variance = mixed_over_draws(errors, variances)
        return level.z[rows] - error, variance

    def outliers(self, level: LevelData, chain: Chain, rows: np.ndarray) -> list[int]:
        """Each row is judged by a prediction that has seen neither its value nor its gradient."""
        mean, variance = self.leave_one_out(level, chain, rows)
        return outliers.by_residuals(level, level.z[rows] - mean, np.sqrt(variance), rows)


def _rescaled_on_all_rows(problem: Subproblem, params: Values) -> Values:
    """The parameters with the factor common to all variances that is likeliest on all the rows.

    Many length scales fit the few searched rows better than they fit others, which would make the
    intervals too narrow. The factor has a closed form, and leaves the mean as it is.
    """
    arguments = problem.covariance.within_box, params, problem.level.rows()
    return jax.device_get(programs.run(_at_best_scale, *arguments, rows=problem.level.size))


def _at_best_scale(covariance: Covariance, params: Values, rows: Rows) -> Values:
    return m_step(covariance, params, rows, rescale=True)[1]
