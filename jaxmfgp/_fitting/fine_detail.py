"""Two choices for a large level that no subset of its rows can make, since it hides fine detail.

One is whether inducing points or nearest neighbours serve the level better. The other is which
kernel suits it at the shortest distances as well as at the longest.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._covariance import smoothness
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Points, Vector
from jaxmfgp._posterior import local
from jaxmfgp._posterior.chain import Chain, predict
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime.scheduler import Job

_HELD_OUT_ROWS = 2048
_NEGLIGIBLE = 1e-4  # as a share of the outputs' variance


def by_better_solver(fitted: FittedLevel, search: Search) -> Job[FittedLevel]:
    """The level as it is, or by its rival solver if that predicts held-out rows better.

    The rival costs a second fit, so it runs only if the first has left detail unexplained.
    """
    description = fitted.estimate.description
    if description.rival_solver is None or not _misses_detail(fitted):
        return fitted
    candidate = Candidate(description.solved_by(description.rival_solver), fitted.parent)
    candidate, optimum = yield from with_best_kernel(candidate, search)
    rival, same_rows = candidate.at(optimum.params[0], optimum.report, search.rng), fitted
    if len(rival.data) < len(fitted.data):  # the rival has merged replicates
        estimate = fitted.estimate._replace(description=replace(description, data=rival.data))
        same_rows = FittedLevel(estimate, fitted.parent)
    gains = _held_out_log_densities(rival) - _held_out_log_densities(same_rows)
    return rival if _exceeds(gains, 0.0, standard_errors=2) else fitted


def with_best_kernel(candidate: Candidate, search: Search) -> Job[tuple[Candidate, Optimum]]:
    """The candidate's optimum. If its kernel is undecided, that of the kernel that scores best.

    From Matern 3/2, it tries the exponential kernel, and failing that, ever smoother ones.
    """
    description = candidate.description
    if "kernel" not in description.undecided:
        return candidate, (yield from candidate.maximised(search))

    def scored(option: Candidate, near: Optimum | None) -> Job[tuple[Optimum, float]]:
        optimum = yield from option.maximised(search._replace(near=near))
        arguments = description.data, option.description.covariance, optimum.params[0]
        return optimum, description.solver.score_at_all_distances(*arguments)

    choosing = candidate.changed(covariance=description.covariance.with_kernel_choice())
    indices = np.arange(len(smoothness.CHOICES), dtype=float)[::-1]
    first, *smoother = (choosing.holding({"kernel_index": np.array(i)}) for i in indices)
    rougher = first.changed(covariance=description.covariance.with_kernel(kernels.matern12))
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


def _misses_detail(fitted: FittedLevel) -> bool:
    """Whether its solver says so, or neighbouring rows have like residuals, as noise would not."""
    level, chain, description = fitted.data, fitted.chain, fitted.estimate.description
    if description.solver.warnings(level, chain[-1]):
        return True
    scaled = local.scaled_rows(description.covariance, fitted.estimate.params, level.x)
    rows = _some_rows(len(level))
    nearest_two = KDTree(scaled, balanced_tree=False).query(scaled[rows], 2)[1]
    residuals = (level.z[own] - in_chunks(_mean, chain, level.x[own])[0] for own in nearest_two.T)
    products = np.multiply(*residuals)
    return _exceeds(products, _NEGLIGIBLE * level.spread**2, standard_errors=4)


def _held_out_log_densities(fitted: FittedLevel) -> np.ndarray:
    level, rows = fitted.data, _some_rows(len(fitted.data))
    mean, variance = fitted.estimate.description.solver.leave_one_out(level, fitted.chain, rows)
    return -0.5 * (np.log(2 * np.pi * variance) + (level.z[rows] - mean) ** 2 / variance)


def _exceeds(values: np.ndarray, limit: float, *, standard_errors: int) -> bool:
    """Whether their mean is above the limit, and above 0 by more than chance would put it."""
    return bool(values.mean() > max(limit, standard_errors * values.std() / len(values) ** 0.5))


def _some_rows(n: int) -> np.ndarray:
    return np.random.default_rng(0).choice(n, min(n, _HELD_OUT_ROWS), replace=False)


def _mean(chain: Chain, x: Points) -> tuple[Vector]:
    return (predict(chain, x).mean,)
