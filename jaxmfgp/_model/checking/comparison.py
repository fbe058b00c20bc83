"""Does the cheap data help? The model against a GP on the top level alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxmfgp import metrics
from jaxmfgp._covariance.categorical import parameter_names
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparing import prepared, transform_name
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._fitting import loop
from jaxmfgp._fitting.describing import describe
from jaxmfgp._fitting.description import AVERAGED, Choice, Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._model.checking.leave_one_out import leave_one_out
from jaxmfgp._model.checking.twins import Twins
from jaxmfgp._model.state import State, further_parameters
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import scheduler
from jaxmfgp._selection.selection import select
from jaxmfgp._solvers.choice import for_level_alone

_FOLDS = 8
_FEW_ROWS = 20
_LEAST_GAIN = 0.01  # of the mean error: two fits that agree can still differ steadily in rounding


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
        text = (
            f"{answer}: cross-validated Q2 is {self.q2:.4f} with it and {self.high_only_q2:.4f} "
            "without."
        )
        if self.rows < _FEW_ROWS:
            text += f" With only {self.rows} top-level rows this is a hint;"
            text += " a few more may reverse it."
        return text


def cross_validated(state: State, *, keep_cheap_rows: bool) -> tuple[np.ndarray, np.ndarray]:
    """The top level's rows as predicted without them: with the levels below, and without."""
    if len(state.levels) < 2:
        raise ValueError("This model has one level, so there is no cheap data to judge.")
    top = state.levels[-1]
    recursive = replace(state.settings, method="recursive")
    settings = for_level_alone(state.top.description.solver, recursive)
    alone = describe([replace(top.observed, index=0, parents=())], settings)
    ((single, _),) = scheduler.run_all([loop.fit(alone, settings, select)])
    if has_few_rows(top):  # one row can sway the parameters, so each fold refits them
        by_folds = partial(_by_folds, top=top, settings=settings, keep_cheap_rows=keep_cheap_rows)
        return by_folds(state.top.trimmed()), by_folds(single)
    by_rows = partial(leave_one_out, keep_cheap_rows=keep_cheap_rows)
    return by_rows(state.top).mean, by_rows(single).mean


def judged(z: np.ndarray, fused: np.ndarray, single: np.ndarray) -> Comparison:
    q2, high_only_q2 = metrics.q2(z, fused), metrics.q2(z, single)
    # Absolute errors: one large squared error would swamp the standard error of the difference.
    errors = np.abs(z - np.stack([single, fused]))
    if z.ndim == 2:  # each output in units of its spread
        errors = np.mean(errors / np.where(np.ptp(z, axis=0) > 0, z.std(0), np.inf), axis=-1)
    gains = errors[0] - errors[1]
    standard_error = gains.std(ddof=1) / np.sqrt(len(z))
    is_clear = abs(gains.mean()) > max(1.65 * standard_error, _LEAST_GAIN * errors.mean())
    verdict = "helps" if q2 > high_only_q2 else "hurts"
    if not is_clear or (gains.mean() > 0) != (q2 > high_only_q2):
        verdict = "unclear"
    return Comparison(verdict=verdict, q2=q2, high_only_q2=high_only_q2, rows=len(z))


def _by_folds(
    fitted: FittedLevel, top: LevelData, settings: Settings, keep_cheap_rows: bool
) -> np.ndarray:
    """Predict each observed row from a fit of the level to the other folds.

    The model's `top` level sets the folds: its copies and merged replicates stay together.
    """
    level, good = fitted.data.observed, fitted.data.good_rows
    together = top.observed.copies if top.replicates is None else top.observed.repeats
    firsts, groups = np.unique(together, return_inverse=True)
    folds = (np.random.default_rng(settings.seed).permutation(len(firsts)) % _FOLDS)[groups]
    means, twins = np.empty(len(level)), Twins.at(level.x, fitted)

    def predict(fold: int) -> scheduler.Job[None]:
        rows, lower = np.flatnonzero(folds == fold), fitted.lineage[:-1]
        if not keep_cheap_rows and twins.groups():
            lower = ()
            for whole, data in zip(twins.lower, twins.left_out(rows), strict=True):
                if data is not whole.data and whole.description.is_averaged:
                    lower += ((yield from _refitted(whole, data, lower, settings)),)
                else:  # many rows hardly move its parameters
                    lower += (
                        whole.changed(data=data, parents=whole.description.on(lower).parents),
                    )
        rest = prepared(level.take(good[folds[good] != fold]), transform_name(fitted.data))
        refitted = yield from _refitted(fitted, rest, lower, settings)
        (means[rows],) = in_chunks(predictive.mean, refitted.chain, level.x[rows])

    scheduler.run_all([predict(fold) for fold in range(folds.max() + 1)])
    return means


def _refitted(
    fitted: FittedLevel, data: LevelData, lower: Sequence[FittedLevel], settings: Settings
) -> scheduler.Job[FittedLevel]:
    """The level with its parameters estimated anew, from other rows and above other levels."""
    chosen, procedure = _as_chosen(fitted, settings), loop.Procedure.of(settings, select)
    learns_more = chosen.free - parameter_names(data)
    if chosen.is_averaged and (chosen.parents or not learns_more):
        procedure = procedure._replace(given=(fitted.params, None))  # such draws never read it
    return loop.fit_level(replace(chosen, data=data).on(lower), procedure)


def _as_chosen(fitted: FittedLevel, settings: Settings) -> Description:
    """The level with the covariance that its fit chose, and all its parameters in use set free.

    An averaged level leaves its kernel, its link and its noise to the sampler, so those stay open.
    Roughness is held, since only replicates can show it, and they leave together. So are warps
    that the level did not learn itself.
    """
    description, params = fitted.description, fitted.params
    asked = describe([level.data.observed for level in fitted.lineage], settings)[-1]
    undecided = frozenset[Choice]()
    if description.is_averaged:
        undecided = asked.undecided & (AVERAGED if description.parents else {"kernel"})
    kept = {"roughness", "kernel_index"} | ({"warps"} - description.free)
    held = {name: params[name] for name in params.keys() & kept}
    in_use = {*further_parameters(fitted)} - undecided - {*held}
    optional = {"warps", "noise_coefs", "link", *parameter_names(description.data)}
    free = asked.free | (in_use & optional)
    return replace(description, solver=asked.solver, free=free, held=held, undecided=undecided)
