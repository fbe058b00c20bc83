"""Refuse a fit that cannot work, before it starts."""

from collections.abc import Sequence

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._fitting.description import Description, describe
from jaxmfgp._fitting.proposals import why_no_roughness
from jaxmfgp._math.bases import constant, zero
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._solvers.solver import MATRICES_HELD


def describe_feasible(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Like `describe`, but refuse options that clash and sizes that cannot fit in memory."""
    descriptions, is_coupled = describe(levels, settings), settings.is_coupled(len(levels))
    _check_sources(descriptions[-1], settings)
    for description in descriptions:
        _check_gradients(description, settings)
    _check_estimator(descriptions, settings)
    _check_options_apply(descriptions)
    remedy = "use fewer rows, or approximation='vecchia' with few n_neighbors"
    for description in descriptions:
        description.solver.check(description.data, is_coupled=is_coupled)
    for description in descriptions:
        fewer = "use fewer rows, or pass the gradients of fewer rows or inputs and NaN for the rest"
        check_fits(description, remedy if description.data.gradients is None else fewer)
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


def _check_gradients(description: Description, settings: Settings) -> None:
    """Refuse what gradients cannot go with, at their own level and at those that it rests on."""
    if description.is_differentiated and (reason := _clash_with_gradients(description, settings)):
        level = description.data
        subject = "lies below a level with" if level.gradients is None else "has"
        raise ValueError(f"Level {level.index} {subject} gradients, but {reason}.")


def _clash_with_gradients(description: Description, settings: Settings) -> str | None:
    level, solver = description.data, description.solver
    if settings.method == "coupled" or settings.preset == "paper":
        return (
            "the coupled estimator and the paper's EM have no step for them; use "
            "method='recursive', without preset='paper'"
        )
    if solver.is_local:
        return (
            "a prediction from nearest neighbours jumps where they change, so it has no "
            "derivative; use approximation='exact', or 'inducing' at a level without gradients"
        )
    if "link" in description.free:
        return "the derivatives of a nonlinear link are not modelled; drop link='nonlinear'"
    if level.gradients is None:
        return None
    if not solver.keeps_rows:
        return "inducing points take only values; drop approximation= and n_inducing="
    if level.bases.scaling not in (constant, zero):
        return "a rho that varies would mix them with the values below; use scaling='constant'"
    if level.requested.robust:
        return "the search for bad rows judges only values; drop robust=True there"
    return None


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
