"""Split a study into batches, run those not yet on disk, and gather the table and figures."""

import contextlib
import itertools
import json
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

import jaxmfgp as mf
from jaxmfgp import designs
from jaxmfgp._data.checks import vector
from jaxmfgp._data.functions import values_of
from jaxmfgp._data.options import Settings
from jaxmfgp._data.scalars import integer
from jaxmfgp._errors import requires
from jaxmfgp._migrations.studies import migrated_settings
from jaxmfgp._runtime.machine import replacing
from jaxmfgp._runtime.threads import progress_bar
from jaxmfgp._tables.writing import write_table
from jaxmfgp.problems import Problem, TestSet

SCORES = ["error", "iae_ci", "iae_pi", "ciw", "piw", "cicp", "picp", "log_likelihood", "seconds"]

PAPER_SIZES: Mapping[str, tuple[tuple[int, int], ...]] = MappingProxyType(
    {
        "sine": tuple(itertools.product((100, 500, 1000), (5, 10, 20))),
        "park": tuple(itertools.product((150, 300, 600), (20, 40, 60))),
    }
)
PAPER_MODELS: Mapping[str, Mapping[str, Any]] = MappingProxyType(
    {
        "high-only": {"preset": "paper", "high_only": True},
        "recursive": {"preset": "paper"},
        "coupled": {"preset": "paper", "method": "coupled"},
        "default": {},
    }
)
# Part of the folder's format: a batch's file is named by its position.
_BATCH_SIZE = 10
_FORMAT_VERSION = 2

with requires("plot"):
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

# A column of the table, its label, and its axis' scale.
_PANELS = [
    ("error", "1 - Q²", "log"),
    ("iae_ci", "IAE of confidence intervals", "linear"),
    ("iae_pi", "IAE of prediction intervals", "linear"),
    ("ciw", "mean width of the 95% confidence interval", "log"),
    ("piw", "mean width of the 95% prediction interval", "log"),
    ("seconds", "training time per fit (s)", "log"),
]
FILE_NAMES = ("settings.json", "results.csv", *(f"{column}.png" for column, *_ in _PANELS))


@dataclass(frozen=True)
class Batch:
    """The unit of work: one model on a few replications of one design."""

    problem: Problem
    sizes: tuple[int, ...]
    model: str
    options: Mapping[str, Any]
    replications: range
    seed: int


def run_batch(batch: Batch, test: TestSet) -> list[dict[str, Any]]:
    """One row per replication. A failure is a row too."""
    options = dict(batch.options)
    first_level = -1 if options.pop("high_only", False) else 0
    outcomes: dict[int, Any] = {}
    datasets = {}
    for replication in batch.replications:
        # The design depends on neither the model nor the batch.
        rng = np.random.default_rng([batch.seed, replication, *batch.sizes])
        try:
            datasets[replication] = batch.problem.sample(batch.sizes, seed=rng)[first_level:]
        except Exception as error:  # the user's own function
            outcomes[replication] = error
    fit_batch, start = mf.fit_batch, time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=mf.FitWarning):
        models = fit_batch(list(datasets.values()), errors="return", progress=False, **options)
    seconds = (time.perf_counter() - start) / max(len(models), 1)
    outcomes.update(zip(datasets, models, strict=True))
    labels = {"sizes": "/".join(map(str, batch.sizes)), "model": batch.model}
    return [
        {**labels, "replication": index, **_scores(outcomes[index], test, seconds)}
        for index in batch.replications
    ]


def _scores(outcome: Any, test: TestSet, seconds: float) -> dict[str, Any]:
    try:
        if isinstance(outcome, Exception):
            raise outcome
        prediction = outcome.predict(test.x)
        scores = mf.metrics.score(prediction, test.observed, truth=test.truth)._asdict()
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}
    scores["error"] = 1 - scores.pop("q2")
    return {**scores, "log_likelihood": outcome.log_likelihood, "seconds": seconds}


