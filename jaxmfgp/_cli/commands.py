"""The commands that fit and predict. Each imports only the extras that it needs."""

import contextlib
import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import jaxmfgp as mf
from jaxmfgp._cli import files
from jaxmfgp._cli.outputs import Output
from jaxmfgp._data.column_roles import check_no_counter
from jaxmfgp._data.columns import default_names
from jaxmfgp._data.options import LevelOptions, Settings
from jaxmfgp._data.words import listed
from jaxmfgp._errors import requires
from jaxmfgp._tables import columns
from jaxmfgp._tables.runs import MARKS_OF_RUNS, levels_in
from jaxmfgp._tables.table import Dialect, read_table

# The extrapolation that earns a note. Few random rows often leave a third of a range uncovered.
_FAR = 0.5
_FILES_READ = ("model", "points", "candidates", "samples", "pending", "failed", "extend")
_COSTLY = re.compile(r"(?<![a-z])(high|hi|hf|fine|costly|expensive)(?![a-z])", re.IGNORECASE)
_CHEAP = re.compile(r"(?<![a-z])(low|lo|lf|coarse|cheap)(?![a-z])", re.IGNORECASE)


def execute(command: str, arguments: dict[str, Any]) -> None:
    if "encoding" in arguments:
        arguments["dialect"] = Dialect(**{f.name: arguments.pop(f.name) for f in fields(Dialect)})
    if command == "report":
        path = Path(arguments["model"])
        arguments |= {"output": arguments["output"] or str(path.with_suffix(".html"))}
        arguments |= {"title": path.name}
    if command != "study":  # whose output is a folder
        arguments |= _outputs(command, arguments.pop("force"), arguments)
    if "model" in arguments:
        arguments["model"] = mf.load(arguments["model"])
    own: dict[str, Any] = {f.__name__: f for f in (fit, predict, sample, report, study)}
    # The others need `scipy.stats`, which takes half a second to import.
    function = own.get(command) or getattr(import_module("jaxmfgp._cli.decisions"), command)
    with warnings.catch_warnings():
        warnings.simplefilter("always", mf.FitWarning)
        warnings.showwarning = lambda message, *_, **__: files.say(f"warning: {message}")
        function(**arguments)


