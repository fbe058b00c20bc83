"""How the user's options decide each level's description, and which of them cannot work."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._covariance.categorical import Categorical
from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.gaps import GapTerm
from jaxmfgp._covariance.linear import ExtrapolationTerm, LinearTerm
from jaxmfgp._covariance.link import Link, LinkTerm
from jaxmfgp._covariance.noise import GradientNoise, Noise, Roughness, VaryingNoise
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp._covariance.term import Term
from jaxmfgp._covariance.warp import UnitCube, Warp
from jaxmfgp._data.functions import differentiable
from jaxmfgp._data.inputs.periodic import Circles
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import AUTOMATIC_TRANSFORMS, TRANSFORM_NAMES, Settings
from jaxmfgp._data.preparing import prepared, rows_with_codes
from jaxmfgp._data.presets import Preset
from jaxmfgp._data.screening import decades_spanned
from jaxmfgp._estimation.estimators import Estimator, PaperEstimator
from jaxmfgp._fitting.description import Choice, Description
from jaxmfgp._math.bases import constant, zero
from jaxmfgp._math.kernels import KERNELS, gaussian
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._runtime.padding import GROWING_STEP
from jaxmfgp._solvers.choice import alternative_to, choose_solver
from jaxmfgp._solvers.solver import MATRICES_HELD, gradients_refused


def describe(levels: Sequence[LevelData], settings: Settings) -> tuple[Description, ...]:
    """Each observed level's description."""
    return tuple(_described(level, levels, settings) for level in levels)


def _described(level: LevelData, levels: Sequence[LevelData], settings: Settings) -> Description:
    preset, above = settings.defaults, [lv for lv in levels[level.index + 1 :] if lv.parents]
    is_differentiated = any(each.gradients is not None for each in (level, *above))
    free, undecided = _requested_parameters(level), _left_to_the_data(level, settings)
    if is_differentiated:
        undecided -= {"link"}
    if level.options.kernel is None and "kernel" not in undecided:
        level = replace(level, options=replace(level.options, kernel=KERNELS[preset.kernel]))
    if preset.sampler.is_incremental:
        level = replace(level, padding=GROWING_STEP)

    terms = _terms(level, levels, preset, is_differentiated=is_differentiated)
    over_decades: tuple[int, ...] = ()
    if "warp" in preset.open_options and level.options.warp is not False:
        over_decades = _over_decades(level, levels)
    covariance = _covariance(level, terms, over_decades, is_differentiated=is_differentiated)
    has_options = bool(terms or undecided)
    data = prepared(
        replace(level, merges_replicates=has_options and level.gains_by_merging),
        _first_transform(level.options.output_transform),
        rows_with_codes(level, settings),
    )

    solver, categories = choose_solver(data, settings), categorical.parameter_names(level)
    is_averaged = settings.averaged and solver.averages(data)
    if is_averaged:  # draws cannot overfit, so the likeness of categories need not earn its place
        free, undecided = free | categories, undecided - {"categories"}
    priors = preset.upper_priors if level.parents else preset.lowest_priors
    if level.options.warp is False or is_differentiated:
        priors = replace(priors, warp_width=0.0)
    if priors.warp_width and not is_averaged:  # a search finds the warps that draws would have
        free |= {"warps"}
    if solver.why_no_roughness(data):
        undecided -= {"roughness"}
    n_draws = settings.n_draws
    if above:
        n_draws = max(int(n_draws * preset.lower_draw_share), 2)
    skips_search = preset.skips_search == "all"
    if level.parents:  # choices need the evidence, so the draws come first anyway
        skips_search = preset.skips_search != "none" or bool(undecided)
    has_many_parameters = bool(free or categories or level.parents[1:] or level.gradients)
    return Description(
        covariance=covariance,
        priors=priors,
        free=frozenset(free),
        undecided=frozenset(undecided),
        estimator=_estimator(settings, has_many_parameters=has_many_parameters),
        sampler=preset.sampler,
        n_draws=n_draws if is_averaged else 1,
        skips_search=skips_search,
        integrates_trend=settings.averaged,
        has_mixture_intervals=has_options or data.transform is not None,
        follows_users_units=any(
            "output_transform" in _left_to_the_data(levels[k], settings) for k in level.parents
        ),
        is_differentiated=is_differentiated,
        data=data,
        solver=solver,
    ).solved_by(solver, None if is_differentiated else alternative_to(solver, data, settings))


def _first_transform(option: str | None) -> str:
    if option in TRANSFORM_NAMES:
        return option
    return next(iter(AUTOMATIC_TRANSFORMS.get(option or "auto", ())), "none")


def _terms(
    level: LevelData, levels: Sequence[LevelData], preset: Preset, *, is_differentiated: bool
) -> set[str]:
    """What the level's covariance has beyond a kernel and a noise, as `Preset.terms` names it."""
    options, terms = level.options, {*preset.terms}
    if len(level.parents) != 1 or is_differentiated:
        terms.discard("link")
    if not level.coarse_inputs or is_differentiated:  # derivatives would see it, and so would a fit
        terms.discard("gaps")
    if options.link == "nonlinear" and level.parents:
        terms.add("link")
    if options.warp or level.logarithmic:
        terms.add("warp")
    if options.varying_noise and level.noise is None:
        terms.add("varying_noise")
    if any(upper.options.roughness for upper in levels if level.index in upper.parents):
        terms.add("roughness")
    return terms


