"""Where runs fail: a Gaussian-process classifier of the runs so far.

It has a logistic link, and is fitted by Laplace's method, as in chapter 3 of Rasmussen and Williams
(2006). The evidence chooses among a few kernels, which range from failures that strike anywhere,
through small pockets, to one side of a plane.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.special import expit, log_expit

from jaxmfgp._decisions.region import Region
from jaxmfgp._decisions.runs import Runs
from jaxmfgp._runtime.padding import in_chunks

_MOST_RUNS = 200  # of each outcome, that the classifier is fitted to
_SHARED = 0.7  # the correlation between two levels' log-odds at one point
# In the unit box. A failed run is never repeated within the first distance. Up to the second, or to
# its level's nearest sound run, it lowers the chance even if failures seem to strike at random.
_SAME, _NEAR = 1e-3, 0.1
# The model of the results knows nothing of a failing region, and promises gains there that dwarf
# all others. So below these log-odds of success, the log gain falls this steeply with them.
_SAFE_ODDS, _STEEPNESS = 0.6, 100.0


class Kernel(NamedTuple):
    """Matern 5/2, plus a constant."""

    length_scale: float  # as a share of the box's diagonal
    amplitude: float  # of the log-odds

    def between(self, region: Region, a: Runs, b: Runs) -> np.ndarray:
        r = region.distances(a.x, b.x) * np.sqrt(5 / a.x.shape[1]) / self.length_scale
        alike = np.where(a.levels[:, None] == b.levels, 1.0, _SHARED)
        return alike * (2.0 + self.amplitude**2 * (1 + r + r**2 / 3) * np.exp(-r))


_KERNELS = Kernel(1.0, 0.0), Kernel(0.1, 4.0), Kernel(0.3, 10.0), Kernel(1.0, 40.0)


class Laplace(NamedTuple):
    """The posterior of the log-odds of success, as a Gaussian about its mode."""

    weights: np.ndarray
    whitener: np.ndarray
    prior_variance: float
    log_evidence: float

    @classmethod
    def of(cls, covariance: np.ndarray, is_sound: np.ndarray) -> "Laplace":
        """By Newton's method on the log-odds at the runs."""
        odds = np.zeros(len(is_sound))
        for _ in range(50):
            chances = expit(odds)
            root = np.sqrt(chances * (1 - chances))
            factor = cholesky(np.eye(len(odds)) + root[:, None] * covariance * root, lower=True)
            pull = root**2 * odds + is_sound - chances
            weights = pull - root * cho_solve((factor, True), root * (covariance @ pull))
            odds, before = covariance @ weights, odds
            if np.abs(odds - before).max() < 1e-2:
                break
        fit = log_expit(np.where(is_sound, odds, -odds)).sum() - weights @ odds / 2
        whitener = solve_triangular(factor, np.diag(root), lower=True)
        return cls(weights, whitener, covariance[0, 0], fit - np.log(factor.diagonal()).sum())

    def log_odds(self, cross: np.ndarray) -> np.ndarray:
        """At points with these covariances with the runs. Their doubt draws them towards 0."""
        variance = self.prior_variance - ((cross @ self.whitener.T) ** 2).sum(1)
        return cross @ self.weights / np.sqrt(1 + np.pi / 8 * variance)


@dataclass(frozen=True, eq=False)
class Failures:
    """The classifier, and the failed runs themselves.

    Attributes:
        runs: those that it is fitted to.
        failed: the inputs of all the failed runs, each with its reach in `radii`.
    """

    region: Region
    runs: Runs
    kernel: Kernel
    fit: Laplace
    failed: np.ndarray
    radii: np.ndarray
    n_levels: int

    @classmethod
    def among(cls, runs: Runs, region: Region, n_levels: int) -> "Failures | None":
        """None if no run has failed."""
        failed, done = runs.having("failed"), runs.having("done")
        if not len(failed.x):
            return None
        gaps = [
            region.distances(point[None], done.x[done.levels == level]).min(initial=_NEAR)
            for point, level in zip(failed.x, failed.levels, strict=True)
        ]
        runs = Runs.joined(*map(_thinned, (done, failed)))
        is_sound = runs.statuses == "done"
        fits = [Laplace.of(kernel.between(region, runs, runs), is_sound) for kernel in _KERNELS]
        best = np.argmax([fit.log_evidence for fit in fits])
        radii = np.maximum(gaps, 2 * _SAME)
        return cls(region, runs, _KERNELS[best], fits[best], failed.x, radii, n_levels)

    def log_weight(self, x: np.ndarray, level: int) -> np.ndarray:
        """What a run's gain counts for: its chance of success, and much less where that is low.

        Where even the sound runs had low odds, theirs count as safe.
        """
        odds, gaps = self._at(x, level)
        with np.errstate(divide="ignore"):
            return log_expit(odds) - _STEEPNESS * (self._safe_odds - odds).clip(0) + np.log(gaps)

    def are_likely(self, x: np.ndarray) -> np.ndarray:
        """Whether a top-level run at each point is likelier to fail than not."""
        odds, gaps = self._at(x, -1)
        return expit(odds) * gaps < 0.5

    @cached_property
    def _safe_odds(self) -> float:
        sound = self.runs.having("done").x
        return min(_SAFE_ODDS, np.median(self._at(sound, -1)[0])) if len(sound) else -np.inf

    def _at(self, x: np.ndarray, level: int) -> list[np.ndarray]:
        """The log-odds of success, and the share of the way out of the nearest failed run's reach.

        A run at a lower level counts as sound only where the top level would be too.
        """

        def of_chunk(x: np.ndarray) -> list[np.ndarray]:
            asked = (Runs.of(x, k, "") for k in {level % self.n_levels, self.n_levels - 1})
            covariances = (self.kernel.between(self.region, at, self.runs) for at in asked)
            odds = [*map(self.fit.log_odds, covariances)]
            gaps = (self.region.distances(x, self.failed) - _SAME) / (self.radii - _SAME)
            return [np.min(odds, axis=0), gaps.clip(0, 1).min(1)]

        return in_chunks(of_chunk, x, min(len(x), 4096))

    def replaced(self, x: np.ndarray) -> np.ndarray:
        """As many points, of those that can be run: the others need not be learned."""
        kept = x[~self.are_likely(x)]
        return np.resize(kept, x.shape) if len(kept) else x


def _thinned(runs: Runs) -> Runs:
    """The latest runs, and first those of the levels that have fewest."""
    keys = np.lexsort([-np.arange(len(runs.x)), np.bincount(runs.levels)[runs.levels]])
    return Runs(*(column[keys[:_MOST_RUNS]] for column in runs))
