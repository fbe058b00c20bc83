"""Refuse a fit that cannot work, before it starts."""

from collections.abc import Sequence

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._fitting.description import Description, describe
from jaxmfgp._fitting.proposals import why_no_roughness
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._solvers.solver import MATRICES_HELD


def describe_feasible(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Like `describe`, but refuse options that clash and sizes that cannot fit in memory."""
    descriptions, is_coupled = describe(levels, settings), settings.is_coupled(len(levels))
    _check_sources(descriptions[-1], settings)
    _check_estimator(descriptions, settings)
    _check_options_apply(descriptions)
    remedy = "use fewer rows, or approximation='vecchia' with few n_neighbors"
    for description in descriptions:
        description.solver.check(description.data, is_coupled=is_coupled)
    for description in descriptions:
        check_fits(description, remedy)
    if is_coupled:
        total = sum(d.solver.support_size(d.data) for d in descriptions)
        check_memory("The coupled likelihood", total, MATRICES_HELD, "use method='recursive'")
    return descriptions


def check_fits(description: Description, remedy: str) -> None:
    """Refuse a level whose solver would need more memory than there is."""
    level, solver = description.data, description.solver
    check_memory(f"Level {level.index}", solver.support_size(level), MATRICES_HELD, remedy)


def _check_sources(top: Description, settings: Settings) -> None:
    """Refuse what needs a single level below, if the top level has several sources."""
    if len(top.parents) < 2:
        return
    if settings.method == "coupled" or settings.preset == "paper":
        raise ValueError(
            "The coupled estimator and the paper's EM are defined for a ladder of levels, not for "
            "unordered sources; use method='recursive', without preset='paper'."
        )
    if "link" in top.free:
        raise ValueError(
            "A nonlinear link is a curve in the value of one level below, and unordered sources "
            "give several; drop link='nonlinear', or fit a single source."
        )


def _check_estimator(descriptions: Sequence[Description], settings: Settings) -> None:
    """The coupled likelihood and the paper's EM know only the plain model's parameters."""
    if settings.preset != "auto" and not any(d.free or d.undecided for d in descriptions):
        return
    asked = "preset='auto'" if settings.preset == "auto" else "A learned structure"
    asked = "The likeness of categories" if descriptions[-1].data.categories else asked
    if settings.is_coupled(len(descriptions)):
        raise ValueError(
            f"{asked} is chosen level by level, given the posterior below, and a nonlinear link "
            "has no joint Gaussian likelihood; use method='recursive'. The coupled estimator "
            "takes any kernel, and output_transform='log', 'sqrt' or 'logit'."
        )
    if settings.preset == "paper":
        raise ValueError(
            "The paper's EM has no step for a learned structure or categories; drop "
            "preset='paper', or keep to numbers, any kernel, and a named output_transform."
        )


def _check_options_apply(descriptions: Sequence[Description]) -> None:
    """An option may be given for all levels, so it is an error only if no level can use it."""
    varying = [d.data for d in descriptions if d.data.requested.varying_noise]
    if varying and all(level.noise is not None for level in varying):
        raise ValueError(
            f"varying_noise learns the noise, but that of level {varying[0].index} is given; drop "
            "one of them. A known noise can have one variance per row."
        )
    heirs = [
        (descriptions[k], d) for d in descriptions if d.data.requested.roughness for k in d.parents
    ]
    reasons = [why_no_roughness(lower, upper) for lower, upper in heirs]
    if reasons and all(reasons):
        raise ValueError(
            f"Level {heirs[0][1].data.index} cannot inherit roughness: {reasons[0]}; drop it."
        )
