"""A model's warnings, and the tests of whether its residuals or its gradients contradict it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from jaxmfgp._covariance import noise
from jaxmfgp._covariance.noise import GradientNoise
from jaxmfgp._data.concerns import CheckContext, concerns, has_plain_fault, outlier_message
from jaxmfgp._data.gradients import Gradients
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.averaging import is_pure_noise
from jaxmfgp._fitting import loop
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._model.state import State
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._selection.selection import absorbed_outlier, select

_MOST_CHECKED_ROWS = 5000  # a larger level is checked on a sample
_SAMPLED_ROWS = 2000
_BY_CHANCE = 1e-4  # a level that suits its model trips each test about this seldom
_NEGLIGIBLE = 0.02  # of the outputs' spread; such errors are the rounding of a smooth function

# How much may be left unexplained, as a ratio of root mean squares. The second limit holds where
# the observations follow the mean with this correlation, but at the wrong scale.
_MOST_NOISE, _MOST_IF_SCALED, _CORRELATION = 0.55, 0.3, 0.93


class Refitted(NamedTuple):
    """What only further fits of a level can show, by level.

    Attributes:
        outliers: those that the parameters have absorbed, where they would earn a warning.
        contradictions: the warnings about gradients.
    """

    outliers: Mapping[int, list[int]]
    contradictions: Mapping[int, str | None]


def by_refitting(top: FittedLevel, context: CheckContext) -> Job[Refitted]:
    outliers, contradictions, procedure = {}, {}, loop.Procedure.of(context.settings, select)
    for level in top.lineage:
        if context.outlier_remedy(level.data) and not has_plain_fault(level.data, context):
            outliers[level.data.index] = yield from absorbed_outlier(level)
        contradiction = yield from _gradients_warning(level, procedure)
        if contradiction and context.settings.is_open("robust", level.data.options):
            raise ValueError(f"{contradiction} To fit them as they are, pass robust=False.")
        contradictions[level.data.index] = contradiction
    return Refitted(outliers, contradictions)


def warnings_about(state: State, context: CheckContext, refitted: Refitted) -> Iterator[str]:
    """All of a model's warnings: about its data, its residuals and its solvers."""
    yield from concerns(state.levels, context)
    for index, fitted in enumerate(state.fitted):
        level = fitted.data
        if has_plain_fault(level, context):  # that fault has its own warning
            continue
        if contradiction := refitted.contradictions.get(index):
            yield contradiction
            continue
        hidden = refitted.outliers.get(index, [])
        found = [*_residual_warnings(fitted, context, hidden)]
        yield from found
        can_pass_up = fitted.report and fitted is not state.top and not found
        if can_pass_up and is_pure_noise(level, fitted.log_likelihood):
            yield (
                f"Level {index} looks like pure noise: its inputs explain no more of its "
                "outputs than chance would. Check that its rows and columns belong together, or "
                f"leave it out{_or_the_default(state.settings)}."
            )
    for fitted in state.fitted:
        yield from fitted.description.solver.warnings(fitted.data, fitted.chain[-1])


def _residual_warnings(
    fitted: FittedLevel, context: CheckContext, absorbed: list[int]
) -> Iterator[str]:
    level, solver = fitted.data, fitted.description.solver
    if len(level) < level.n_coefficients + 6:
        return
    rows = _rows_to_check(level)
    try:
        mean, variance = fitted.leave_one_out(rows)
    except ValueError:  # a row that alone determines a coefficient has no residual
        return
    errors = level.z[rows] - mean
    if np.abs(errors).max() < _NEGLIGIBLE * level.spread:
        return
    sizes, remedy = np.abs(errors) / np.sqrt(variance), context.outlier_remedy(level)
    stands_out = sizes.max() > 2.5 * np.quantile(sizes, 0.68)
    if remedy and stands_out:
        suspects = solver.outliers(level, fitted.chain, rows) or absorbed
        if bad := context.comparable(level, suspects):
            yield outlier_message(level, bad, "far from what the other rows predict", remedy)
            return
    has_fixed_structure = not context.settings.defaults.open_options
    if reason := _contradiction(sizes[:_SAMPLED_ROWS], has_fixed_structure=has_fixed_structure):
        remedy = "Check the noise that you gave" if level.noise is not None else "Check the data"
        remedy += _or_the_default(context.settings)
        remedy = remedy if context.is_estimated else "Update with refit=True"
        yield (
            f"The leave-one-out residuals of level {level.index} contradict the model: {reason}, "
            f"so its intervals cannot be trusted. {remedy}."
        )


