"""How the user's options decide each level's description, and which of them cannot work."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._data.concerns import decades_spanned
from jaxmfgp._data.functions import differentiable
from jaxmfgp._data.level_data import LevelData, prepared
from jaxmfgp._data.options import TRANSFORM_NAMES, Settings
from jaxmfgp._estimation.estimators import Estimator, PaperEstimator
from jaxmfgp._fitting.description import Choice, Description
from jaxmfgp._math.bases import constant, zero
from jaxmfgp._math.kernels import matern52
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._runtime.padding import GROWING_STEP
from jaxmfgp._solvers.choice import choose_solver, rival_of
from jaxmfgp._solvers.solver import MATRICES_HELD, gradients_refused


def describe(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Each observed level's description."""
    return tuple(_described(level, levels, settings) for level in levels)


def _described(level: LevelData, levels: Sequence[LevelData], settings: Settings) -> Description:
    is_auto, is_search = settings.preset == "auto", settings.preset == "search"
    if is_search:
        kernel = matern52 if level.is_kernel_open else level.kernel
        level = replace(level, options=replace(level.options, kernel=kernel), padding=GROWING_STEP)
    if is_auto and level.options.warp is not False:
        level = replace(level, over_decades=_over_decades(level, levels))
    free, undecided = _requested_parameters(level), _left_to_the_data(level, is_auto=is_auto)
    kernel, above = level.kernel, [lv for lv in levels[level.index + 1 :] if lv.parents]
    if is_differentiated := any(each.gradients is not None for each in (level, *above)):
        kernel = differentiable(kernel, level.index, len(level.span))
        undecided -= {"link"} if level.gradients is None else {"link", "outliers"}
    categories = categorical.parameter_names(level)
    is_warped = "warps" in free or level.logarithmic
    optional = free | ({"warps", "extrapolation_sd"} if is_warped else set())
    if any(upper.options.roughness for upper in levels if level.index in upper.parents):
        optional |= {"roughness"}
    if is_auto:  # all its candidates have every optional parameter, so that they share programs
        optional = {"warps", "noise_coefs", "roughness", "linear_variance", "extrapolation_sd"}
        optional |= {*["link_variance"] * (len(level.parents) == 1 and not is_differentiated)}
        optional |= {*["kernel_index"] * ("kernel" in undecided)}
        optional |= {*["warp_reach"] * bool(level.over_decades)}
    has_options = bool(optional or undecided)
    if level.gradients is not None and level.gradients.noise is None:
        optional |= {"gradient_noise_variance"}

    transform = level.options.output_transform
    data = prepared(
        replace(level, merges_replicates=has_options and level.noise is None),
        transform if transform in TRANSFORM_NAMES else "none",
    )
    solver = choose_solver(data, settings)
    is_averaged = settings.averaged and solver.averages(data)
    if is_averaged:  # draws cannot overfit, so the likeness of categories need not earn its place
        free, undecided = free | categories, undecided - {"categories"}
    if solver.why_no_roughness(data):
        undecided -= {"roughness"}
    n_draws = settings.n_draws
    if is_search and above:  # its many rows leave less doubt, and make each draw slow
        n_draws = max(n_draws // 4, 2)
    has_many_parameters = free or categories or level.parents[1:] or level.gradients
    is_penalised = bool(is_auto or is_search or has_many_parameters)
    return Description(
        data=data,
        covariance=assemble(kernel, optional | categories),
        solver=solver,
        estimator=_estimator(settings, is_penalised=is_penalised),
        integrates_trend=settings.averaged,
        n_draws=n_draws if is_averaged else 1,
        preset=settings.preset,
        has_mixture_intervals=has_options or data.transform is not None,
        free=frozenset(free),
        undecided=frozenset(undecided),
        follows_users_units=any(
            "transform" in _left_to_the_data(levels[k], is_auto=is_auto) for k in level.parents
        ),
        is_differentiated=is_differentiated,
    ).solved_by(solver, None if is_differentiated else rival_of(solver, data, settings))


def _over_decades(level: LevelData, levels: Sequence[LevelData]) -> tuple[int, ...]:
    """The positive inputs whose values are spread by their logarithms, as people choose them."""
    found = []
    for i in np.flatnonzero(level.is_numeric & level.uses & (level.corner > 0)).tolist():
        values = np.concatenate([other.x[:, i] for other in levels if other.uses[i]])
        found += [i] * bool(i not in level.logarithmic and decades_spanned(values, crowding=0.05))
    return tuple(found)


def _requested_parameters(level: LevelData) -> set[str]:
    """The optional parameters that the user asked for, and that this level can have."""
    options = level.options
    is_wanted = {
        "warps": options.warp,
        "noise_coefs": options.varying_noise and level.noise is None,
        "link": options.link == "nonlinear" and level.parents,
    }
    return {name for name in is_wanted if is_wanted[name]}


def _left_to_the_data(level: LevelData, *, is_auto: bool) -> set[Choice]:
    options = level.options

    def is_open(option: object) -> bool:
        return is_auto and option is None

    # A known noise is additive in the user's units, which speaks against any transform.
    has_additive_noise = level.noise is not None and level.noise.any()
    is_undecided: dict[Choice, object] = {
        "kernel": is_auto and level.is_kernel_open,
        "transform": options.output_transform == "auto"
        or (is_open(options.output_transform) and not has_additive_noise),
        "warps": is_open(options.warp),
        "link": is_open(options.link) and len(level.parents) == 1,
        "noise_coefs": is_open(options.varying_noise) and level.noise is None,
        "categories": level.categories,
        "roughness": is_open(options.roughness),
        "roughness below": (options.roughness or is_open(options.roughness)) and level.parents,
        "outliers": options.robust or is_open(options.robust),
    }
    return {choice for choice in is_undecided if is_undecided[choice]}


def _estimator(settings: Settings, *, is_penalised: bool) -> Estimator:
    if settings.preset == "paper":
        return PaperEstimator(uses_em=settings.method != "coupled")
    return Estimator(is_penalised)


def describe_feasible(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Like `describe`, but refuse options that clash and sizes that cannot fit in memory."""
    descriptions, is_coupled = describe(levels, settings), settings.is_coupled(len(levels))
    _check_sources(descriptions[-1], settings)
    for description in descriptions:
        if reason := _clash_with_gradients(description, settings):
            raise gradients_refused(description.data, reason)
    _check_estimator(descriptions, settings)
    _check_options_apply(descriptions)
    remedy = "use fewer rows, or approximation='vecchia' with few n_neighbors"
    fewer = "use fewer rows, or pass the gradients of fewer rows or inputs and NaN for the rest"
    for each in descriptions:
        each.solver.check(
            each.data, is_coupled=is_coupled, is_differentiated=each.is_differentiated
        )
    for each in descriptions:
        check_fits(each, remedy if each.data.gradients is None else fewer)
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
    if len(top.data.parents) < 2:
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


def _clash_with_gradients(description: Description, settings: Settings) -> str | None:
    """What gradients cannot go with, at their own level and at those that it rests on."""
    level = description.data
    if not description.is_differentiated:
        return None
    if settings.method == "coupled" or settings.preset == "paper":
        return (
            "the coupled estimator and the paper's EM have no step for them; use "
            "method='recursive', without preset='paper'"
        )
    if "link" in description.free:
        return "the derivatives of a nonlinear link are not modelled; drop link='nonlinear'"
    if level.gradients is None:
        return None
    if level.bases.scaling not in (constant, zero):
        return "a rho that varies would mix them with the values below; use scaling='constant'"
    if level.options.robust:
        return "the search for bad rows judges only values; drop robust=True there"
    return None


def _check_estimator(descriptions: Sequence[Description], settings: Settings) -> None:
    """The coupled likelihood and the paper's EM know only the plain model's parameters."""
    has_more = any(d.free or d.undecided or d.data.logarithmic for d in descriptions)
    if settings.preset != "auto" and not has_more:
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
    varying = [d.data for d in descriptions if d.data.options.varying_noise]
    if varying and all(level.noise is not None for level in varying):
        raise ValueError(
            f"varying_noise learns the noise, but that of level {varying[0].index} is given; drop "
            "one of them. A known noise can have one variance per row."
        )
    heirs = [
        (descriptions[k], d)
        for d in descriptions
        if d.data.options.roughness
        for k in d.data.parents
    ]
    reasons = [lower.why_no_roughness(upper) for lower, upper in heirs]
    if reasons and all(reasons):
        raise ValueError(
            f"Level {heirs[0][1].data.index} cannot inherit roughness: {reasons[0]}; drop it."
        )
