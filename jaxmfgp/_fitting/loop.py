"""The one fit loop: each level in turn, from its description and the fitted levels below."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparing import outside_domain, prepared, transform_name
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._estimation.estimators import fit_jointly
from jaxmfgp._estimation.search import Report, Search
from jaxmfgp._fitting import fine_detail
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.types import Values
from jaxmfgp._runtime.scheduler import Job

_WARM_STARTS = 6
_ODDS_OF_SHARING = 3.0  # the log odds that a level has the transform of the one below

# Settles what a description leaves undecided, and fits it. See `_selection/selection.py`.
Select: TypeAlias = Callable[[Description, "Procedure"], Job[FittedLevel]]


class Procedure(NamedTuple):
    """How one level is fitted. Each step has its own random numbers, so none disturbs another."""

    search: Search
    draw_rng: np.random.Generator
    selection_rng: np.random.Generator
    select: Select
    given: tuple[Values, Report | None] | None = None  # a point estimate that was found elsewhere
    particles: np.ndarray | None = None  # of an earlier sample, to start from

    @classmethod
    def of(cls, settings: Settings, select: Select) -> "Procedure":
        search_rng, *others = np.random.default_rng(settings.seed).spawn(3)
        search = Search(settings.n_starts, settings.search, search_rng)
        return cls(search, others[0], others[1], select)


def fit(
    descriptions: Sequence[Description],
    settings: Settings,
    select: Select,
    previous: Sequence[FittedLevel] = (),
) -> Job[tuple[FittedLevel, Report | None]]:
    """The fitted top level, and the report of any coupled search.

    `previous` holds the levels from before some rows were added, as places to start from.
    """
    procedures, joint = [Procedure.of(settings, select)] * len(descriptions), None
    if previous:
        procedures = [*map(_warmed, procedures, descriptions, previous)]
    if previous and settings.defaults.sampler.is_incremental:
        # Seed each step by its row counts, or the sampler would repeat the last step's moves.
        rng = np.random.default_rng([settings.seed, *(len(d.data.observed) for d in descriptions)])
        procedures = [procedure._replace(draw_rng=rng) for procedure in procedures]
    if settings.is_coupled(len(descriptions)):
        procedures, joint = yield from _with_joint_estimate(descriptions, procedures)
    return (yield from _level_by_level(descriptions, procedures)), joint


def fit_level(description: Description, procedure: Procedure) -> Job[FittedLevel]:
    """Settle what the description leaves undecided, find the point estimate, then take draws."""
    description = _with_warps_below(_with_transform_below(description))
    if procedure.given is not None:
        params, report = procedure.given
        fitted = FittedLevel.at(description, params, procedure.search.rng).reporting(report)
    elif description.undecided or description.is_only_sampled:
        fitted = yield from procedure.select(description, procedure)
    else:
        fitted, _ = yield from fine_detail.point_estimate(description, procedure.search)
    if fitted.n_draws == description.n_draws:
        return fitted
    sampled = fitted.description
    if not sampled.parents:  # few draws cannot also explore warps or a varying noise
        chosen = sampled.free - categorical.parameter_names(description.data)
        sampled = sampled.holding({name: fitted.params[name] for name in chosen})
    sample = yield from sampled.sample(procedure.draw_rng, fitted.particles)
    return replace(fitted, draws=sample.draws, particles=sample.particles)


def _with_transform_below(description: Description) -> Description:
    """On one scale, two levels that give an output alike differ by nothing.

    A level keeps its own scale only if a regression on the level below is much likelier there.
    """
    if "transform below" not in description.undecided:
        return description
    own = replace(description, undecided=description.undecided - {"transform below"})
    level, below = own.data, own.parents[0].data
    if outside_domain(transform_name(below), level.good_outputs).any():
        return own
    data = prepared(level, transform_name(below), level.outliers, below.transform)
    shared = replace(own, data=data)
    return own if own.regression_gain(over=shared) > _ODDS_OF_SHARING else shared


def _with_warps_below(description: Description) -> Description:
    """Few rows cannot learn warps, so they take those of the level below, if it has any."""
    may_warp = "warps" in description.free or "warp" in description.undecided
    if description.data.options.warp is None:
        may_warp |= any(parent.description.priors.warp_width for parent in description.parents)
    if not (may_warp and description.parents and has_few_rows(description.data)):
        return description
    strengths = np.asarray(description.inherited().get("warps", 0.0))
    return description.holding({"warps": strengths}) if strengths.any() else description


def _level_by_level(
    descriptions: Sequence[Description], procedures: Sequence[Procedure]
) -> Job[FittedLevel]:
    done: dict[int, FittedLevel] = {}
    for description, procedure in zip(descriptions, procedures, strict=True):
        top = yield from fit_level(description.on([*done.values()]), procedure)
        # A level may have changed the roughness of its parents.
        done |= {level.data.index: level for level in top.lineage}
    return top


def _with_joint_estimate(
    descriptions: Sequence[Description], procedures: Sequence[Procedure]
) -> Job[tuple[list[Procedure], Report]]:
    """The coupled estimator maximises all levels' joint likelihood, from the recursive estimate."""
    plugin = [description.plugged_in() for description in descriptions]
    recursive = (yield from _level_by_level(plugin, procedures)).lineage
    joint = yield from fit_jointly(
        descriptions[0].estimator,
        [level.description.problem(plugin=True) for level in recursive],
        [level.params for level in recursive],
        procedures[-1].search,
    )
    found = zip(procedures, joint.params, recursive, strict=True)
    return [
        procedure._replace(given=(at, level.report)) for procedure, at, level in found
    ], joint.report


def _warmed(procedure: Procedure, description: Description, previous: FittedLevel) -> Procedure:
    """Start from the previous estimate too, with fewer other starts, if it is of the same model.

    A level with undecided choices starts afresh, since more rows may call for other ones. An
    incremental sampler starts from the previous draws, if the level has grown only a little.
    """
    has_grown_little = len(description.data) <= 2 + 1.25 * len(previous.data)
    goes_on = description.sampler.is_incremental and has_grown_little
    if goes_on:
        procedure = procedure._replace(particles=previous.particles)
    models = [(d.covariance, transform_name(d.data)) for d in (description, previous.description)]
    if description.undecided or models[0] != models[1]:
        return procedure
    n_starts = 1 if goes_on else min(procedure.search.n_starts, _WARM_STARTS)
    return procedure._replace(
        search=procedure.search._replace(n_starts=n_starts, warm=previous.params)
    )
