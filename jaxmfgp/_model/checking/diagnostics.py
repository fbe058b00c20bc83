"""Warnings about a fit that its own leave-one-out residuals contradict."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from scipy.special import bdtrc, ndtr

from jaxmfgp._data.concerns import has_plain_fault, is_left_open, wild_rows_message
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._model.checking.leave_one_out import from_precisions
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._solvers import outliers

_SAMPLED_ROWS = 2000
_BY_CHANCE = 1e-4  # a level that suits its model trips each test about this seldom
_NEGLIGIBLE = 0.02  # of the outputs' spread; such errors are the rounding of a smooth function


def diagnose(
    levels: Sequence[LevelData], settings: Settings, estimate: Estimate, chain: Chain
) -> Iterator[str]:
    for level, report in zip(levels, estimate.reports, strict=False):
        if has_plain_fault(
            level, settings
        ):  # which has its own warning, and explains the residuals
            continue
        is_sparse = level.index == 0 and estimate.inducing is not None
        found = [*_residual_warnings(level, settings, chain[: level.index + 1], is_sparse)]
        yield from found
        is_below = level is not levels[-1]
        if is_below and not found and averaging.is_pure_noise(level, report.log_likelihood):
            yield (
                f"Level {level.index} looks like pure noise: its inputs explain no more of its "
                "outputs than chance would. Check that its rows and columns belong together, or "
                "leave it out" + ", or fit with preset='auto'" * (settings.preset != "auto") + "."
            )


def _residual_warnings(
    level: LevelData, settings: Settings, chain: Chain, is_sparse: bool
) -> Iterator[str]:
    if len(level) < level.n_coefficients + 6:
        return
    try:
        rows, mean, variance = (_sampled if is_sparse else _left_out)(level, chain)
    except ValueError:  # a row that alone determines a coefficient has no residual
        return
    errors = level.z[rows] - mean
    if np.abs(errors).max() < _NEGLIGIBLE * level.spread:
        return
    sizes = np.abs(errors) / np.sqrt(variance)
    if is_left_open(level.requested.robust, settings) and sizes.max() > 2.5 * np.quantile(
        sizes, 0.68
    ):
        if is_sparse:
            wild = outliers.by_residuals(level, errors, np.sqrt(variance), rows)
        else:
            wild = outliers.by_leave_one_out(level, _noisiest_draw(chain[-1]))
        if wild:
            yield wild_rows_message(level, wild, "far from what the other rows predict")
            return
    if reason := _contradiction(sizes[:_SAMPLED_ROWS], is_auto=settings.preset == "auto"):
        remedy = "Check the noise that you gave" if level.noise is not None else "Check the data"
        yield (
            f"The leave-one-out residuals of level {level.index} contradict the model: {reason}, "
            f"so its intervals cannot be trusted. {remedy}"
            + (", or fit with preset='auto'." if settings.preset != "auto" else ".")
        )


def _contradiction(sizes: np.ndarray, *, is_auto: bool) -> str | None:
    """Each test must be both significant and large, since many rows make any flaw significant."""
    n = len(sizes)

    def are_too_many(count: int, share: float, factor: float) -> bool:
        return count > factor * share * n and bdtrc(count - 1, n, share) < _BY_CHANCE

    if n >= 20 and are_too_many(outside := int((sizes > 1.96).sum()), 0.05, 4):
        return f"{outside / n:.0%} lie outside their 95% interval"
    if is_auto:  # it has done what can be done about the rest
        return None
    sizes = sizes / np.sqrt(np.mean(sizes**2))
    if are_too_many(far := int((sizes > 3).sum()), 2 * ndtr(-3), 6):
        return f"{far} of {n} exceed three standard deviations"
    if are_too_many(int((sizes < 0.32).sum()), 0.25, 1.7):
        return "most are far smaller than it expects, and a few far larger"
    return None


def _left_out(level: LevelData, chain: Chain) -> tuple[np.ndarray, ...]:
    return np.arange(len(level)), *from_precisions(level, chain)


def _sampled(level: LevelData, chain: Chain) -> tuple[np.ndarray, ...]:
    """Random rows, and then the extreme ones. Among so many, a row hardly predicts itself."""
    rows = np.random.default_rng(0).choice(len(level), min(len(level), _SAMPLED_ROWS), False)
    count = min(24, len(level) // 2)
    ends = np.argpartition(level.z, [count, -count])
    rows = np.r_[rows, np.setdiff1d(np.r_[ends[:count], ends[-count:]], rows)]
    plain = [chain[0]._replace(output=None, known_noise=0 * chain[0].known_noise)]
    mean, variance, noise = in_chunks(predictive.moments, plain, level.x[rows])
    counts = 1 if level.replicates is None else level.replicates.counts[rows]
    return rows, mean, variance + (noise + level.known_noise[rows]) / counts


def _noisiest_draw(layer: LevelPosterior) -> LevelPosterior:
    """It explains no wild row away."""
    draw = int(np.argmax(np.asarray(layer.draws["noise_variance"])))
    parts = {name: getattr(layer, name) for name in ("whitener", "correction", "weights")}
    return layer._replace(**{k: v[draw : draw + 1] for k, v in jax.device_get(parts).items()})
