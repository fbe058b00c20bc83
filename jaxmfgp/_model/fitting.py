"""`fit` and `fit_batch`: check the input, run the estimation, and wrap the result."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.concerns import refuse_slips, refuse_wrong_order
from jaxmfgp._data.dataset import CheckedRows, Dataset, checked_dataset
from jaxmfgp._data.level import Priors
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import TRANSFORM_NAMES, LevelOptions, Settings, split
from jaxmfgp._data.scalars import choice
from jaxmfgp._fitting.describing import describe_feasible
from jaxmfgp._math.types import Basis, Kernel
from jaxmfgp._model import batch, field
from jaxmfgp._model.model import Model
from jaxmfgp._model.parts import Parts, outputs_present
from jaxmfgp._model.state import MOST_PARTS
from jaxmfgp._runtime.machine import check_not_forked

# Up to this many outputs are fitted separately after all, if components would miss so much.
_FEW_ENOUGH, _NOTABLY_MISSED = 64, 0.01


def fit(
    levels: Sequence[Any],
    *,
    method: str = Settings.method,
    preset: str | None = Settings.preset,
    ordered: bool = Settings.ordered,
    kernel: str | Kernel | None = LevelOptions.kernel,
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
    periodic: Mapping[Any, float] | None = None,
    outputs: str = Settings.outputs,
    n_components: int | None = Settings.n_components,
    allow_missing: bool = False,
    seed: int = Settings.seed,
    progress: bool | None = None,
) -> Model:
    """Fit one surrogate to cheap and costly results of the same quantity.

    Each level is modelled as a multiple, rho, of the level below, plus a Gaussian process of its
    own, plus noise. Levels need not share inputs, and nothing needs scaling. The data decides
    what more is needed, such as a logarithm or setting a bad row aside, so start with no options.

    Args:
        levels: one or more, cheapest first. Each is a pair of inputs (n, d) and outputs (n,), a
            `Level`, or a DataFrame whose last column is the output. Outputs may be (n, m) for m of
            them. With named inputs, a level may lack some inputs that the levels above it have.
        method: "recursive" estimates one level at a time. "coupled" estimates all at once, and so
            fits the plain model unless the preset is the paper's.
        preset: "auto" lets the data choose the kernel, and whichever of the options from `warp` to
            `robust` you leave as None. None gives the quicker, plain model: a Gaussian kernel, a
            constant rho and a constant noise. "search" has the kernel and the priors with which a
            `Campaign` looks for an optimum. "paper" has the bounds, starts and EM of the paper.
        ordered: whether each level is built on the one before it. With False, every level but the
            last is a source of its own, in no order, and the last draws on all of them.
        kernel: "gaussian", a Matern kernel such as "matern52", or a function; see `Level`. This and
            the next nine options apply to every level that does not set its own.
        trend: the basis of each level's own mean: "zero", "constant", "linear", "quadratic", or a
            function.
        scaling: the basis of rho, with the same choices. "linear" lets rho vary with the inputs.
        noise: "estimate", or the known variance, in the squared units of the outputs. It may be 0.
        warp: whether to learn a monotone map of each input, from linear up to logarithmic.
        output_transform: the scale on which the outputs are Gaussian: "none", "log", "sqrt",
            "logit" for shares from 0 to 1, or "auto" for the likeliest of the first three.
            "log_above" and "log_below" pull in only the outputs on that side of their median.
            `Level` lists further ones for a search, such as "auto_above".
        link: "linear", or "nonlinear" if a level may be a curved function of the one below.
        roughness: whether the residuals of the level below may pass up at inputs that both share.
        varying_noise: whether the estimated noise may vary with the inputs.
        robust: whether to find bad rows, list them, and give them no weight. False also takes as
            they are the stray inputs, copied tables and contradictory gradients that are refused.
        inference: "averaged" integrates over the parameters of levels with few rows; "plugin"
            takes the estimates as exact. The default is "averaged", but "plugin" for the paper.
        priors: your own `Priors`, in place of those that follow the data.
        n_draws: how many draws of its parameters an averaged level keeps. Under "search", the
            lower levels keep a quarter as many.
        n_starts: how many starting points each optimisation has.
        search: "race" runs the starts on subsets of rows and finishes the best; "full" runs
            L-BFGS-B from every start on all rows.
        approximation: "exact"; "inducing", for inducing points at level 0; or "vecchia", for
            nearest neighbours at level 0 and at any other with over 1000 rows. Under "auto", a
            level 0 of over 5000 rows picks one of those by held-out rows. An upper level takes
            neighbours past 10,000 rows, or past 1000 if a level below has taken them.
        n_inducing: the number of inducing points; by default as many as needed, up to 1536.
        n_neighbors: of each row under "vecchia"; by default 20. Predictions use four times as many.
        categorical: the inputs whose numbers are labels, by name or position. Text is always a
            label.
        periodic: the period of each input that repeats, by name or position, as in
            `{"heading": 360}`. `suggest` and the other questions take it from the model.
        outputs: for several outputs, "separate" fits each alone, and "components" fits a few
            patterns that they share. "auto" takes components for a field of over 16 outputs.
        n_components: how many patterns; by default as many as needed, up to 16.
        allow_missing: whether NaN in `z` marks an output that a row lacks. Each output is then
            fitted to the rows that have it, and a row with none is left out.
        seed: fixes the result.
        progress: whether to show it; by default only for long fits on a terminal.

    Returns:
        The fitted `Model`. A `FitWarning` reports anything doubtful about the data or the fit.

    Raises:
        ValueError: the data or an option is unusable. The message names the level, row or column.
        FitError: no start reached a finite likelihood.

    >>> import jaxmfgp as mf
    >>> (x_low, z_low), (x_high, z_high) = mf.problems.sine.sample((80, 10), seed=1)
    >>> model = mf.fit([(x_low, z_low), (x_high, z_high)])
    >>> model
    <jaxmfgp.Model: recursive, 80/10 rows>
    >>> model.predict([0.25, 0.75]).mean.round()
    array([ 1., -1.])
    """
    settings = Settings(
        method=method,
        preset=preset,
        ordered=ordered,
        inference=inference,
        n_draws=n_draws,
        n_starts=n_starts,
        search=search,
        approximation=approximation,
        n_inducing=n_inducing,
        n_neighbors=n_neighbors,
        outputs=outputs,
        n_components=n_components,
        seed=seed,
    )
    check_not_forked()
    dataset = checked_dataset(
        levels,
        ordered=ordered,
        kernel=kernel,
        trend=trend,
        scaling=scaling,
        noise=noise,
        warp=warp,
        output_transform=output_transform,
        link=link,
        roughness=roughness,
        varying_noise=varying_noise,
        robust=robust,
        priors=priors,
        categorical=categorical,
        periodic=periodic,
        allow_missing=allow_missing,
    )
    parts = batch.fitted(_checked_fits(dataset, settings), progress)
    batch.warn_about(parts.warnings)
    return Model(parts)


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

    Raises:
        ValueError: a data set or an option is unusable. The message starts with the data set's
            number.
        FitError: no start reached a finite likelihood on some data set.

    >>> import jaxmfgp as mf
    >>> replications = [mf.problems.sine.sample((80, 10), seed=seed) for seed in range(3)]
    >>> [model.converged for model in mf.fit_batch(replications)]
    [True, True, True]
    """
    check_not_forked()
    choice("errors", errors, ["raise", "return"])
    inspect.signature(fit).bind(None, **options)
    settings, shared = split(options)
    results: dict[int, Any] = {}
    pending = {}

    def record(index: int, result: Parts | Exception) -> None:
        if isinstance(result, Parts):
            batch.warn_about((f"Data set {index}: {text}" for text in result.warnings), 4)
        elif errors == "raise":
            result.args = (f"Data set {index}: {result}",)
            raise result
        results[index] = Model(result) if isinstance(result, Parts) else result

    for index, levels in enumerate(datasets):
        try:
            pending[index] = _checked_fits(checked_dataset(levels, **shared), settings)
        except ValueError as error:
            record(index, error)
    indices = list(pending)
    batch.run([*pending.values()], progress, lambda at, result: record(indices[at], result))
    return [results[index] for index in sorted(results)]


