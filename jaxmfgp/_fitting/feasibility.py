"""Refuse a fit that cannot work, before it starts."""

from collections.abc import Sequence
from itertools import pairwise

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._solvers import inducing as sparse

_MATRICES_HELD = 10


def check_feasible(levels: Sequence[LevelData], settings: Settings) -> None:
    """Refuse options that do not go together, and sizes that cannot fit in memory."""
    _check_structure(levels, settings)
    sizes = {f"Level {level.index}": len(level) for level in levels}
    if sparse.is_used(levels[0], settings):
        why = f"Level 0 ({len(levels[0])} rows) would use inducing points"
        if settings.method == "coupled" and len(levels) > 1:
            raise ValueError(
                f"{why}, but the coupled likelihood needs its exact covariance in memory; "
                "use method='recursive', or approximation='exact'."
            )
        if levels[0].noise is not None and not levels[0].noise.all():
            raise ValueError(
                f"{why}, which cannot interpolate rows with noise 0; let the noise be estimated, "
                "or use approximation='exact' if memory allows."
            )
        sizes["Level 0"] = min(settings.n_inducing or sparse.MAX_POINTS, len(levels[0]))
    elif settings.method == "coupled":
        sizes["The coupled likelihood"] = sum(sizes.values())
    for name, n in sizes.items():
        remedy = "use fewer rows; level 0 can also use approximation='inducing'"
        check_memory(name, n, _MATRICES_HELD, remedy)


def _check_structure(levels: Sequence[LevelData], settings: Settings) -> None:
    if not levels[0].is_structured:
        return
    asked = "preset='auto'" if settings.preset == "auto" else "A learned structure"
    asked = "The likeness of categories" if levels[0].categories else asked
    if settings.method == "coupled" and len(levels) > 1:
        raise ValueError(
            f"{asked} is chosen level by level, given the posterior below, and a nonlinear link "
            "has no joint Gaussian likelihood; use method='recursive'. The coupled estimator "
            "takes any kernel, and output_transform='log' or 'sqrt'."
        )
    if settings.preset == "paper":
        raise ValueError(
            "The paper's EM has no step for a learned structure or categories; drop "
            "preset='paper', or keep to numbers, any kernel, and output_transform='log' or 'sqrt'."
        )
    varying = [level for level in levels if level.requested.varying_noise]
    if varying and all(level.noise is not None for level in varying):
        raise ValueError(
            f"varying_noise learns the noise, but that of level {varying[0].index} is given; drop "
            "one of them. A known noise can have one variance per row."
        )
    heirs = [(lower, level) for lower, level in pairwise(levels) if level.requested.roughness]
    reasons = [_why_no_roughness(lower, level, settings) for lower, level in heirs]
    if reasons and all(reasons):
        raise ValueError(
            f"Level {heirs[0][1].index} cannot inherit roughness: {reasons[0]}; drop it."
        )


def _why_no_roughness(lower: LevelData, level: LevelData, settings: Settings) -> str | None:
    if lower.noise is not None:
        return "it is a share of the estimated noise below, and that noise is given"
    if lower.index == 0 and sparse.is_used(lower, settings):
        return "inducing points keep no single row of level 0"
    return None if level.shares_inputs(lower) else "it shares no input with the level below"
