"""`fit` and `fit_batch`: check the input, run the estimation, and wrap the result."""

import inspect
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._checks.scalars import choice
from jaxmfgp._core.types import Basis, Kernel
from jaxmfgp._data import checks
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LevelOptions, Settings, split
from jaxmfgp._data.priors import Priors
from jaxmfgp._estimation import rehearsal
from jaxmfgp._estimation.feasibility import check_feasible
from jaxmfgp._model import prediction
from jaxmfgp._model.model import Model, fitted, fitting, warn_about
from jaxmfgp._runtime import lookahead, machine, programs, scheduler, threads
from jaxmfgp._runtime.forks import check_not_stranded
from jaxmfgp._runtime.interruption import on_threads
from jaxmfgp._runtime.lanes import Layout
from jaxmfgp._runtime.progress import progress_bar

_TOGETHER = 8
# Larger matrices gain nothing from company, and several at once would strain memory.
_BATCH_ENTRIES = 2**24


def fit(
    levels: Sequence[Any],
    *,
    method: str = Settings.method,
    preset: str | None = Settings.preset,
    kernel: str | Kernel = LevelOptions.kernel,
    trend: str | Basis = LevelOptions.trend,
    scaling: str | Basis = LevelOptions.scaling,
    noise: str | ArrayLike = LevelOptions.noise,
    warp: bool | None = LevelOptions.warp,
    output_transform: str | None = LevelOptions.output_transform,
    link: str | None = LevelOptions.link,
    roughness: bool | None = LevelOptions.roughness,
    varying_noise: bool | None = LevelOptions.varying_noise,
    robust: bool | None = LevelOptions.robust,
    inference: str | None = Settings.inference,
    priors: Priors | None = LevelOptions.priors,
    n_draws: int = Settings.n_draws,
    n_starts: int = Settings.n_starts,
    search: str = Settings.search,
    approximation: str = Settings.approximation,
    n_inducing: int | None = Settings.n_inducing,
    seed: int = Settings.seed,
    progress: bool | None = None,
) -> Model:
    """Fit a multi-fidelity Gaussian process.

    Args:
        levels: cheapest first, one or more. Each is an `(x, z)` pair, a `Level`, or a DataFrame
            whose last column is the output.
        method: "recursive" estimates one level at a time; "coupled" all at once.
        preset: "auto" lets the data choose the kernel and whichever of the options from `warp` to
            `robust` you leave as None. "paper" has the bounds, starts and EM of its appendix A.
        kernel: see `Level`; for every level that does not set its own, as are the next nine.
        trend: the basis of each level's own mean.
        scaling: the basis of rho.
        noise: "estimate", or the known variance.
        warp: learn a monotone map of each input, up to a logarithm.
        output_transform: "none", "log", "sqrt", or "auto" for the likeliest.
        link: to the level below, "linear" or "nonlinear".
        roughness: let residuals of the level below pass up where the levels share inputs.
        varying_noise: let the estimated noise vary with the inputs.
        robust: find bad rows, list them, and give them no weight.
        inference: "averaged" integrates over the parameters of levels with few rows; "plugin"
            takes the estimates as exact. The default is "averaged", but "plugin" for the paper.
        priors: what is averaged under.
        n_draws: how many parameter draws an averaged level keeps.
        n_starts: for each optimisation.
        search: "race" runs the starts on subsets of rows and finishes the best; "full" runs
            L-BFGS-B from every start on all rows.
        approximation: for level 0, "exact" or "inducing"; "auto" is exact up to 5000 rows.
        n_inducing: the number of inducing points; by default as many as needed, up to 1536.
        seed: fixes the result.
        progress: by default shown only for long fits on a terminal.

    Raises:
        ValueError: the data or an option is unusable.
        FitError: no start reached a finite likelihood.
    """
    settings, shared = split(locals())
    check_not_stranded()
    data, names = _checked(levels, settings, shared)
    with lookahead.expecting(rehearsal.of_searches(data, settings), _to_predict(data, settings)):
        return fitted(fitting(data, names, settings), progress)


def fit_batch(
    datasets: Sequence[Sequence[Any]],
    *,
    errors: str = "raise",
    progress: bool | None = None,
    **options: Any,
) -> list[Any]:
    """Fit many data sets of one shape, vmapped over data sets and starts, on all cores or devices.

    Args:
        datasets: each is the `levels` of one `fit`.
        errors: "raise" the first failure, or "return" each failure's exception in its place.
        progress: by default shown only for long batches on a terminal.
        options: those of `fit`, for every data set. The seed too, so each model is `fit`'s.

    Returns:
        One `Model` for each data set, in order.
    """
    check_not_stranded()
    choice("errors", errors, ["raise", "return"])
    inspect.signature(fit).bind(None, **options)
    settings, shared = split(options)
    results: dict[int, Any] = {}
    jobs, entries = {}, 1

    def record(index: int, result: Model | Exception) -> None:
        if isinstance(result, Model):
            warn_about(result, prefix=f"Data set {index}: ")
        elif errors == "raise":
            result.args = (f"Data set {index}: {result}",)
            raise result
        results[index] = result

    for index, levels in enumerate(datasets):
        try:
            data, names = _checked(levels, settings, shared)
            jobs[index] = fitting(data, names, settings)
            entries = max(entries, sum(map(len, data)) ** 2)  # about those of its largest matrix
        except ValueError as error:
            record(index, error)

    # The layout must not depend on the cores or the batch's length, or rounding would too.
    together = _TOGETHER if entries * _TOGETHER <= _BATCH_ENTRIES else 1
    layout = Layout(together, tuple(programs.devices()))
    workers = 1 if len(layout.devices) > 1 else min(machine.cores(), 1 + _BATCH_ENTRIES // entries)
    size = int(np.clip(math.ceil(len(jobs) / workers), 1, together))
    groups = [list(jobs)[start : start + size] for start in range(0, len(jobs), size)]

    def run(group: list[int]) -> list[Model | Exception]:
        return scheduler.run([jobs[index] for index in group], layout)

    with (
        threads.one_blas_thread,
        progress_bar(progress, total=len(jobs), unit="fit") as bar,
        on_threads(run, groups, workers) as finished,
    ):
        for group, models in zip(groups, finished, strict=True):
            for index, model in zip(group, models, strict=True):
                record(index, model)
            bar.update(len(group))
    return [results[index] for index in sorted(results)]


def _checked(
    levels: Sequence[Any], settings: Settings, shared: dict[str, Any]
) -> tuple[tuple[LevelData, ...], Names]:
    data, names = checks.checked_levels(levels, settings.preset, **shared)
    check_feasible(data, settings)
    return data, names


def _to_predict(levels: Sequence[LevelData], settings: Settings) -> Iterator[None]:
    if chain := (yield from rehearsal.of_chain(levels, settings)):
        prediction.prepare(chain)