def _checked_fits(dataset: Dataset, settings: Settings) -> batch.ModelFits:
    """A campaign skips this check, since it chooses its own inputs and may repeat its runs."""
    fits = fits_for(dataset, settings)
    for each in fits.fits:
        refuse_slips([description.data for description in each.descriptions], settings)
    refuse_wrong_order(dataset.levels, settings)
    return fits


def fits_for(dataset: Dataset, settings: Settings) -> batch.ModelFits:
    """The fits that make a model of the dataset, whatever its number of outputs."""
    count, tables = dataset.outputs.size, dataset.tables
    obstacles = [*filter(None, map(_obstacle, dataset.levels, dataset.rows))]
    is_asked = settings.outputs == "components" or settings.n_components is not None
    is_open = settings.outputs == "auto" and count > MOST_PARTS
    if count > 1 and (is_asked or (is_open and (count > _FEW_ENOUGH or not obstacles))):
        if obstacles:
            raise field.refusal(obstacles[0])
        levels = [  # scores have both signs, so the preset must not try a transform
            replace(level, options=replace(level.options, output_transform="none"))
            for level in dataset.levels
        ]
        found = field.components_of(levels, tables, settings)
        missed = max(found.missed_share(z, k) for k, z in enumerate(tables))
        if is_asked or count > _FEW_ENOUGH or missed < _NOTABLY_MISSED:
            return field.fits_for(levels, settings, dataset.outputs.names, tables, found)
    fits = [
        batch.Fit(
            describe_feasible(dataset.of_output(j), settings), dataset.output_name(j), settings
        )
        for j in range(count)
    ]
    has_output = outputs_present([~np.isnan(z) for z in tables])
    assemble = partial(Parts, output_names=dataset.outputs.names, has_output=has_output)
    return batch.ModelFits(fits, assemble)


def _obstacle(level: LevelData, rows: CheckedRows) -> str | None:
    """What only an output of its own can have."""
    if obstacle := field.obstacle_in(rows):
        return obstacle
    if level.options.output_transform in TRANSFORM_NAMES:
        return "have both signs, and so no output transform; transform the outputs beforehand"
    if level.priors.amplitude is not None or level.priors.noise_sd is not None:
        return "each have a size of their own; drop the priors on amplitude and noise"
    return None
