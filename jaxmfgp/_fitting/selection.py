"""Fit structured levels from the lowest up: choose, estimate, average and condition each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparation import outside_domain, prepared, transform_name
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._estimation.structure.candidates import (
    Candidate,
    Context,
    Fitted,
    Scored,
    by_likelihood,
)
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._fitting import proposals as choosing
from jaxmfgp._fitting.hypotheses import by_evidence
from jaxmfgp._math.types import Values
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import inducing as sparse
from jaxmfgp._solvers import minibatch, outliers

# A level with well over this many inputs chooses its structure on so many of them.
_CHOOSING_ROWS = 320


def fit(
    levels: Sequence[LevelData], settings: Settings
) -> Job[tuple[tuple[LevelData, ...], Estimate, Chain]]:
    """The levels as they are modelled, the estimate, and its chain."""
    done: list[Fitted] = []
    rngs = np.random.default_rng(settings.seed).spawn(len(levels))
    for level, rng in zip(levels, rngs, strict=True):
        is_sparse = not done and sparse.is_used(level, settings)
        context = Context(done[-1] if done else None, settings, rng, is_sparse)
        scored = yield from _chosen(context, level)
        if lower := context.lower_for(scored.candidate):
            done[-1] = lower
        done.append((yield from (_sparse if is_sparse else _exact)(context, scored)))
    lowest, warnings = done[0], tuple[str, ...]()
    if lowest.inducing is not None:
        warnings = sparse.coarseness_warnings(lowest.level, lowest.chain[0], len(lowest.inducing))
    params, draws, reports = zip(
        *((own.params, own.draws, own.report) for own in done), strict=True
    )
    estimate = Estimate(params, draws, lowest.inducing, None, reports, warnings)
    return tuple(own.level for own in done), estimate, done[-1].chain


def _chosen(context: Context, level: LevelData) -> Job[Scored]:
    """The structure, with an estimate on all rows unless inducing points are to stand for them."""
    if len(level) <= 1.4 * _CHOOSING_ROWS:
        return (yield from choosing.choose(context, choosing.first_candidate(context, level)))
    rows = np.flatnonzero(
        np.isin(np.asarray(level.sites), level.subset(_CHOOSING_ROWS, context.rng))
    )
    observed = level.observed
    noise = observed.noise if observed.noise is None else observed.known_noise[rows]
    part = replace(observed, x=observed.x[rows], z=observed.z[rows], noise=noise)
    part = prepared(part, transform_name(level))
    scored = yield from choosing.choose(context, choosing.first_candidate(context, part))

    chosen, name = scored.candidate.level, transform_name(scored.candidate.level)
    bad_rows = rows[list(chosen.bad_rows)]
    if outside_domain(name, np.delete(observed.z, bad_rows)).any():
        name = "none"
    whole = prepared(replace(level, requested=chosen.requested), name, bad_rows.tolist())
    candidate = replace(scored.candidate, level=whole)
    if context.is_sparse:
        return scored._replace(candidate=candidate)
    scored = yield from choosing.score(context, candidate, scored)
    return (yield from choosing.without_bad_rows(context, scored))


def _exact(context: Context, scored: Scored) -> Job[Fitted]:
    candidate, point = scored.candidate, scored
    if choosing.is_averaged(context, candidate.level):
        if scored.report is not None:  # what the likelihood chose, few draws cannot also explore
            sampled = {"link", *categories.parameter_names(candidate.level)}
            estimate, kept = layers.first(scored.draws), candidate.free - sampled
            held = candidate.held | {name: estimate[name] for name in kept}
            candidate = replace(candidate, free=candidate.free - kept, held=held)
        scored = yield from by_evidence(context, candidate, complete=True)
    if point.report is None:
        is_linked = np.mean(scored.draws["link"] > 0) > 0.5
        likeliest = replace(candidate, free=candidate.free | ({"link"} if is_linked else set()))
        point = yield from by_likelihood(context, likeliest, None)
    assert point.report is not None
    base, averaged = context.base_for(candidate), context.settings.averaged
    chain, value = layers.extend(base, candidate.level, scored.draws, integrate_trend=averaged)
    params = layers.first(point.draws)
    return Fitted(candidate.level, params, scored.draws, point.report, base, chain, value)


def _sparse(context: Context, scored: Scored) -> Job[Fitted]:
    candidate, warm = scored.candidate, layers.first(scored.draws)
    fitted = yield from _summarised(context, candidate, warm)
    level = fitted.level
    if not choosing.wants(context, level.requested.robust):
        return fitted
    if not (suspects := outliers.by_residuals(level, *sparse.residuals(level, fitted.chain))):
        return fitted
    level = prepared(level, transform_name(level), [*level.bad_rows, *suspects])
    return (yield from _summarised(context, replace(candidate, level=level), warm))


def _summarised(context: Context, candidate: Candidate, warm: Values) -> Job[Fitted]:
    problem, settings, level = context.problem(candidate), context.settings, candidate.level
    space = problem.profiled(problem.space())
    (params,), report = yield from minibatch.fit_lowest(problem, space, settings, context.rng, warm)
    inducing = sparse.choose(level, params, settings.n_inducing, context.rng)
    base, draws = layers.Below(), layers.as_draws(params)
    chain, bound = layers.extend(
        base, level, draws, integrate_trend=settings.averaged, inducing=inducing
    )
    report = report._replace(log_likelihood=bound)
    return Fitted(level, params, draws, report, base, chain, bound, inducing)
