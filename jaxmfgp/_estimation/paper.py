"""The paper's appendix A: its bounds and first guess, its starts, and its EM."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmfgp._estimation import em
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.search import Optimum, Search, Task, maximise
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._parameters.space import Space
from jaxmfgp._parameters.transforms import Linear
from jaxmfgp._runtime.scheduler import Job

_ITERATIONS = 30
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class PaperEstimator(Estimator):
    """The paper's settings.

    Attributes:
        uses_em: whether upper levels get its full EM. A coupled fit does without: it needs only a
            starting point, which EM is slow to give.
    """

    uses_em: bool = True

    def space(self, problem: Subproblem) -> Space:
        """The default parameters, with the paper's bounds, and its guess on standardised data."""
        level, default = problem.level, problem.space()
        ranges = np.where(level.varies, np.ptp(level.x, axis=0), level.span)
        gaps = np.diff(np.sort(level.x, axis=0), axis=0).min(0) / ranges
        shortest = np.where(level.varies, np.where(gaps > 0, gaps, 1e-3), 1.0)
        variance, scaling = np.array(level.spread**2), problem.constant_rho(problem.rho_units)
        low = problem.lower[0].z.mean() if problem.lower else 0.0
        offset = np.mean(level.z - level.scaling.values @ scaling * low)
        rho_limit = 10.0 * level.scaling.whitener.any(axis=0)
        return (
            default.changed(
                "length_scales",
                guess=ranges / 2,
                transform=Linear(ranges),
                bounds=(shortest, 1.0),
                starts=tuple(map(np.exp, default["length_scales"].starts)),
                step=0.1,
            )
            .changed("variance", guess=variance, bounds=(-60.0, 10.0))
            .changed("noise_variance", guess=variance * (level.noise is None), bounds=(-40.0, 10.0))
            .changed("scaling_coefs", guess=scaling, bounds=(-rho_limit, rho_limit), step=0.5)
            .changed("trend_coefs", guess=level.least_squares_trend(np.full(len(level), offset)))
        )

    def task(self, problem: Subproblem, rng: np.random.Generator) -> Task:
        """The lowest level's profile likelihood, or an upper level's M-step."""
        if problem.below and not self.uses_em:
            return super().task(problem, rng)
        return self._profiled_task(problem, self._searched(problem), rng)

    def maximise(self, problem: Subproblem, search: Search) -> Job[Optimum]:
        """EM, with a multi-start search in every M-step."""
        if not problem.below or not self.uses_em:
            return (yield from super().maximise(problem, search))
        params, searched = search.warm or self.space(problem).guess, self._searched(problem)
        value, latent, _ = em.iterate(problem, params)
        history = [value]
        for _ in range(_ITERATIONS):
            task = self._profiled_task(replace(problem, below=(latent,)), searched, search.rng)
            # With the current point among the starts, Q cannot fall, so nor can the likelihood.
            starts = task.box.starts(search.n_starts - 1, search.rng)
            best = yield from maximise(task, starts, task.encode([params])[None], search.strategy)
            (params,) = best.params
            value, latent, _ = em.iterate(problem, params)
            history.append(value)
            if has_settled := _has_settled(problem, history):
                break
        report = best.report._replace(log_likelihood=value, converged=has_settled)
        return best._replace(report=report._replace(em_history=tuple(history)))

    def coupled_starts(self, task: Task, count: int, rng: np.random.Generator) -> np.ndarray:
        """The first guess, and starts anywhere within the bounds of all levels' parameters."""
        anywhere = task.box._replace(start_lower=task.box.lower, start_upper=task.box.upper)
        guess = task.encode([space.guess for space in task.spaces])
        return np.vstack([guess, anywhere.starts(count - 1, rng)])

    def _searched(self, problem: Subproblem) -> Space:
        """The parameters without a closed form. Their starts lie anywhere within their bounds."""
        left = problem.profiled(self.space(problem))
        return Space(left.level, tuple(replace(p, starts=p.bounds) for p in left))


def _has_settled(problem: Subproblem, history: list[float]) -> bool:
    # The stopping rule is relative, so it reads the standardised likelihood.
    last = np.array(history[-2:]) + len(problem.level) * np.log(problem.level.spread)
    last -= problem.level.log_jacobian
    return bool(np.ptp(last) < _TOLERANCE * max(*np.abs(last), 1))