def run(
    problem: Problem,
    sizes: Sequence[Sequence[int]],
    *,
    output: str | os.PathLike[str],
    models: Mapping[str, Mapping[str, Any]] = PAPER_MODELS,
    replications: int = 100,
    n_test: int = 10_000,
    seed: int = 0,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit and score every model on every replication of every size, and write `results.csv`.

    Args:
        problem: the functions, noise and box.
        sizes: for each design, the rows of each level.
        output: a folder. Finished batches are kept there, and a second call resumes from them.
        models: each name's options for `fit`; `"high_only": True` drops the lower levels.
        replications: of each design; all models see the same ones.
        n_test: the size of the one test set.
        seed: fixes the designs and the test set.
        client: a Dask `Client` to run the batches on.
        progress: by default shown only on a terminal.

    Returns:
        The table, with one row per fit.

    Raises:
        ValueError: the sizes do not suit the problem, or the folder holds another study.
    """
    count = integer("replications", replications, most=10**5)
    seed = integer("seed", seed, 0)
    folder = Path(output)
    for design in sizes:
        vector("Each entry of sizes", design, len(problem.functions))
    grid = list(dict.fromkeys(tuple(integer("A size", n) for n in design) for design in sizes))
    if not grid or not models:
        raise ValueError("There is nothing to run; pass at least one size and one model.")
    test = problem.test_set(n_test, seed=seed)
    settings = {"sizes": grid, "models": list(models.items()), "replications": count, "seed": seed}
    default = {"preset": _claim(folder, problem, {**settings, "n_test": len(test.x)})}
    batches = {
        folder / "batches" / f"{start}-{i}-{j}.json": Batch(
            problem,
            design,
            name,
            {**default, **options},
            range(count)[start : start + _BATCH_SIZE],
            seed,
        )
        for start in range(0, count, _BATCH_SIZE)
        for i, design in enumerate(grid)
        for j, (name, options) in enumerate(models.items())
    }
    results = {path: rows for path in batches if (rows := _saved(path))}
    pending = {path: batch for path, batch in batches.items() if path not in results}
    with progress_bar(progress, total=len(batches), initial=len(results), unit="batch") as bar:
        for path, rows in _finished(pending, test, client):
            _write_json(path, rows)
            results[path] = rows
            bar.update()
    order = sorted(
        batches, key=lambda p: (grid.index(batches[p].sizes), [*models].index(batches[p].model))
    )
    columns = ["sizes", "model", "replication", *SCORES, "failure"]
    table = pd.DataFrame([row for path in order for row in results[path]], columns=columns)
    table.insert(0, "problem", problem.name)
    write_table(table, str(folder / "results.csv"))
    return table


def _finished(
    pending: Mapping[Path, Batch], test: TestSet, client: Any
) -> Iterator[tuple[Path, Any]]:
    if client is None:
        yield from ((path, run_batch(batch, test)) for path, batch in pending.items())
        return
    with requires("dask"):
        from distributed import as_completed
    # The test set travels with each task: scattered data would die with its worker.
    paths = {}
    try:
        for path, batch in pending.items():
            paths[client.submit(run_batch, batch, test, pure=False)] = path
        for future in as_completed(paths):
            yield paths[future], future.result()
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise ConnectionError(
            f"The cluster was lost, or cancelled the work ({type(error).__name__}). Finished "
            "batches are kept; run the study again to resume it."
        ) from error
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(paths))


def _claim(folder: Path, problem: Problem, settings: dict[str, Any]) -> str | None:
    """Record the settings in the folder, or refuse one whose results have others.

    It returns the preset of the models that name none, which a study keeps once it has begun.
    """
    probes = designs.lhs(8, problem.bounds)
    values = [np.ravel(function(probes)).tolist() for function in problem.functions]
    of_models = _probed(settings["models"], probes)
    settings |= {name: value for name, value in vars(problem).items() if name != "functions"}
    settings = json.loads(json.dumps({"version": _FORMAT_VERSION, **settings}, default=_described))
    path = folder / "settings.json"
    if any(folder.glob("batches/*.json")) or (folder / "results.csv").exists():
        saved = _saved(path)
        saved = migrated_settings(saved) if isinstance(saved, dict) else {}
        changed = [name for name in settings if saved.get(name) != settings[name]]
        if not changed and not _are_close(saved["functions"], values):
            changed = ["functions"]
        before = saved.get("model_functions", of_models)  # which version 1 did not keep
        if not changed and not _are_close(before, of_models):
            changed = ["a model's kernel or basis"]
        if changed:
            raise ValueError(
                f"{folder} holds results with other settings ({', '.join(changed)}); "
                "choose another folder, or repeat the settings in its settings.json."
            )
        return saved["default_preset"]
    (folder / "batches").mkdir(parents=True, exist_ok=True)
    found = {"functions": values, "model_functions": of_models, "default_preset": Settings.preset}
    _write_json(path, settings | found)
    return Settings.preset


def _probed(models: Sequence[tuple[str, Mapping[str, Any]]], x: np.ndarray) -> list[float]:
    """What the models' own kernels and bases give at these points, since names do not tell."""
    values: list[float] = []
    for _, options in models:
        for name, function in options.items():
            if callable(function):
                arguments = (x, x, np.ptp(x, axis=0)) if name == "kernel" else (x,)
                with contextlib.suppress(Exception):  # the fits report it, as their failure
                    values += values_of(function, arguments).ravel().tolist()
    return values


def _are_close(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _described(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else repr(value)


def _saved(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return None


def _write_json(path: Path, value: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(value).encode())


def box_plots(table: Any, output: str | os.PathLike[str]) -> list[Path]:
    """Draw the table that `run` returns as six PNG files in the folder `output`.

    Args:
        table: from `run`, or several such tables joined.
        output: the folder. It is made if need be.

    Returns:
        The paths of the files.
    """
    Path(output).mkdir(parents=True, exist_ok=True)
    paths = []
    for column, label, scale in _PANELS:
        paths.append(Path(output) / f"{column}.png")
        with replacing(paths[-1]) as file:
            _box_plot(table, column, label, scale).savefig(file, format="png", dpi=110)
    return paths


def _box_plot(table: Any, column: str, label: str, scale: str) -> Figure:
    sizes, models = table["sizes"].unique(), table["model"].unique()
    figure = Figure(
        figsize=(max(7, 1.5 + 0.27 * len(sizes) * len(models)), 4.4), layout="constrained"
    )
    ax, width = figure.subplots(), 0.8 / len(models)
    for k, model in enumerate(models):
        own = table[table["model"] == model]
        parts = ax.boxplot(
            [own.loc[own["sizes"] == size, column].dropna().astype(float) for size in sizes],
            positions=np.arange(len(sizes)) + (k + 0.5) * width - 0.4,
            widths=0.85 * width,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": f"C{k}"},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        # One batch's times are all equal, and a flat box would have no colour.
        centres = np.array([line.get_xydata().mean(0) for line in parts["medians"]])
        ax.plot(*centres.T, "o", color=f"C{k}", markeredgecolor="black", markersize=5, zorder=3)
    if (table[column] > 0).any():
        ax.set_yscale(scale)
        # A few collapsed intervals would otherwise stretch a logarithmic axis over ten decades.
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-3 * table[column].median()))
    ax.set_xticks(range(len(sizes)), map(str, sizes))
    ax.set(xlabel="rows of each level, cheapest first", ylabel=label)
    ax.grid(axis="y", alpha=0.3)
    ax.set_title(str(table["problem"].iloc[0]), parse_math=False)
    handles = [Patch(facecolor=f"C{k}") for k in range(len(models))]
    legend = figure.legend(handles, [f" {m}" for m in models], loc="outside lower center", ncols=5)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
