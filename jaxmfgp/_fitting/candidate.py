"""A description on top of its fitted parents: what a level's estimation starts from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data.level_data import prepared
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.averaging import Sample
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Report, Search
from jaxmfgp._fitting import pure_noise
from jaxmfgp._fitting.description import AVERAGED, Description
from jaxmfgp._fitting.fitted_level import FittedLevel, LevelEstimate, below_of
from jaxmfgp._math.types import Values, as_draws
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers.solver import Solver


class Candidate(NamedTuple):
    description: Description
    parents: tuple[FittedLevel, ...]

    def changed(self, **fields: Any) -> "Candidate":
        """The candidate with these fields of its description replaced."""
        return self._replace(description=replace(self.description, **fields))

    def solved_by(self, solver: Solver) -> "Candidate":
        """The candidate under this solver, which then has no rival."""
        return self._replace(description=self.description.solved_by(solver)).changed(
            rival_solver=None
        )

    def freeing(self, *parameters: str) -> "Candidate":
        return self.changed(free=self.description.free | {*parameters})

    def holding(self, values: Values) -> "Candidate":
        free, held = self.description.free - {*values}, self.description.held | values
        return self.changed(free=free, held=held)

    def problem(self, *, plugin: bool) -> Subproblem:
        """Its estimation problem: with `plugin` for a search, and otherwise for the sampler."""
        description, parents = self
        lower = tuple(
            prepared(data, "none", data.outliers) if description.undone_below(data) else data
            for data in (parent.data for parent in parents)
        )
        problem = Subproblem(
            description.data,
            lower=lower,
            below=below_of(description, parents, plugin=plugin).moments,
            free=description.free,
            held=description.held,
            averaged=frozenset() if plugin else description.undecided & AVERAGED,
            has_wide_priors=description.inference.has_wide_priors,
            covariance=description.covariance,
        )
        return replace(problem, inherited=self.inherited(problem))

    def inherited(self, problem: Subproblem | None = None) -> Values:
        """The estimate of the level below or, of several sources, of the one that fits best."""
        if len(self.parents) < 2:
            return self.parents[0].estimate.params if self.parents else {}
        problem = problem or self.problem(plugin=not self.description.is_averaged)
        return self.parents[problem.regression.shares.argmax()].estimate.params

    def at(self, params: Values, report: Report | None, rng: np.random.Generator) -> FittedLevel:
        """The level at this point estimate, which is its only draw so far."""
        description = self.description
        solver = description.solver.adapted(description.data, description.covariance, params, rng)
        estimate = LevelEstimate(replace(description, solver=solver), params, as_draws(params))
        return FittedLevel(estimate, self.parents).reporting(report)

    def maximised(self, search: Search) -> Job[Optimum]:
        solver, estimator = self.description.solver, self.description.inference.estimator
        return solver.maximise(estimator, self.problem(plugin=True), search)

    def sample(self, rng: np.random.Generator) -> Job[Sample]:
        """Draws of its parameters, and its evidence. Above pure noise, rho is 0 in all of them."""
        (description, parents), problem = self, self.problem(plugin=False)
        is_unrelated = (
            parents
            and description.data.priors.rho is None
            and "link" not in description.free
            and all(pure_noise.is_pure_noise(lv.data, lv.log_likelihood) for lv in parents)
            and pure_noise.shows_no_link(problem)
        )
        space = problem.unrelated_space() if is_unrelated else problem.space()
        return averaging.sample_posterior(problem, space, description.inference.n_draws, rng)
