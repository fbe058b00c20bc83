"""The one fit loop: each level in turn, from its description and the fitted levels below."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._data.level_data import transform_name
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.estimators import fit_jointly
from jaxmfgp._estimation.search import Report, Search
from jaxmfgp._fitting import fine_detail, proposals, selection
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, LevelEstimate, fitted_parents
from jaxmfgp._math.types import Values
from jaxmfgp._runtime.scheduler import Job

_WARM_STARTS = 6


class Plan(NamedTuple):
    """How one level is fitted. Each step has its own random numbers, so none disturbs another."""

    search: Search
    draw_rng: np.random.Generator
    selection_rng: np.random.Generator
    given: tuple[Values, Report | None] | None = None  # a point estimate that was found elsewhere

    @classmethod
    def of(cls, settings: Settings) -> "Plan":
        search_rng, *others = np.random.default_rng(settings.seed).spawn(3)
        return cls(Search(settings.n_starts, settings.search, search_rng), others[0], others[1])


def fit(
    descriptions: Sequence[Description],
    settings: Settings,
    previous: Sequence[LevelEstimate] = (),
) -> Job[tuple[FittedLevel, Report | None]]:
    """The fitted top level, and the report of any coupled search.

    `previous` holds the estimates from before some rows were added, as places to start from.
    """
    plans, joint = [Plan.of(settings)] * len(descriptions), None
    if previous:
        plans = [*map(_warmed, plans, descriptions, previous)]
    if settings.is_coupled(len(descriptions)):
        plans, joint = yield from _with_joint_estimate(descriptions, plans)
    return (yield from _level_by_level(descriptions, plans)), joint


def fit_level(
    description: Description, parents: tuple[FittedLevel, ...], plan: Plan
) -> Job[FittedLevel]:
    """Settle what the description leaves undecided, find the point estimate, then take draws."""
    candidate = proposals.first_candidate(description, parents)
    if plan.given is not None:
        fitted = candidate.at(*plan.given, plan.search.rng)
    elif description.undecided or description.is_only_sampled:
        rngs = plan.selection_rng, plan.draw_rng
        candidate, fitted = yield from selection.select(candidate, plan.search, *rngs)
    else:
        candidate, fitted, _ = yield from fine_detail.point_estimate(candidate, plan.search)
    if fitted.estimate.n_draws == description.inference.n_draws:
        return fitted
    if not parents:  # few draws cannot also explore warps or a varying noise
        chosen = candidate.description.free - categorical.parameter_names(description.data)
        candidate = candidate.holding({name: fitted.estimate.params[name] for name in chosen})
    return fitted.with_draws((yield from candidate.sample(plan.draw_rng)).draws)


def _level_by_level(descriptions: Sequence[Description], plans: Sequence[Plan]) -> Job[FittedLevel]:
    done: dict[int, FittedLevel] = {}
    for description, plan in zip(descriptions, plans, strict=True):
        top = yield from fit_level(description, fitted_parents(description, [*done.values()]), plan)
        # A level may have changed the roughness of its parents.
        done |= {level.data.index: level for level in top.lineage}
    return top


def _with_joint_estimate(
    descriptions: Sequence[Description], plans: Sequence[Plan]
) -> Job[tuple[list[Plan], Report]]:
    """The coupled estimator maximises all levels' joint likelihood, from the recursive estimate."""
    plugin = [description.plugged_in() for description in descriptions]
    recursive = (yield from _level_by_level(plugin, plans)).lineage
    joint = yield from fit_jointly(
        descriptions[0].inference.estimator,
        [Candidate(lv.estimate.description, lv.parents).problem(plugin=True) for lv in recursive],
        [level.estimate.params for level in recursive],
        plans[-1].search,
    )
    found = zip(plans, joint.params, recursive, strict=True)
    return [plan._replace(given=(at, level.report)) for plan, at, level in found], joint.report


def _warmed(plan: Plan, description: Description, previous: LevelEstimate) -> Plan:
    """Start from the previous estimate too, with fewer other starts, if it is of the same model.

    A level with undecided choices starts afresh, since more rows may call for other ones.
    """
    models = [(d.covariance, transform_name(d.data)) for d in (description, previous.description)]
    if description.undecided or models[0] != models[1]:
        return plan
    n_starts = min(plan.search.n_starts, _WARM_STARTS)
    return plan._replace(search=plan.search._replace(n_starts=n_starts, warm=previous.params))