def _or_the_default(settings: Settings) -> str:
    return "" if settings.defaults.open_options else ", or fit with the default preset"


def _contradiction(sizes: np.ndarray, *, has_fixed_structure: bool) -> str | None:
    """Each test must be both significant and large, since many rows make any flaw significant."""
    n = len(sizes)

    def are_too_many(count: int, share: float, factor: float) -> bool:
        return count > factor * share * n and bdtrc(count - 1, n, share) < _BY_CHANCE

    if n >= 20 and are_too_many(outside := int((sizes > 1.96).sum()), 0.05, 4):
        return f"{outside / n:.0%} lie outside their 95% interval"
    if not has_fixed_structure:  # no option is left to recommend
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


class _Fit(NamedTuple):
    """A level's values or its derivatives, beside what the posterior makes of them."""

    kind: str
    observed: np.ndarray
    mean: np.ndarray
    known_noise: np.ndarray  # the variances that the user gave, or zeros

    def fault(self) -> str | None:
        """What is wrong, in words; None if the mean explains enough."""
        size, unexplained = map(np.linalg.norm, (self.observed, self.observed - self.mean))
        tolerated = max(_MOST_IF_SCALED * size, 1.5 * self.known_noise.sum() ** 0.5)
        if not size or unexplained < tolerated:
            return None
        slope, inverse_slope = _slope(self.observed, self.mean), _slope(self.mean, self.observed)
        if slope * inverse_slope > _CORRELATION**2 and not 0.7 < slope < 1.4:
            factor = inverse_slope if self.kind == "values" else slope
            return f"they are about {factor:.2g} times what the values imply"
        if unexplained > _MOST_NOISE * size:
            return f"to reconcile the two, the fit must take most of the {self.kind} for noise"
        return None


def _gradients_warning(fitted: FittedLevel, procedure: loop.Procedure) -> Job[str | None]:
    """Whether gradients contradict their values, as a wrong sign, scale or column order would.

    A fit that estimates both noises resolves such a contradiction by following one of the two, and
    calling the other noise. So the test is how much of each its mean leaves unexplained.
    """
    level = fitted.data
    if level.gradients is None:
        return None
    if level.noise is not None or level.gradients.noise is not None:
        fitted = yield from _with_estimated_noises(fitted, level.gradients, procedure)
    if not (faults := [*filter(None, map(_Fit.fault, _fits(fitted, level, level.gradients)))]):
        return None
    return (
        f"The gradients of level {level.index} contradict its values: {faults[0]}. Check their "
        "sign, their units and the order of their columns. If those are right, add rows."
    )


def _with_estimated_noises(
    fitted: FittedLevel, gradients: Gradients, procedure: loop.Procedure
) -> Job[FittedLevel]:
    """With a given noise, a fit would rather reconcile the two by a wiggly function."""
    description = fitted.description
    free = replace(
        description.plugged_in(),
        data=replace(description.data, noise=None, gradients=Gradients(gradients.values)),
        covariance=replace(description.covariance, gradient_noise=GradientNoise()),
        undecided=frozenset(),
    )
    return loop.fit_level(free, procedure)


def _fits(fitted: FittedLevel, level: LevelData, gradients: Gradients) -> tuple[_Fit, _Fit]:
    """The values about their average, and the derivatives times their inputs' ranges."""
    residuals, draws = fitted.chain[-1].conditioned.residuals(), fitted.draws
    of_values, of_slopes = np.split(residuals[level.slots() >= 0], [len(level)])
    mean = level.z - of_values / (1 - noise.roughness_share(draws))
    is_flat = np.ptp(level.z) <= 1e-12 * np.abs(level.z).max()
    values = np.zeros(len(level)) if is_flat else level.z - level.z.mean()
    ranges = gradients.flat(np.broadcast_to(level.span, level.x.shape))
    slopes, known = gradients.flat(gradients.values), gradients.flat(gradients.known_noise)
    return (
        _Fit("values", values, mean - mean.mean(), level.known_noise),
        _Fit("gradients", slopes * ranges, (slopes - of_slopes) * ranges, known * ranges**2),
    )


def _slope(y: np.ndarray, x: np.ndarray) -> float:
    return float(x @ y / (x @ x + 1e-300))
