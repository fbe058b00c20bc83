"""`fit` and `fit_batch`: check the input, run the estimation, and wrap the result."""

import inspect
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

from numpy.typing import ArrayLike

from jaxmfgp._checks.scalars import choice
from jaxmfgp._data import checks
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LevelOptions, Settings, split
from jaxmfgp._data.outputs import are_several
from jaxmfgp._data.priors import Priors
from jaxmfgp._fitting import warm_up as rehearsal
from jaxmfgp._fitting.feasibility import check_feasible
from jaxmfgp._math.types import Basis, Kernel
from jaxmfgp._model import batch
from jaxmfgp._model.model import Model, fitted, fitting, warn_about
from jaxmfgp._model.outputs import planning
from jaxmfgp._model.predicting import prediction
from jaxmfgp._runtime import lookahead
from jaxmfgp._runtime.forks import check_not_stranded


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
    categorical: Sequence[int | str] | int | str | None = None,
    outputs: str = Settings.outputs,
    n_components: int | None = Settings.n_components,
    seed: int = Settings.seed,
    progress: bool | None = None,
) -> Model:
    """Fit a multi-fidelity Gaussian process.

    Args:
        levels: cheapest first, one or more. Each is an `(x, z)` pair, a `Level`, or a DataFrame
            whose last column is the output. `z` may have several columns, and with named inputs a
            level may lack some that those above it have.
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
        categorical: inputs whose numbers are labels, by name or position. Text always is.
        outputs: for several, "separate" fits each alone, and "components" fits a few patterns
            that they share; "auto" takes components for a field of over 16 outputs.
        n_components: how many patterns; by default as many as needed, up to 16.
        seed: fixes the result.
        progress: by default shown only for long fits on a terminal.

    Raises:
        ValueError: the data or an option is unusable.
        FitError: no start reached a finite likelihood.
    """
    settings, shared = split(locals())
    check_not_stranded()
    if are_several(described := checks.as_levels(levels)):
        model = batch.fitted(planning.plan(described, settings, shared), progress)
        warn_about(model, stacklevel=3)
        return model
    data, names = _checked(described, settings, shared)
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
    plans = {}

    def record(index: int, result: Model | Exception) -> None:
        if isinstance(result, Model):
            warn_about(result, prefix=f"Data set {index}: ")
        elif errors == "raise":
            result.args = (f"Data set {index}: {result}",)
            raise result
        results[index] = result

    for index, levels in enumerate(datasets):
        try:
            plans[index] = _plan(checks.as_levels(levels), settings, shared)
        except ValueError as error:
            record(index, error)
    indices = list(plans)
    batch.run([*plans.values()], progress, lambda at, result: record(indices[at], result))
    return [results[index] for index in sorted(results)]


def _plan(levels: Sequence[Level], settings: Settings, shared: dict[str, Any]) -> batch.Plan:
    if are_several(levels):
        return planning.plan(levels, settings, shared)
    data, names = _checked(levels, settings, shared)
    return batch.Plan([fitting(data, names, settings)], sum(map(len, data)), itemgetter(0))


def _checked(
    levels: Sequence[Any], settings: Settings, shared: dict[str, Any]
) -> tuple[tuple[LevelData, ...], Names]:
    data, names = checks.checked_levels(levels, settings.preset, **shared)
    check_feasible(data, settings)
    return data, names


def _to_predict(levels: Sequence[LevelData], settings: Settings) -> Iterator[None]:
    if chain := (yield from rehearsal.of_chain(levels, settings)):
        prediction.prepare(chain)
