"""A structure that a level might have, and the two ways of scoring one."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import estimators as recursive
from jaxmfgp._estimation.reports import Report
from jaxmfgp._estimation.search import COSTLY_ROWS, Task, maximise
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._fitting.fitted_level import Below
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime.scheduler import Job


@dataclass(frozen=True, eq=False)
class Candidate:
    """`level` has its kernel, transform and bad rows; `free` and `held` are `Subproblem`'s."""

    level: LevelData
    free: frozenset[str] = frozenset()
    held: Values = field(default_factory=dict)
    inherited_roughness: float | None = None  # in the place of the share that the level below has


class Scored(NamedTuple):
    candidate: Candidate
    score: float  # comparable between a level's candidates, as a log-probability is
    draws: Values
    point: np.ndarray | None = None  # the coordinates of a point estimate
    report: Report | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished level."""

    level: LevelData
    params: Values
    draws: Values
    report: Report
    base: Below
    chain: Chain
    log_likelihood: float  # at the first draw
    inducing: np.ndarray | None = None

    def with_roughness(self, share: float, settings: Settings) -> "Fitted":
        params = self.params | {"roughness": np.array(share)}
        draws = self.draws | {"roughness": np.full(len(self.draws["variance"]), share)}
        chain, value = layers.extend(
            self.base, self.level, draws, integrate_trend=settings.averaged
        )
        return replace(self, params=params, draws=draws, chain=chain, log_likelihood=value)


@dataclass(eq=False)
class Context:
    """What a level's candidates share. It remembers the work on the levels below."""

    lower: Fitted | None
    settings: Settings
    rng: np.random.Generator
    is_sparse: bool = False  # whether inducing points will stand for the level
    _lowers: dict[float, Fitted] = field(default_factory=dict)
    _bases: dict[tuple[float | None, bytes], Below] = field(default_factory=dict)

    def lower_for(self, candidate: Candidate) -> Fitted | None:
        share = candidate.inherited_roughness
        if share is None or self.lower is None:
            return self.lower
        if share not in self._lowers:
            self._lowers[share] = self.lower.with_roughness(share, self.settings)
        return self._lowers[share]

    def base_for(self, candidate: Candidate) -> Below:
        key = candidate.inherited_roughness, candidate.level.x.tobytes()
        if key not in self._bases:
            lower = self.lower_for(candidate)
            self._bases[key] = layers.below(candidate.level, lower.chain if lower else ())
        return self._bases[key]

    def problem(self, candidate: Candidate) -> Subproblem:
        lower, inherited = (self.lower.level, self.lower.params) if self.lower else (None, {})
        below = self.base_for(candidate).moments
        return Subproblem(candidate.level, lower, below, candidate.free, candidate.held, inherited)

    def change_below(self, candidate: Candidate) -> float:
        """What its roughness does to the likelihood below, where replicates have a say in that."""
        lower = self.lower_for(candidate)
        return lower.log_likelihood - self.lower.log_likelihood if lower and self.lower else 0.0


def task_of(problem: Subproblem, rng: np.random.Generator) -> Task:
    space = problem.space()
    if problem.below is None:
        return recursive.profiled_task(problem, problem.profiled(space), rng)
    return recursive.direct_task(problem, space, rng)


def by_likelihood(context: Context, candidate: Candidate, near: Scored | None) -> Job[Scored]:
    """The penalised likelihood's maximum, less a price for each freed parameter."""
    task = task_of(context.problem(candidate), context.rng)
    (space,), box = task.spaces, task.box
    guess = space.encode(space.guess)
    if near is None or near.point is None:
        starts = box.starts(context.settings.n_starts, context.rng)
        starts[0], seeds = guess, starts[:0]
    else:  # the optimum of the structure that it varies, and a fresh start in case that misleads
        seeds = np.array([np.clip(near.point, *box.bounds), guess])
        starts, seeds = seeds[:0], seeds[: 1 if task.n_rows > COSTLY_ROWS else 2]
    (params,), report = yield from maximise(task, starts, seeds, context.settings.search)
    point = space.encode(params)
    score = report.log_likelihood - space.penalty.at(point) + context.change_below(candidate)
    score -= _price(candidate, space)
    return Scored(candidate, float(score), layers.as_draws(params), point, report)


def _price(candidate: Candidate, space: Space) -> float:
    """With nothing to find, each freed parameter would still gain a half.

    Categories can bring nearly as many as there are rows, and each then gains far more. They pay
    as in the corrected AIC.
    """
    level, sizes = candidate.level, {name: space[name].guess.size for name in candidate.free}
    places = sum(sizes.get(name, 0) for name in categories.parameter_names(level))
    return 0.75 * (sum(sizes.values()) - places) + places / max(1 - 1.5 * places / len(level), 0.01)
