"""Point estimates of one level's parameters, given the posterior of the level below."""

from dataclasses import dataclass

import numpy as np

from jaxmfgp._estimation import em
from jaxmfgp._estimation.objectives import Direct, Objective, Profiled
from jaxmfgp._estimation.search import Optimum, Search, Task
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.scheduler import Job

_EM_ITERATIONS = 3


@dataclass(frozen=True)
class Estimator:
    """Maximum likelihood. `paper.py` has the paper's variant.

    Attributes:
        is_penalised: whether the priors of the length scales and of the optional parameters count
            too. A level that learns warps or categories has too many parameters to go without.
    """

    is_penalised: bool = False

    def space(self, problem: Subproblem) -> Space:
        """The level's parameters, with this estimator's bounds and first guess."""
        return problem.space()

    def task(self, problem: Subproblem, rng: np.random.Generator) -> Task:
        """What it maximises: the lowest level's profile likelihood, or an upper level's own."""
        if not problem.below:
            return self._profiled_task(problem, problem.profiled(self.space(problem)), rng)
        return self._task(Direct((problem.covariance,)), problem, self.space(problem), rng)

    def maximise(self, problem: Subproblem, search: Search) -> Job[Optimum]:
        """EM gains most in its first steps and then crawls, so a direct search finishes."""
        task = self.task(problem, search.rng)
        guess = task.spaces[0].guess
        if not problem.below or self.is_penalised or search.near is not None:
            return (yield from search.run(task, guess))
        guess, history = _after_em(problem, guess)
        optimum = yield from search.run(task, guess)
        report = optimum.report._replace(em_history=(*history, optimum.report.log_likelihood))
        return optimum._replace(report=report)

    def coupled_starts(self, task: Task, count: int, rng: np.random.Generator) -> np.ndarray:
        """Any starts that it adds to the usual ones of a coupled search."""
        return task.box.starts(0, rng)

    def _profiled_task(self, problem: Subproblem, space: Space, rng: np.random.Generator) -> Task:
        return self._task(Profiled((problem.covariance,), problem.can_rescale), problem, space, rng)

    def _task(
        self, objective: Objective, problem: Subproblem, space: Space, rng: np.random.Generator
    ) -> Task:
        level = problem.level
        return Task(
            f"level {level.index}",
            objective,
            [space],
            lambda n: [level.rows(problem.below, level.subset(n, rng))],
            level.n_observations,
            space.penalty if self.is_penalised else None,
        )


def _after_em(problem: Subproblem, params: Values) -> tuple[Values, list[float]]:
    """The parameters after a few iterations, and the log-likelihood before each."""
    history = []
    for _ in range(_EM_ITERATIONS):
        value, _, updated = em.iterate(problem, params)
        if not all(np.isfinite(leaf).all() for leaf in (value, *updated.values())):
            break
        history.append(value)
        params = updated
    return params, history
