"""What a level's model is, declared before it is fitted, and the estimation that follows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparing import prepared
from jaxmfgp._data.presets import PriorTable, Sampler
from jaxmfgp._data.records import Record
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

# What the data may decide. All but the last three are named after their options.
Choice: TypeAlias = Literal[
    "kernel",
    "output_transform",
    "warp",
    "link",
    "varying_noise",
    "roughness",
    "robust",
    "roughness below",
    "transform below",
    "categories",
]
# A level with few rows does not make these choices. Its draws cover all their outcomes.
AVERAGED: frozenset[Choice] = frozenset(["kernel", "link", "varying_noise"])


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelModel(Record):
    """One level's terms, priors and open choices. It holds no data, and is saved as it is.

    Attributes:
        covariance: the terms of its own process, and its noise.
        priors: those that apply where the user gave none.
        free: those of the covariance's optional parameters that are estimated.
        undecided: what is left for the data to choose; see `_selection/proposals.py`.
        estimator: of the point estimate.
        sampler: of the draws.
        n_draws: how many parameter draws predictions average over; 1 means the point estimate.
        skips_search: whether the likeliest of several draws serves as the point estimate.
        integrates_trend: whether the posterior carries the uncertainty of the trend.
        has_mixture_intervals: whether intervals are quantiles of the mixture over the draws.
            Otherwise they are Gaussian, with that mixture's mean and variance.
        follows_users_units: whether a level without a transform is linear in the level below as
            the user gave it, rather than in that level's transformed outputs. A transform that the
            user did not name must not change the relation between the levels.
        is_differentiated: whether this level, or one that is built on it, has gradients.
    """

    covariance: Covariance
    priors: PriorTable
    free: frozenset[str]
    undecided: frozenset[Choice]
    estimator: Estimator
    sampler: Sampler
    n_draws: int
    skips_search: bool
    integrates_trend: bool
    has_mixture_intervals: bool
    follows_users_units: bool
    is_differentiated: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Description(LevelModel):
    """A level's model together with its rows, which is all that it takes to estimate it.

    Attributes:
        data: the rows that are modelled, on the output scale and without outliers.
        other_solver: one that may yet replace `solver`; see `fine_detail.py`.
        held: values for optional parameters that are not free. Any others are off.
        parents: the fitted levels that `data.parents` numbers. `on` adds them once they are fitted.
    """

    data: LevelData
    solver: Solver
    other_solver: Solver | None = None
    held: Values = field(default_factory=dict)
    parents: tuple["FittedLevel", ...] = ()

    @property
    def model(self) -> LevelModel:
        return LevelModel(**{each.name: getattr(self, each.name) for each in fields(LevelModel)})

    @property
    def is_averaged(self) -> bool:
        return self.n_draws > 1

    @property
    def is_only_sampled(self) -> bool:
        """Its candidates are then ranked by their evidence, which few rows cannot overfit."""
        return self.is_averaged and self.skips_search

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

    def solved_by(self, solver: Solver, alternative: Solver | None = None) -> "Description":
        data, covariance = solver.adapted(self.data, self.covariance)
        return replace(
            self, data=data, covariance=covariance, solver=solver, other_solver=alternative
        )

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
            table=self.priors,
            covariance=self.covariance,
        )
        return replace(problem, inherited=self.inherited(problem))

    def inherited(self, problem: Subproblem | None = None) -> Values:
        """The estimate of the level below or, of several sources, of the one that fits best."""
        if len(self.parents) < 2:
            return self.parents[0].params if self.parents else {}
        problem = problem or self.problem(plugin=not self.is_averaged)
        return self.parents[problem.regression.shares.argmax()].params

    def regression_gain(self, *, over: "Description") -> float:
        """The log odds of a regression on the level below, on this output scale over another."""
        new, old = (each.problem(plugin=not self.is_averaged) for each in (self, over))
        gain = len(new.level) * np.log(old.residual_sd / new.residual_sd)
        return float(gain + new.level.log_jacobian - old.level.log_jacobian)

    def maximised(self, search: Search) -> Job[Optimum]:
        return self.solver.maximise(self.estimator, self.problem(plugin=True), search)

    def sample(self, rng: np.random.Generator, start: np.ndarray | None = None) -> Job[Sample]:
        """Draws of its parameters, and its evidence. Above pure noise, rho is 0 in all of them.

        That is not so while rows come one by one. A search would never run that level again, and
        so never learn that its first few rows only looked like noise.
        """
        problem = self.problem(plugin=False)
        is_unrelated = (
            self.parents
            and not self.sampler.is_incremental
            and self.data.priors.rho is None
            and "link" not in self.free
            and all(averaging.is_pure_noise(lv.data, lv.log_likelihood) for lv in self.parents)
            and averaging.shows_no_link(problem)
        )
        space = problem.unrelated_space() if is_unrelated else problem.space()
        return averaging.sample_posterior(problem, space, self.sampler, self.n_draws, rng, start)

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
