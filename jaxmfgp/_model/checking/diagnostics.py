"""A model's warnings, and the test of whether its leave-one-out residuals contradict it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from jaxmfgp._data.concerns import Occasion, concerns, has_plain_fault, outlier_message
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._fitting import absorbed_outlier, loop
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._fitting.pure_noise import is_pure_noise
from jaxmfgp._model.checking import gradient_check
from jaxmfgp._model.state import State
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime.scheduler import Job

_MOST_CHECKED_ROWS = 5000  # a larger level is checked on a sample
_SAMPLED_ROWS = 2000
_BY_CHANCE = 1e-4  # a level that suits its model trips each test about this seldom
_NEGLIGIBLE = 0.02  # of the outputs' spread; such errors are the rounding of a smooth function


class Refitted(NamedTuple):
    """What only further fits of a level can show, by level.

    Attributes:
        outliers: those that the parameters have absorbed, where they would earn a warning.
        contradictions: the warnings about gradients.
    """

    outliers: Mapping[int, list[int]]
    contradictions: Mapping[int, str | None]


def by_refitting(top: FittedLevel, occasion: Occasion) -> Job[Refitted]:
    outliers, contradictions, plan = {}, {}, loop.Plan.of(occasion.settings)
    for level in top.lineage:
        if occasion.outlier_remedy(level.data) and not has_plain_fault(level.data, occasion):
            outliers[level.data.index] = yield from absorbed_outlier.find(level)
        contradictions[level.data.index] = yield from gradient_check.contradiction(level, plan)
    return Refitted(outliers, contradictions)


def warnings_about(
    state: State, chain: Chain, occasion: Occasion, refitted: Refitted
) -> Iterator[str]:
    """All of a model's warnings: about its data, its residuals and its solvers."""
    yield from concerns(state.levels, state.names, occasion)
    for index, estimate in enumerate(state.estimates):
        level = estimate.description.data
        if has_plain_fault(level, occasion):  # that fault has its own warning
            continue
        if contradiction := refitted.contradictions.get(index):
            yield contradiction
            continue
        hidden = refitted.outliers.get(index, [])
        found = [*_residual_warnings(estimate.description, chain[: index + 1], occasion, hidden)]
        yield from found
        can_pass_up = state.reports and index + 1 < len(chain) and not found
        if can_pass_up and is_pure_noise(level, state.reports[index].log_likelihood):
            other_remedy = ", or fit with preset='auto'" * (state.settings.preset != "auto")
            yield (
                f"Level {index} looks like pure noise: its inputs explain no more of its "
                "outputs than chance would. Check that its rows and columns belong together, or "
                f"leave it out{other_remedy}."
            )
    for (description, *_), posterior in zip(state.estimates, chain, strict=True):
        yield from description.solver.warnings(description.data, posterior)


def _residual_warnings(
    description: Description, chain: Chain, occasion: Occasion, absorbed: list[int]
) -> Iterator[str]:
    level, solver = description.data, description.solver
    if len(level) < level.n_coefficients + 6:
        return
    rows = _rows_to_check(level)
    try:
        mean, variance = solver.leave_one_out(level, chain, rows)
    except ValueError:  # a row that alone determines a coefficient has no residual
        return
    errors = level.z[rows] - mean
    if np.abs(errors).max() < _NEGLIGIBLE * level.spread:
        return
    sizes, remedy = np.abs(errors) / np.sqrt(variance), occasion.outlier_remedy(level)
    stands_out = sizes.max() > 2.5 * np.quantile(sizes, 0.68)
    if remedy and stands_out and (outliers := solver.outliers(level, chain, rows) or absorbed):
        yield outlier_message(level, outliers, "far from what the other rows predict", remedy)
        return
    is_auto = occasion.settings.preset == "auto"
    if reason := _contradiction(sizes[:_SAMPLED_ROWS], is_auto=is_auto):
        remedy = "Check the noise that you gave" if level.noise is not None else "Check the data"
        remedy += ", or fit with preset='auto'" * (not is_auto)
        remedy = remedy if occasion.is_estimated else "Update with refit=True"
        yield (
            f"The leave-one-out residuals of level {level.index} contradict the model: {reason}, "
            f"so its intervals cannot be trusted. {remedy}."
        )


def _contradiction(sizes: np.ndarray, *, is_auto: bool) -> str | None:
    """Each test must be both significant and large, since many rows make any flaw significant."""
    n = len(sizes)

    def are_too_many(count: int, share: float, factor: float) -> bool:
        return count > factor * share * n and bdtrc(count - 1, n, share) < _BY_CHANCE

    if n >= 20 and are_too_many(outside := int((sizes > 1.96).sum()), 0.05, 4):
        return f"{outside / n:.0%} lie outside their 95% interval"
    if is_auto:  # no option is left to recommend
        return None
    sizes = sizes / np.sqrt(np.mean(sizes**2))
    if are_too_many(far := int((sizes > 3).sum()), 2 * ndtr(-3), 6):
        return f"{far} of {n} exceed three standard deviations"
    if are_too_many(int((sizes < 0.32).sum()), 0.25, 1.7):
        return "most are far smaller than it expects, and a few far larger"
    return None


def _rows_to_check(level: LevelData) -> np.ndarray:
    """All rows or, of a large level, random ones followed by those with extreme outputs."""
    if len(level) <= _MOST_CHECKED_ROWS:
        return np.arange(len(level))
    rows = np.random.default_rng(0).choice(len(level), _SAMPLED_ROWS, replace=False)
    ends = np.argpartition(level.z, [24, -24])
    return np.r_[rows, np.setdiff1d(np.r_[ends[:24], ends[-24:]], rows)]
