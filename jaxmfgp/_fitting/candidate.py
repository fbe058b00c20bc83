"""A description on top of its fitted parent: what a level's estimation starts from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._estimation.reports import Report
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, LevelEstimate
from jaxmfgp._math.types import Values, as_draws
from jaxmfgp._runtime.scheduler import Job


class Candidate(NamedTuple):
    description: Description
    parent: FittedLevel | None

    def changed(self, **fields: Any) -> "Candidate":
        """The candidate with these fields of its description replaced."""
        return self._replace(description=replace(self.description, **fields))

    def freeing(self, *parameters: str) -> "Candidate":
        return self.changed(free=self.description.free | {*parameters})

    def holding(self, values: Values) -> "Candidate":
        free, held = self.description.free - {*values}, self.description.held | values
        return self.changed(free=free, held=held)

    def problem(self, *, plugin: bool) -> Subproblem:
        """Its estimation problem, given the plug-in chain below or the one that predictions use."""
        description, parent = self
        return Subproblem(
            description.data,
            lower=parent.data if parent else None,
            below=parent.at(description.data.x, plugin=plugin).moments if parent else None,
            free=description.free,
            held=description.held,
            inherited=parent.estimate.params if parent else {},
            covariance=description.covariance,
        )

    def at(self, params: Values, report: Report | None, rng: np.random.Generator) -> FittedLevel:
        """The level at this point estimate, which is its only draw so far."""
        description = self.description
        solver = description.solver.adapted(description.data, description.covariance, params, rng)
        estimate = LevelEstimate(replace(description, solver=solver), params, as_draws(params))
        fitted = FittedLevel(estimate, self.parent)
        if report is not None and solver.likelihood_is_bound:  # the search saw only some rows
            report = report._replace(log_likelihood=fitted.log_likelihood)
        fitted.report = report
        return fitted

    def point_estimate(self, search: Search) -> Job[tuple[FittedLevel, Optimum]]:
        solver, estimator = self.description.solver, self.description.inference.estimator
        optimum = yield from solver.maximise(estimator, self.problem(plugin=True), search)
        return self.at(optimum.params[0], optimum.report, search.rng), optimum
