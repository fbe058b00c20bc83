"""What a level's model is, declared before it is fitted, and the estimation that follows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData, prepared
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.averaging import Sample
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._math.types import Values
from jaxmfgp._posterior.below import Below
from jaxmfgp._posterior.cokriging import LevelPosterior
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers.solver import Solved, Solver

if TYPE_CHECKING:
    from jaxmfgp._fitting.fitted_level import FittedLevel

Choice: TypeAlias = Literal[
    "kernel",
    "transform",
    "warps",
    "link",
    "noise_coefs",
    "categories",
    "roughness",
    "roughness below",
    "outliers",
]

# A level with few rows does not make these choices. Its draws cover all their outcomes.
AVERAGED: frozenset[Choice] = frozenset(["kernel", "link", "noise_coefs"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """One level's model. The plain model, every option and every preset are all descriptions.

    Attributes:
        data: the rows that are modelled, on the output scale and without outliers.
        covariance: the terms of its own process, and its noise.
        rival_solver: one that may yet replace `solver`; see `fine_detail.py`.
        estimator: of the point estimate.
        integrates_trend: whether the posterior carries the uncertainty of the trend.
        n_draws: how many parameter draws predictions average over; 1 means the point estimate.
        preset: whose priors it has; see `PriorContext`.
        has_mixture_intervals: whether intervals are quantiles of the mixture over the draws.
            Otherwise they are Gaussian, with that mixture's mean and variance.
        free: those of the covariance's optional parameters that are estimated.
        held: values for optional parameters that are not free. Any others are off.
        undecided: what is left for the data to choose; see `_preset/proposals.py`.
        follows_users_units: whether a level without a transform is linear in the level below as
            the user gave it, rather than in that level's transformed outputs. A transform that the
            user did not name must not change the relation between the levels.
        is_differentiated: whether this level, or one that is built on it, has gradients.
        parents: the fitted levels that `data.parents` numbers. `on` adds them once they are fitted.
    """

    data: LevelData
    covariance: Covariance
    solver: Solver
    rival_solver: Solver | None = None
    estimator: Estimator
    integrates_trend: bool
    n_draws: int
    preset: str | None
    has_mixture_intervals: bool
    free: frozenset[str] = frozenset()
    held: Values = field(default_factory=dict)
    undecided: frozenset[Choice] = frozenset()
    follows_users_units: bool = False
    is_differentiated: bool = False
    parents: tuple["FittedLevel", ...] = ()

    @property
    def is_averaged(self) -> bool:
        return self.n_draws > 1

    @property
    def is_ranked_by_evidence(self) -> bool:
        """An upper level with few rows would overfit the likelihood, but not the evidence."""
        return self.is_averaged and (bool(self.data.parents) or self.preset == "search")

    @property
    def is_only_sampled(self) -> bool:
        """Whether its likeliest draw serves as its point estimate, which spares a search."""
        return self.is_ranked_by_evidence and self.preset in ("auto", "search")

    def undone_below(self, lower: LevelData) -> OutputTransform | None:
        """The transform of a parent level, if this level undoes it before rho applies."""
        is_undone = self.follows_users_units and self.data.transform is None
        return lower.transform if is_undone else None

    def why_no_roughness(self, upper: "Description") -> str | None:
        """The reason, if none of this level's residuals can pass up to that one."""
        if self.data.noise is not None:
            return "it is a share of the estimated noise below, and that noise is given"
        if reason := self.solver.why_no_roughness(self.data):
            return reason
        if not upper.data.shares_inputs(self.data):
            return "it shares no input with the level below"
        return None

    def on(self, fitted: Sequence["FittedLevel"]) -> "Description":
        """The model on top of its parents, which are among these levels from 0 up."""
        return replace(self, parents=tuple(fitted[index] for index in self.data.parents))

    def solved_by(self, solver: Solver, rival: Solver | None = None) -> "Description":
        data, covariance = solver.adapted(self.data, self.covariance)
        return replace(self, data=data, covariance=covariance, solver=solver, rival_solver=rival)

    def plugged_in(self) -> "Description":
        """The same model, with its point estimate taken as exact."""
        return replace(self, integrates_trend=False, n_draws=1)

    def freeing(self, *parameters: str) -> "Description":
        return replace(self, free=self.free | {*parameters})

    def holding(self, values: Values) -> "Description":
        return replace(self, free=self.free - {*values}, held=self.held | values)

    def below(self, *, plugin: bool) -> Below:
        """The parents' posteriors at the level's rows."""
        return Below.joined([parent.below_for(self, plugin=plugin) for parent in self.parents])

    def problem(self, *, plugin: bool) -> Subproblem:
        """Its estimation problem: with `plugin` for a search, and otherwise for the sampler."""
        lower = tuple(
            prepared(data, "none", data.outliers) if self.undone_below(data) else data
            for data in (parent.data for parent in self.parents)
        )
        problem = Subproblem(
            self.data,
            lower=lower,
            below=self.below(plugin=plugin).moments,
            free=self.free,
            held=self.held,
            averaged=frozenset() if plugin else self.undecided & AVERAGED,
            preset=self.preset,
            covariance=self.covariance,
        )
        return replace(problem, inherited=self.inherited(problem))

    def inherited(self, problem: Subproblem | None = None) -> Values:
        """The estimate of the level below or, of several sources, of the one that fits best."""
        if len(self.parents) < 2:
            return self.parents[0].params if self.parents else {}
        problem = problem or self.problem(plugin=not self.is_averaged)
        return self.parents[problem.regression.shares.argmax()].params

    def maximised(self, search: Search) -> Job[Optimum]:
        return self.solver.maximise(self.estimator, self.problem(plugin=True), search)

    def sample(self, rng: np.random.Generator, start: np.ndarray | None = None) -> Job[Sample]:
        """Draws of its parameters, and its evidence. Above pure noise, rho is 0 in all of them."""
        problem = self.problem(plugin=False)
        is_unrelated = (
            self.parents
            and self.data.priors.rho is None
            and "link" not in self.free
            and all(averaging.is_pure_noise(lv.data, lv.log_likelihood) for lv in self.parents)
            and averaging.shows_no_link(problem)
        )
        space = problem.unrelated_space() if is_unrelated else problem.space()
        return averaging.sample_posterior(problem, space, self.n_draws, rng, start)

    def posterior(self, solved: Solved, lower: Sequence[LevelData]) -> LevelPosterior:
        """The solver's result, with what is the same whatever the solver. `lower`: the parents."""
        data = self.data
        return LevelPosterior(
            self.covariance,
            data.bases,
            solved.draws,
            solved.conditioned,
            output=data.transform,
            known_noise=np.array(data.typical_known_noise),
            inputs=data.uses * 1.0 if data.lacking else None,
            outputs_below=tuple(map(self.undone_below, lower)),
        )
