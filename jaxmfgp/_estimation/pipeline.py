"""A whole fit: point estimates by either estimator, then the draws that predictions average."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmfgp._core.chain import Layer
from jaxmfgp._core.types import Params
from jaxmfgp._estimation import averaging, coupled, layers, minibatch, recursive, sparse
from jaxmfgp._estimation.data import LevelData
from jaxmfgp._estimation.records import Report, Settings
from jaxmfgp._estimation.scheduler import Job
from jaxmfgp._estimation.space import Space


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that a fit learns. With the data, it determines the chain; its size is independent of it.

    In `params` and `draws` the noise variance is the estimated part: 0 where the noise is known.
    """

    params: tuple[Params, ...]
    draws: tuple[Params, ...]
    inducing: np.ndarray | None = None
    log_likelihood: float | None = None
    reports: tuple[Report, ...] = ()
    warnings: tuple[str, ...] = ()


def fit(
    levels: Sequence[LevelData], settings: Settings, warm: Sequence[Params] | None = None
) -> Job[tuple[Estimate, tuple[Layer, ...]]]:
    """The estimate and its chain. `warm` holds earlier parameters to start from as well."""
    search_rng, draw_rng = np.random.default_rng(settings.seed).spawn(2)
    is_sparse = sparse.is_used(levels[0], settings)
    lower_levels = [None, *levels[:-1]]
    spaces, params, reports, inducing = [], [], [], None
    plugin: tuple[Layer, ...] = ()
    for level, lower in zip(levels, lower_levels, strict=True):
        base = layers.footing(plugin, level)
        spaces.append(Space(level, lower, base.below, settings.paper))
        estimator = minibatch if is_sparse and lower is None else recursive
        earlier = warm[level.index] if warm else None
        (point,), report = yield from estimator.fit_level(spaces[-1], settings, search_rng, earlier)
        params.append(point)
        reports.append(report)
        if lower is None:
            if is_sparse:
                inducing = sparse.choose(level, point, settings.n_inducing, search_rng)
            # Conditioning the lowest level is costly, so do it once, as predictions will need it.
            lowest, value = layers.extend(
                base,
                level,
                layers.as_draws(point),
                integrate_trend=settings.averaged,
                inducing=inducing,
            )
            plugin = (layers.with_known_trend(lowest[0]),)
            if is_sparse:
                reports[0] = reports[0]._replace(log_likelihood=value)
        elif level is not levels[-1]:
            plugin, _ = layers.extend(base, level, layers.as_draws(point), integrate_trend=False)

    log_likelihood = sum(report.log_likelihood for report in reports)
    is_coupled = settings.method == "coupled" and len(levels) > 1
    if is_coupled:
        params, report = yield from coupled.fit_jointly(spaces, params, settings, search_rng)
        reports.append(report)
        log_likelihood = report.log_likelihood

    chain: tuple[Layer, ...] = ()
    draws = []
    for level, lower, point in zip(levels, lower_levels, params, strict=True):
        base = layers.footing(chain, level)
        is_sampled = settings.averaged and averaging.has_few_rows(level)
        if is_sampled and not (is_sparse and lower is None):
            space = Space(level, lower, base.below)
            draws.append((yield from averaging.draw(space, settings.n_draws, draw_rng)))
        else:
            draws.append(layers.as_draws(point))
            if lower is None and not is_coupled:
                chain = lowest
                continue
        chain, _ = layers.extend(base, level, draws[-1], integrate_trend=settings.averaged)

    coarse = inducing is not None and sparse.coarseness_warning(levels[0], chain[0], len(inducing))
    warnings = (coarse,) if coarse else ()
    return Estimate((*params,), (*draws,), inducing, log_likelihood, (*reports,), warnings), chain
