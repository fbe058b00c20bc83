"""Does the cheap data help? The model against a GP on the top level alone."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmfgp import metrics
from jaxmfgp._data.checks import as_asked
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.presets import PRESETS
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._fitting import loop as pipeline
from jaxmfgp._math.bases import zero
from jaxmfgp._model.checking.leave_one_out import leave_one_out
from jaxmfgp._model.predicting import prediction
from jaxmfgp._model.state import State
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._runtime import scheduler

_FOLDS = 8
_FEW_ROWS = 20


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


def cross_validated(state: State, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The top level's rows as predicted without them: with the levels below, and without."""
    if len(state.levels) < 2:
        raise ValueError("This model has one level, so there is no cheap data to judge.")
    top = state.levels[-1]
    settings = replace(state.settings, method="recursive", approximation="exact", n_inducing=None)
    alone = replace(
        top.observed, index=0, requested=top.requested, bases=replace(top.bases, scaling=zero)
    )
    if top.source is None and averaging.has_few_rows(top):
        # Few rows determine the parameters as much as the mean, so each fold estimates them anew.
        is_unrelated = not state.estimate.draws[-1]["scaling_coefs"].any()
        fused = _by_folds(top, state.levels[-2], chain[:-1], settings, is_unrelated)
        single = _by_folds(alone, None, (), settings)
    else:
        fused = leave_one_out(state, chain).mean
        single = leave_one_out(*_fitted(as_asked(alone), state, settings)).mean
    return fused, single


def judged(z: np.ndarray, fused: np.ndarray, single: np.ndarray) -> Comparison:
    q2, high_only_q2 = metrics.q2(z, fused), metrics.q2(z, single)
    # Absolute errors: one large squared error would swamp the standard error of the difference.
    gains = np.abs(z - single) - np.abs(z - fused)
    if z.ndim == 2:  # each output in units of its spread
        gains = np.mean(gains / np.where(np.ptp(z, axis=0) > 0, z.std(0), np.inf), axis=1)
    is_clear = abs(gains.mean()) > 1.65 * gains.std(ddof=1) / np.sqrt(len(z))
    verdict = "helps" if q2 > high_only_q2 else "hurts"
    if not is_clear or (gains.mean() > 0) != (q2 > high_only_q2):
        verdict = "unclear"
    return Comparison(verdict=verdict, q2=q2, high_only_q2=high_only_q2, rows=len(z))


def _fitted(level: LevelData, state: State, settings: Settings) -> tuple[State, Chain]:
    ((levels, estimate, chain),) = scheduler.run_all([pipeline.fit([level], settings)])
    return State(levels, state.names, settings, estimate), chain


def _by_folds(
    level: LevelData,
    lower: LevelData | None,
    below: Chain,
    settings: Settings,
    is_unrelated: bool = False,
) -> np.ndarray:
    rng = np.random.default_rng(settings.seed)
    originals, groups = np.unique(level.copies, return_inverse=True)  # copies leave together
    folds = (rng.permutation(len(originals)) % _FOLDS)[groups]
    means = np.empty(len(level))

    def predict(fold: int) -> scheduler.Job[None]:
        kept = folds != fold
        noise = None if level.noise is None else level.known_noise[kept]
        rest = replace(level, x=level.x[kept], z=level.z[kept], noise=noise)
        base = layers.below(rest, below)
        problem = Subproblem(rest, lower, base.moments)
        if settings.averaged:
            draws = yield from averaging.draw(
                problem, settings.n_draws, rng, is_unrelated=is_unrelated
            )
        else:
            space = PRESETS[settings.preset].space(problem)
            (point,), _ = yield from pipeline.fit_level(problem, space, settings, rng)
            draws = layers.as_draws(point)
        fitted, _ = layers.extend(base, rest, draws, integrate_trend=settings.averaged)
        (means[~kept],) = in_chunks(prediction.mean, fitted, level.x[~kept])

    scheduler.run_all([predict(fold) for fold in range(folds.max() + 1)])
    return means
