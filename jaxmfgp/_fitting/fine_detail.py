"""A level's point estimate, with the two choices that need all of its rows.

Other choices are made on a subset of the rows, but a subset does not show fine detail.

One is whether inducing points or nearest neighbours serve the level better. The other is which
kernel suits it at the shortest distances as well as at the longest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._covariance.stationary import KERNEL_CHOICES
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math import kernels
from jaxmfgp._posterior.predictive import in_chunks, latent_mean
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import neighbours
from jaxmfgp._solvers.vecchia import Vecchia

_TRIAL_ROWS = 8192  # that inducing points are tried on, since streaming all would take long
_HELD_OUT_ROWS = 2048
_NEGLIGIBLE = 1e-4  # as a share of the outputs' variance


class _Trial(NamedTuple):
    """A fit by inducing points, conditioned on only some of its level's rows.

    Attributes:
        excess_variance: the most that the other rows would take off its error variance, as a share
            of the noise. A regression on m points from n rows adds a share m / n.
    """

    fitted: FittedLevel
    excess_variance: float

    @classmethod
    def of(cls, fitted: FittedLevel, level: LevelData) -> "_Trial":
        part = level.take(_some_rows(len(level), _TRIAL_ROWS))
        excess_variance = fitted.description.solver.support_size(level) * (
            1 / len(part) - 1 / len(level)
        )
        return cls(fitted.changed(data=part), excess_variance)


def point_estimate(description: Description, search: Search) -> Job[tuple[FittedLevel, Optimum]]:
    """The level at its optimum, under its other solver if that suits it better.

    An upper level takes that one above nearest neighbours, which make an exact level slow. The
    lowest level tries it, at the cost of a second fit, if the first has left detail unexplained.
    """
    alternative, parents = description.other_solver, description.parents
    afresh = search._replace(warm=None, near=None)  # the alternative may have other parameters
    solvers_below = (level.description.solver for parent in parents for level in parent.lineage)
    if alternative is not None and any(isinstance(solver, Vecchia) for solver in solvers_below):
        description, search = description.solved_by(alternative), afresh
    fitted, optimum = yield from _estimated(description, search)
    if alternative is not None and not parents:
        trial = _Trial.of(fitted, fitted.data)
        if _misses_detail(trial, fitted.data):
            other, its_optimum = yield from _estimated(description.solved_by(alternative), afresh)
            if len(other.data) < len(fitted.data):  # the alternative has merged replicates
                trial = _Trial.of(fitted, other.data)
            if _predicts_better(other, trial):
                fitted, optimum = other, its_optimum
    return fitted.reporting(optimum.report), optimum


def _estimated(description: Description, search: Search) -> Job[tuple[FittedLevel, Optimum]]:
    if isinstance(solver := description.solver, Vecchia):
        search = search._replace(near=None)  # an exact fit of a subset has other parameters
    if isinstance(solver, Vecchia) and "kernel" in description.undecided:
        description = replace(description, undecided=description.undecided - {"kernel"})
        description, optimum = yield from _with_best_kernel(description, solver, search)
    else:
        optimum = yield from description.maximised(search)
    return FittedLevel.at(description, optimum.params[0], search.rng), optimum


def _with_best_kernel(
    description: Description, solver: Vecchia, search: Search
) -> Job[tuple[Description, Optimum]]:
    """From Matern 3/2, it tries the exponential kernel, and failing that, ever smoother ones."""

    def scored(option: Description, near: Optimum | None) -> Job[tuple[Optimum, float]]:
        optimum = yield from option.maximised(search._replace(near=near))
        problem = option.problem(plugin=True)
        return optimum, solver.score_at_all_distances(problem, optimum.params[0])

    choosing = replace(description, covariance=description.covariance.with_kernel_choice())
    indices = np.arange(len(KERNEL_CHOICES), dtype=float)[::-1]
    first, *smoother = (choosing.holding({"kernel_index": np.array(i)}) for i in indices)
    rougher = replace(first, covariance=description.covariance.with_kernel(kernels.matern12))
    best, (optimum, score) = first, (yield from scored(first, None))
    trial, trial_score = yield from scored(rougher, optimum)
    if trial_score > score:
        return rougher, trial
    for option in smoother:
        trial, trial_score = yield from scored(option, optimum)
        if trial_score <= score:
            break
        best, optimum, score = option, trial, trial_score
    return best, optimum


def _misses_detail(trial: _Trial, level: LevelData) -> bool:
    """Whether inducing points leave detail unexplained.

    Either their solver says so, or neighbouring rows have similar residuals, which noise would not.
    """
    chain, description = trial.fitted.chain, trial.fitted.description
    if description.solver.warnings(level, chain[-1]):
        return True
    scaled = neighbours.scaled_rows(description.covariance, trial.fitted.params, level.x)
    rows = _some_rows(len(level), _HELD_OUT_ROWS)
    nearest_two = KDTree(scaled, balanced_tree=False).query(scaled[rows], 2)[1]
    first, second = (
        level.z[own] - in_chunks(latent_mean, chain, level.x[own])[0] for own in nearest_two.T
    )
    products = first * second - trial.excess_variance * first**2
    return _exceeds(products, _NEGLIGIBLE * level.spread**2, standard_errors=4)


def _predicts_better(alternative: FittedLevel, trial: _Trial) -> bool:
    """Whether it gives higher leave-one-out log-densities to some of the trial's rows."""
    rows = _some_rows(len(alternative.data), _TRIAL_ROWS)[:_HELD_OUT_ROWS]
    gains = _log_densities(alternative, rows) - _log_densities(trial.fitted, np.arange(len(rows)))
    return _exceeds(gains - trial.excess_variance / 2, 0.0, standard_errors=2)


def _log_densities(fitted: FittedLevel, rows: np.ndarray) -> np.ndarray:
    mean, variance = fitted.leave_one_out(rows)
    return -0.5 * (np.log(2 * np.pi * variance) + (fitted.data.z[rows] - mean) ** 2 / variance)


def _exceeds(values: np.ndarray, limit: float, *, standard_errors: int) -> bool:
    """Whether their mean is above the limit, and above 0 by more than chance would put it."""
    return bool(values.mean() > max(limit, standard_errors * values.std() / len(values) ** 0.5))


def _some_rows(n: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(n, min(n, count), replace=False)
