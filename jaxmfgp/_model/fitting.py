"""`fit` and `fit_batch`: check the input, run the estimation, and wrap the result."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxmfgp._checks.scalars import choice
from jaxmfgp._data.dataset import checked_dataset
from jaxmfgp._data.options import LevelOptions, Settings, split
from jaxmfgp._data.priors import Priors
from jaxmfgp._fitting import warm_up
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.feasibility import describe_feasible
from jaxmfgp._math.types import Basis, Kernel
from jaxmfgp._model import batch
from jaxmfgp._model.model import Model, fitted, fitting, warn_about
from jaxmfgp._model.outputs import planning
from jaxmfgp._model.predicting import prediction
from jaxmfgp._runtime import lookahead
from jaxmfgp._runtime.forks import check_not_forked


def fit(
    levels: Sequence[Any],
    *,
    method: str = Settings.method,
    preset: str | None = Settings.preset,
    ordered: bool = Settings.ordered,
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
    n_neighbors: int | None = Settings.n_neighbors,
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
        ordered: whether each level is built on the one before it. With False, every level but the
            last is a source of its own, in no order, and the last draws on all of them.
        kernel: see `Level`; for every level that does not set its own, as are the next nine.
        trend: the basis of each level's own mean.
        scaling: the basis of rho.
        noise: "estimate", or the known variance.
        warp: learn a monotone map of each input, up to a logarithm.
        output_transform: "none", "log", "sqrt", "logit" for shares from 0 to 1, or "auto" for the
            likeliest of the first three.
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
        approximation: "exact"; "inducing", for inducing points at level 0; or "vecchia", for
            nearest neighbours at level 0 and at any other with over 1000 rows. Under "auto", a
            level 0 of over 5000 rows picks one of those by held-out rows. An upper level takes
            neighbours past 10,000 rows, or past 1000 if a level below has taken them.
        n_inducing: the number of inducing points; by default as many as needed, up to 1536.
        n_neighbors: of each row under "vecchia"; by default 20. Predictions use four times as many.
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
    check_not_forked()
    dataset = checked_dataset(levels, **shared)
    if dataset.outputs.size > 1:
        model = batch.fitted(planning.plan(dataset, settings), progress)
        warn_about(model, stacklevel=3)
        return model
    observed, names = dataset.of_output(0)
    descriptions = describe_feasible(observed, settings)
    with lookahead.expecting(warm_up.of_searches(descriptions), _to_predict(descriptions)):
        return fitted(fitting(descriptions, names, settings), progress)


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
    check_not_forked()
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
            plans[index] = planning.plan(checked_dataset(levels, **shared), settings)
        except ValueError as error:
            record(index, error)
    indices = list(plans)
    batch.run([*plans.values()], progress, lambda at, result: record(indices[at], result))
    return [results[index] for index in sorted(results)]


def _to_predict(descriptions: Sequence[Description]) -> Iterator[None]:
    if chain := (yield from warm_up.of_chain(descriptions)):
        prediction.prepare(chain)
