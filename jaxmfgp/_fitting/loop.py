"""A whole fit: point estimates by either estimator, then the draws that predictions average."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging, coupled
from jaxmfgp._estimation import estimators as recursive
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._estimation.presets import PRESETS
from jaxmfgp._estimation.reports import Report
from jaxmfgp._estimation.search import Optimum
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._fitting import selection as climb
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import inducing as sparse
from jaxmfgp._solvers import minibatch

_REFIT_STARTS = 6


@dataclass
class _Progress:
    """What the level-by-level pass leaves for the later ones."""

    problems: list[Subproblem] = field(default_factory=list)
    spaces: list[Space] = field(default_factory=list)
    params: list[Values] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    inducing: np.ndarray | None = None
    lowest: Chain = ()  # level 0, conditioned at its estimate, as predictions need it


def fit(
    levels: Sequence[LevelData], settings: Settings, warm: Sequence[Values] | None = None
) -> Job[tuple[tuple[LevelData, ...], Estimate, Chain]]:
    """The levels as they are modelled, the estimate, and its chain.

    `warm` holds earlier parameters to start from as well, with fewer other starts.
    """
    if levels[0].is_structured:  # more rows may call for another structure, so it starts afresh
        return (yield from climb.fit(levels, settings))
    if warm:
        settings = replace(settings, n_starts=min(settings.n_starts, _REFIT_STARTS))
    search_rng, draw_rng = np.random.default_rng(settings.seed).spawn(2)
    done = yield from _level_by_level(levels, settings, search_rng, warm)
    log_likelihood = sum(report.log_likelihood for report in done.reports)
    if settings.method == "coupled" and len(levels) > 1:
        params, report = yield from coupled.fit_jointly(
            done.spaces, done.params, settings, search_rng
        )
        done = replace(done, params=params, reports=[*done.reports, report], lowest=())
        log_likelihood = report.log_likelihood
    draws, chain = yield from _draws_and_chain(done, settings, draw_rng)
    warnings: tuple[str, ...] = ()
    if done.inducing is not None:
        warnings = sparse.coarseness_warnings(levels[0], chain[0], len(done.inducing))
    params, reports = done.params, tuple(done.reports)
    estimate = Estimate(tuple(params), draws, done.inducing, log_likelihood, reports, warnings)
    return tuple(levels), estimate, chain


def fit_level(
    problem: Subproblem,
    space: Space,
    settings: Settings,
    rng: np.random.Generator,
    warm: Values | None = None,
) -> Job[Optimum]:
    """One level's point estimate, given the levels below."""
    preset = PRESETS[settings.preset]
    if problem.below is not None:
        return preset.fit_upper(problem, space, settings, rng, warm)
    estimator = minibatch if sparse.is_used(problem.level, settings) else recursive
    return estimator.fit_lowest(problem, preset.profiled(problem, space), settings, rng, warm)


def _level_by_level(
    levels: Sequence[LevelData],
    settings: Settings,
    rng: np.random.Generator,
    warm: Sequence[Values] | None,
) -> Job[_Progress]:
    done = _Progress()
    plugin: Chain = ()
    for level, lower in zip(levels, [None, *levels[:-1]], strict=True):
        base = layers.below(level, plugin)
        problem = Subproblem(level, lower, base.moments)
        space = PRESETS[settings.preset].space(problem)
        (point,), report = yield from fit_level(
            problem, space, settings, rng, warm[level.index] if warm else None
        )
        is_sparse = lower is None and sparse.is_used(level, settings)
        if is_sparse:
            done.inducing = sparse.choose(level, point, settings.n_inducing, rng)
        draws, is_top = layers.as_draws(point), level is levels[-1]
        if is_sparse or (lower is None and not is_top):
            done.lowest, bound = layers.extend(
                base, level, draws, integrate_trend=settings.averaged, inducing=done.inducing
            )
            plugin = (layers.with_known_trend(done.lowest[0]),)
            report = report._replace(log_likelihood=bound) if is_sparse else report
        elif not is_top:
            plugin, _ = layers.extend(base, level, draws, integrate_trend=False)
        done.problems.append(problem)
        done.spaces.append(space)
        done.params.append(point)
        done.reports.append(report)
    return done


def _draws_and_chain(
    done: _Progress, settings: Settings, rng: np.random.Generator
) -> Job[tuple[tuple[Values, ...], Chain]]:
    chain: Chain = ()
    draws = []
    for problem, point in zip(done.problems, done.params, strict=True):
        level, base = problem.level, layers.below(problem.level, chain)
        is_sparse = not chain and done.inducing is not None
        if settings.averaged and averaging.has_few_rows(level) and not is_sparse:
            problem = replace(problem, below=base.moments)
            # The likelihood takes some of pure noise for signal, which would pass up as noise.
            is_unrelated = (
                problem.lower is not None
                and averaging.is_pure_noise(
                    problem.lower, done.reports[level.index - 1].log_likelihood
                )
                and averaging.shows_no_link(problem)
            )
            job = averaging.draw(problem, settings.n_draws, rng, is_unrelated=is_unrelated)
            draws.append((yield from job))
        else:
            draws.append(layers.as_draws(point))
            if not chain and done.lowest:
                chain = done.lowest
                continue
        chain, _ = layers.extend(base, level, draws[-1], integrate_trend=settings.averaged)
    return tuple(draws), chain
