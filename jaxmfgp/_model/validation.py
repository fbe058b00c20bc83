"""Check a fit without a test set: leave-one-out, and the comparison with a high-only GP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import softmax

from jaxmfgp import metrics
from jaxmfgp._core import chain
from jaxmfgp._core.bases import zero
from jaxmfgp._core.chain import Layer
from jaxmfgp._core.densities import nugget
from jaxmfgp._core.types import Array
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging, layers, pipeline
from jaxmfgp._estimation.presets import PRESETS
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._model import prediction
from jaxmfgp._model.state import State
from jaxmfgp._runtime import scheduler

_FOLDS = 8
_FEW_ROWS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class LeaveOneOut:
    """Each top-level row as predicted without it; `print` it for the scores.

    Attributes:
        observed: (n,), the outputs.
        mean: (n,).
        variance: (n,), of an observation: noise included.
    """

    observed: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def q2(self) -> float:
        """Q2 on the noisy outputs; a `ValueError` if they are constant."""
        return metrics.q2(self.observed, self.mean)

    @property
    def iae(self) -> float:
        """The integral absolute error of the prediction intervals."""
        return metrics.iae(self.observed, self.mean, self.variance)

    @property
    def coverage(self) -> float:
        """The share of outputs inside their 95% prediction interval."""
        return metrics.coverage(self.observed, self.mean, self.variance)

    def __str__(self) -> str:
        q2 = f"{self.q2:.4f}" if np.ptp(self.observed) else "undefined (constant outputs)"
        return (
            f"Leave-one-out on {len(self.mean)} top-level rows: Q2 {q2}, "
            f"{self.coverage:.0%} inside the 95% interval, IAE {self.iae:.3f}"
        )


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The model against a GP on the top level alone; `print` it for the answer in words.

    Attributes:
        verdict: the cheap data "helps", "hurts", or the difference is "unclear".
        q2: the model's cross-validated Q2.
        high_only_q2: the other's.
        rows: how many top-level rows the answer rests on.
    """

    verdict: str
    q2: float
    high_only_q2: float
    rows: int

    def __str__(self) -> str:
        answer = {
            "helps": "The cheap data helps",
            "hurts": "The cheap data hurts, so prefer a fit of the top level alone",
            "unclear": "The cheap data makes no clear difference",
        }[self.verdict]
        caveat = f" With only {self.rows} top-level rows this is a hint; a few more may reverse it."
        return (
            f"{answer}: cross-validated Q2 is {self.q2:.4f} with it and {self.high_only_q2:.4f} "
            f"without." + caveat * (self.rows < _FEW_ROWS)
        )


def leave_one_out(state: State, chain: Sequence[Layer]) -> LeaveOneOut:
    top, n = state.levels[-1], len(state.levels[-1])
    if len(chain) == 1 and state.estimate.inducing is not None:
        return _from_leverages(state, chain)
    layer = jax.device_get(chain[-1]._replace(support_terms=()))
    # The diagonal of the precision matrix, with the trend integrated out where the layer does so.
    precision = (layer.whitener[..., :n] ** 2).sum(1) - (layer.correction[..., :n] ** 2).sum(1)
    if (precision <= 1e-12 * (layer.whitener[..., :n] ** 2).sum(1)).any():
        raise ValueError(
            f"Row {precision.min(0).argmin()} of the top level alone determines a trend "
            "coefficient, so it cannot be left out; choose a smaller trend basis."
        )
    errors, variances = layer.weights[:, :n] / precision, 1 / precision
    # The draws have seen the row. Dividing by its density undoes that; truncation (Ionides, 2008)
    # keeps one draw from taking all the weight.
    weights = softmax((errors**2 * precision + np.log(variances)) / 2, axis=0)
    weights = np.minimum(weights, len(weights) ** -0.5)
    weights /= weights.sum(0)
    error = (weights * errors).sum(0)
    variance = (weights * (variances + (errors - error) ** 2)).sum(0)
    return LeaveOneOut(observed=top.z.copy(), mean=top.z - error, variance=variance)


def _from_leverages(state: State, chain: Sequence[Layer]) -> LeaveOneOut:
    """With inducing points the mean is a linear regression, whose leverages give the answer."""
    (level,) = state.levels
    mean, variance, shared = prediction.in_chunks(_with_shared_variance, chain, level.x)
    noise = nugget(state.estimate.params[0], level.known_noise)
    kept = np.maximum(1 - shared / noise, 1e-12)
    return LeaveOneOut(
        observed=level.z.copy(),
        mean=level.z - (level.z - mean) / kept,
        variance=np.maximum(variance - shared, 0) + noise / kept,
    )


def _with_shared_variance(layers: Sequence[Layer], x: Array) -> tuple[Array, ...]:
    mean, variance, (terms,) = chain.predict(layers, x)
    return mean, variance, (chain.factors(layers[0], terms)[1][0] ** 2).sum(0)


def compare(state: State, chain: tuple[Layer, ...]) -> Comparison:
    if len(state.levels) < 2:
        raise ValueError("This model has one level, so there is no cheap data to judge.")
    top = state.levels[-1]
    settings = replace(state.settings, method="recursive", approximation="exact", n_inducing=None)
    alone = replace(top, index=0, form=replace(top.form, scaling=zero))
    if averaging.has_few_rows(top):
        # Few rows determine the parameters as much as the mean, so each fold estimates them anew.
        fused = _cross_validated(top, state.levels[-2], chain[:-1], settings)
        single = _cross_validated(alone, None, (), settings)
    else:
        ((estimate, own),) = scheduler.run_all([pipeline.fit([alone], settings)])
        fused = leave_one_out(state, chain).mean
        single = leave_one_out(State((alone,), state.names, settings, estimate), own).mean
    q2, high_only_q2 = metrics.q2(top.z, fused), metrics.q2(top.z, single)
    # Absolute errors: one large squared error would swamp the standard error of the difference.
    gains = np.abs(top.z - single) - np.abs(top.z - fused)
    is_clear = abs(gains.mean()) > 1.65 * gains.std(ddof=1) / np.sqrt(len(top))
    verdict = "helps" if q2 > high_only_q2 else "hurts"
    if not is_clear or (gains.mean() > 0) != (q2 > high_only_q2):
        verdict = "unclear"
    return Comparison(verdict=verdict, q2=q2, high_only_q2=high_only_q2, rows=len(top))


def _cross_validated(
    level: LevelData, lower: LevelData | None, below: tuple[Layer, ...], settings: Settings
) -> np.ndarray:
    rng = np.random.default_rng(settings.seed)
    folds = rng.permutation(len(level)) % _FOLDS
    means = np.empty(len(level))

    def predict(fold: int) -> scheduler.Job[None]:
        kept = folds != fold
        noise = None if level.noise is None else level.known_noise[kept]
        rest = replace(level, x=level.x[kept], z=level.z[kept], noise=noise)
        base = layers.below(rest, below)
        problem = Subproblem(rest, lower, base.moments)
        if settings.averaged:
            draws = yield from averaging.draw(problem, settings.n_draws, rng)
        else:
            space = PRESETS[settings.preset].space(problem)
            (point,), _ = yield from pipeline.fit_level(problem, space, settings, rng)
            draws = layers.as_draws(point)
        fitted, _ = layers.extend(base, rest, draws, integrate_trend=settings.averaged)
        (means[~kept],) = prediction.in_chunks(prediction.mean, fitted, level.x[~kept])

    scheduler.run_all([predict(fold) for fold in range(folds.max() + 1)])
    return means