def _covariance(
    level: LevelData, terms: set[str], over_decades: tuple[int, ...], *, is_differentiated: bool
) -> Covariance:
    kernel = level.options.kernel or gaussian
    if is_differentiated:
        kernel = differentiable(kernel, level.index, len(level.inputs))
    warp = Warp(over_decades) if "warp" in terms else None
    cube = warp or UnitCube()
    has_roughness = "roughness" in terms
    noise = VaryingNoise(has_roughness, cube) if "varying_noise" in terms else Noise(has_roughness)
    categories = tuple(map(Categorical, sorted(level.categories)))
    circles = Circles.of(level.inputs)
    stationary = Stationary(gaussian, warp, categories, circles=circles)

    has_kernel_choice = level.options.kernel is None
    summed: list[Term] = [replace(stationary, kernel=kernel, has_kernel_choice=has_kernel_choice)]
    if has_roughness:
        summed.append(Roughness(noise, circles))
    if "plane" in terms:
        summed.append(LinearTerm(cube))
    if "link" in terms:
        summed.append(LinkTerm(replace(stationary, factors=(*categories, Link()))))
    if warp is not None:
        summed.append(ExtrapolationTerm(warp))
    if "gaps" in terms:
        summed.append(GapTerm(cube, tuple(level.coarse_inputs.items())))
    if level.gradients is not None and level.gradients.noise is None:
        return Covariance(tuple(summed), noise, gradient_noise=GradientNoise())
    return Covariance(tuple(summed), noise)


def _over_decades(level: LevelData, levels: Sequence[LevelData]) -> tuple[int, ...]:
    """The inputs from 0 up whose values are spread by their logarithms, as people choose them."""
    found = []
    for i in np.flatnonzero(level.is_on_a_line & (level.corner >= 0)).tolist():
        values = np.concatenate([other.x[:, i] for other in levels if other.uses[i]])
        if i not in level.logarithmic and decades_spanned(values):
            found.append(i)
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


def _left_to_the_data(level: LevelData, settings: Settings) -> set[Choice]:
    options = level.options
    is_open = partial(settings.is_open, options=options)
    # A known noise speaks against any transform, unless it spans decades as the outputs may.
    has_additive_noise = level.known_noise.any() and not decades_spanned(level.known_noise)
    may_transform = options.output_transform in AUTOMATIC_TRANSFORMS or (
        is_open("output_transform") and not has_additive_noise
    )
    may_share = settings.defaults.shares_transform and len(level.parents) == 1
    is_undecided: dict[Choice, object] = {
        "kernel": is_open("kernel"),
        "output_transform": may_transform and not may_share,
        "transform below": may_transform and may_share,
        "warp": is_open("warp"),
        "link": is_open("link") and len(level.parents) == 1,
        "varying_noise": is_open("varying_noise") and level.noise is None,
        "roughness": is_open("roughness"),
        "robust": settings.finds_bad_rows(options),
        "roughness below": (options.roughness or is_open("roughness")) and level.parents,
        "categories": level.categories,
    }
    return {choice for choice in is_undecided if is_undecided[choice]}


def _estimator(settings: Settings, *, has_many_parameters: bool) -> Estimator:
    if settings.defaults.estimator == "em":
        return PaperEstimator(uses_em=settings.method != "coupled")
    return Estimator(is_penalised=has_many_parameters or settings.defaults.estimator == "penalised")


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
    if settings.needs_whole_covariance:
        raise ValueError(
            "The coupled estimator and the paper's EM are defined for a ladder of levels, not for "
            "unordered sources; leave method and preset at their defaults."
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
    if settings.needs_whole_covariance:
        return (
            "the coupled estimator and the paper's EM have no step for them; leave method and "
            "preset at their defaults"
        )
    if "link" in description.free:
        return "the derivatives of a nonlinear link are not modelled; drop link='nonlinear'"
    if level.gradients is None:
        return None
    if level.bases.scaling not in (constant, zero):
        return "a rho that varies would mix them with the values below; use scaling='constant'"
    return None


def _check_estimator(descriptions: Sequence[Description], settings: Settings) -> None:
    """The coupled likelihood and the paper's EM know only the plain model's parameters."""
    if not any(d.free or d.undecided or d.data.logarithmic for d in descriptions):
        return
    asked = (
        "The likeness of categories" if descriptions[-1].data.categories else "A learned structure"
    )
    if settings.is_coupled(len(descriptions)):
        raise ValueError(
            f"{asked} is chosen level by level, given the posterior below, and a nonlinear link "
            "has no joint Gaussian likelihood; use method='recursive'. The coupled estimator "
            "takes any kernel, and output_transform='log', 'sqrt' or 'logit'."
        )
    if settings.defaults.estimator == "em":
        raise ValueError(
            "The paper's EM has no step for a learned structure or categories; drop "
            f"preset={settings.preset!r}, or keep to numbers, any kernel, and a named "
            "output_transform."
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