def _outputs(command: str, force: bool, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that name files to write, each checked."""
    sources = [*map(arguments.get, _FILES_READ), *arguments.get("tables", ())]

    def checked(path: str) -> Output:
        return Output(path, command, force).checked(*sources)

    if command == "design":
        return {"outputs": [*map(checked, arguments["outputs"])]}
    return {name: checked(arguments[name]) for name in ("output", "plot") if arguments.get(name)}


def fit(
    tables: list[str],
    output: Output,
    target: list[str] | None,
    inputs: list[str] | None,
    categorical: list[str],
    periodic: list[tuple[str, float]],
    gradients: str | None,
    dialect: Dialect,
    ordered: bool = Settings.ordered,
    noise: Sequence[str | float] = (LevelOptions.noise,),
    gradient_noise: Sequence[str | float] = (LevelOptions.noise,),
    **options: Any,
) -> None:
    if Path(output.path).suffix.lower() in (".csv", ".txt", ".tsv", ".dat", ".xlsx"):
        raise ValueError(f"--output {output} looks like a table; name a file such as model.npz.")
    if ordered and "robust" not in options:
        _check_order(tables)
    read = [read_table(path, dialect, MARKS_OF_RUNS) for path in tables]
    if len(read) == 1 and (runs := levels_in(read[0])):
        read, tables = runs.levels, tables * len(runs.levels)
        target, inputs = target or [",".join(runs.outputs)], inputs or runs.inputs
    noises, gradient_noises = (
        _for_each_table(flag, values, len(tables))
        for flag, values in (("--noise", noise), ("--gradient-noise", gradient_noise))
    )
    if gradients is None and {*gradient_noise} != {LevelOptions.noise}:
        raise ValueError("--gradient-noise needs --gradients; pass both, or neither.")
    if target and len(target) > 1:
        files.say(f"warning: only the last --target counts; for several, pass {','.join(target)}.")
    last = target[-1] if target else None
    found = columns.levels_from(
        read, last, inputs, categorical, ordered=ordered, gradients=gradients
    )
    for k, (path, frame, notes) in enumerate(zip(tables, found.frames, found.notes, strict=True)):
        print("; ".join([f"level {k}: {len(frame)} rows from {path}", *notes]))
    names, outputs, count = found.inputs, found.outputs, len(found.outputs)
    if not (has_names := any(table.names for table in read)):
        names, outputs = [f"x{i}" for i in range(len(names))], default_names(count)
    marked = (
        f"{name} (categories)" if i in found.categorical else name for i, name in enumerate(names)
    )
    print(f"inputs: {', '.join(marked)}")
    print(f"{'outputs' if count > 1 else 'output'}: {listed(outputs)}\n", flush=True)
    xs = [frame.iloc[:, :-count] for frame in found.frames]
    if has_names and not inputs:
        check_no_counter(xs, "name the inputs with --inputs, with or without it")
    zs = [
        frame.iloc[:, -count:] if has_names else frame.iloc[:, -count:].to_numpy()
        for frame in found.frames
    ]
    levels = [
        mf.Level(x, z, noise=own, gradients=g, gradient_noise=None if g is None else of_g)
        for x, z, own, g, of_g in zip(xs, zs, noises, found.gradients, gradient_noises, strict=True)
    ]
    chosen = [names[i] if has_names else i for i in found.categorical]
    del read  # their text takes more memory than the fit
    model = mf.fit(
        levels, ordered=ordered, categorical=chosen or None, periodic=dict(periodic), **options
    )
    with output.writing() as path:
        model.save(path)
    try:
        check = str(model.leave_one_out())
    except ValueError as error:
        check = f"No leave-one-out check: {error}"
    print(f"{model}\n\n{check}\nSaved to {output}")


def _check_order(paths: Sequence[str]) -> None:
    """A pattern such as *.csv puts high.csv before low.csv, and their rows may not show it."""
    for first, second in combinations(paths, 2):
        a, b = Path(first).stem, Path(second).stem
        if _COSTLY.search(a) and _CHEAP.search(b) and not (_CHEAP.search(a) or _COSTLY.search(b)):
            raise ValueError(
                f"{first} comes before {second}, but the cheapest level must come first; swap "
                "them. If the order is right, pass --robust, which skips this check."
            )


def _for_each_table(flag: str, values: Sequence[Any], count: int) -> list[Any]:
    if len(values) not in (1, count):
        raise ValueError(f"{flag} has {len(values)} values; pass one, or one for each table.")
    return list(values) * (count // len(values))


def predict(
    model: mf.Model,
    points: str,
    output: Output | None,
    level: int,
    probability: float,
    dialect: Dialect,
) -> None:
    x, frame = files.with_own_columns(model, points, dialect, level)
    p = model.predict(x, level=level)
    if len(far := np.flatnonzero(np.asarray(p.extrapolation) > _FAR)):
        files.say(
            f"{len(far)} of {len(x)} points, starting with point {far[0] + 1}, lie over half a "
            "range beyond this level's rows, so no run has checked the model there."
        )
    results = {"mean": p.mean, "sd": p.sd}
    for kind, noisy in (("confidence", False), ("prediction", True)):
        results[f"{kind}_lower"], results[f"{kind}_upper"] = p.interval(probability, noisy=noisy)
    files.write_table(files.beside(frame, files.by_output(model, results)), output)


def sample(
    model: mf.Model,
    points: str,
    output: Output | None,
    dialect: Dialect,
    level: int,
    **options: Any,
) -> None:
    x, frame = files.with_own_columns(model, points, dialect, level)
    values = model.sample_functions(level=level, **options)(x)
    results = {f"sample_{k}": own for k, own in enumerate(values)}
    files.write_table(files.beside(frame, files.by_output(model, results)), output)


def report(model: mf.Model, output: Output, title: str) -> None:
    from jaxmfgp._cli.report.of_model import page

    files.write_page(page(model, title), output)


def study(
    problem: str, output: str, sizes: Any, scheduler: str | None, force: bool, **options: Any
) -> None:
    from jaxmfgp.study import PAPER_SIZES, box_plots, run
    from jaxmfgp.study._runner import FILE_NAMES

    has_begun = Path(output, "batches").is_dir()
    written = [Output(str(Path(output, name)), "study", force, has_begun) for name in FILE_NAMES]
    for file in written if Path(output).is_dir() else ():
        file.checked()
    with contextlib.ExitStack() as stack:
        if scheduler:
            with requires("dask"):
                from distributed import Client
            # It logs a traceback for each lost connection, which the error's one line covers.
            logging.disable(logging.ERROR)
            stack.callback(logging.disable, logging.NOTSET)
            options["client"] = stack.enter_context(Client(scheduler, timeout=15))
        sizes = sizes or PAPER_SIZES[problem]
        table = run(getattr(mf.problems, problem), sizes, output=output, **options)
    box_plots(table, output)
    for file in written:
        file.note_as_written()
    medians = table.groupby(["sizes", "model"], sort=False)[["error", "picp", "iae_pi", "seconds"]]
    print(f"Medians:\n{medians.median().to_string(float_format='{:.3g}'.format)}")
    print(f"{len(table)} fits, {table['failure'].notna().sum()} failed. Results are in {output}")
