"""Point estimates: of one level's parameters given the levels below, or of all levels' at once.

The second is the coupled estimator, which starts from the recursive estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.space import Linear, Space
from jaxmfgp._data.functions import evaluate
from jaxmfgp._data.level_data import Design, LevelData, Rows
from jaxmfgp._data.records import Record
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.objectives import Coupled, Direct, Objective, Profiled, Subproblem
from jaxmfgp._estimation.search import Optimum, Search, Task, maximise
from jaxmfgp._math.types import Array, Moments, Scalar, Values
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.scheduler import Job

_EM_ITERATIONS = 3

_PAPER_ITERATIONS = 30
_PAPER_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Estimator(Record):
    """Maximum likelihood. `PaperEstimator` is the paper's variant.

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
        value, _, updated = _em_iteration(problem, params)
        if not all(np.isfinite(leaf).all() for leaf in (value, *updated.values())):
            break
        history.append(value)
        params = updated
    return params, history


@dataclass(frozen=True)
class PaperEstimator(Estimator):
    """The paper's appendix A: its bounds and first guess, its starts, and its EM.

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
            .changed(
                "noise_variance",
                guess=variance if level.noise is None else 0 * variance,
                bounds=(-40.0, 10.0),
            )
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
        value, latent, _ = _em_iteration(problem, params)
        history = [value]
        for _ in range(_PAPER_ITERATIONS):
            task = self._profiled_task(replace(problem, below=(latent,)), searched, search.rng)
            # With the current point among the starts, Q cannot fall, so nor can the likelihood.
            starts = task.box.starts(search.n_starts - 1, search.rng)
            best = yield from maximise(task, starts, task.encode([params])[None], search.strategy)
            (params,) = best.params
            value, latent, _ = _em_iteration(problem, params)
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
    return bool(np.ptp(last) < _PAPER_TOLERANCE * max(*np.abs(last), 1))


class _Iteration(NamedTuple):
    log_likelihood: float  # before the update
    latent: Moments
    updated: Values


def _em_iteration(problem: Subproblem, params: Values) -> _Iteration:
    """One iteration of EM for an upper level: all of it that has a closed form.

    That is the E-step of the paper's equation (3.3), and the M-step's coefficients and variance.
    """
    level, n = problem.level, len(problem.level)
    arguments = problem.covariance, params, level.rows(problem.below), problem.can_rescale
    value, latent, updated = jax.device_get(programs.run(_em_update, *arguments, rows=n))
    value = float(value) + level.log_jacobian
    return _Iteration(value, Moments(latent.mean[:n], latent.covariance[:n, :n]), updated)


def _em_update(
    covariance: Covariance, params: Values, rows: Rows, rescale: Array
) -> tuple[Scalar, Moments, Values]:
    value, latent = densities.e_step(covariance, params, rows)
    _, updated = densities.m_step(covariance, params, rows._replace(below=(latent,)), rescale=True)
    variance = jnp.where(rescale, updated["variance"], params["variance"])
    return value, latent, updated | {"variance": variance}


def fit_jointly(
    estimator: Estimator,
    problems: Sequence[Subproblem],
    recursive: Sequence[Values],
    search: Search,
) -> Job[Optimum]:
    levels, rng = [problem.level for problem in problems], search.rng
    spaces = [estimator.space(problem) for problem in problems]
    objective = Coupled(tuple(problem.covariance for problem in problems))
    task = Task(
        "coupled", objective, spaces, lambda n: _stacks(levels, n, rng), max(map(len, levels))
    )
    seeds = task.encode(recursive)[None]
    # Level 0's estimate barely changes in the joint fit, but an upper level may move to another of
    # its optima. So the further starts vary only the upper levels.
    starts = task.box.starts(-(-search.n_starts // 2), rng)
    lowest = spaces[0].encode(recursive[0])
    starts[:, : len(lowest)] = lowest
    further = estimator.coupled_starts(task, search.n_starts, rng)
    return (yield from maximise(task, np.vstack([further, starts]), seeds, search.strategy))


def _stacks(levels: Sequence[LevelData], n: int, rng: np.random.Generator) -> list[Rows]:
    """For each level, its rows and all above, with its own bases at every one of them."""
    by_level = [level.rows(take=level.subset(n, rng)) for level in levels]
    stacks = []
    for k, level in enumerate(levels):
        x, z, mask, noise = (
            np.concatenate([getattr(rows, name) for rows in by_level[k:]])
            for name in ("x", "z", "mask", "known_noise")
        )
        x = x * level.uses
        trend = Design(evaluate(level.bases.trend, x) * mask[:, None], level.trend.whitener)
        scaling = Design(evaluate(level.bases.scaling, x) * mask[:, None], level.scaling.whitener)
        stacks.append(Rows(x, z, mask, noise, trend, scaling))
    return stacks
