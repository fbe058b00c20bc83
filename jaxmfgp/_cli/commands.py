"""What each command does. Each imports only the extras that it needs."""

import contextlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

import jaxmfgp as mf
from jaxmfgp._checks.labels import positions
from jaxmfgp._core.posterior import level_index
from jaxmfgp._data.concerns import listed
from jaxmfgp._data.options import LevelOptions
from jaxmfgp._data.outputs import default_names
from jaxmfgp._decisions.view import View
from jaxmfgp._extras import requires
from jaxmfgp._files import replacing
from jaxmfgp._model.model import coded_levels, names_of, output_labels
from jaxmfgp._tables import columns
from jaxmfgp._tables.cells import Dialect, pd
from jaxmfgp._tables.table import Table, read_table
from jaxmfgp._tables.writing import write_table


def run(command: str, arguments: dict[str, Any]) -> None:
    if "encoding" in arguments:
        arguments["dialect"] = Dialect(**{f.name: arguments.pop(f.name) for f in fields(Dialect)})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # not a code page
    commands: dict[str, Any] = {f.__name__: f for f in (fit, predict, report, suggest, study)}
    with warnings.catch_warnings():
        warnings.simplefilter("always", mf.FitWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        commands[command](**arguments)


def fit(
    tables: list[str],
    output: str,
    target: list[str] | None,
    inputs: list[str] | None,
    categorical: list[str],
    dialect: Dialect,
    noise: Sequence[str | float] = (LevelOptions.noise,),
    **options: Any,
) -> None:
    _check_output(output, *tables)
    if Path(output).suffix.lower() in (".csv", ".txt", ".tsv", ".dat", ".xlsx"):
        raise ValueError(f"--output {output} looks like a table; name a file such as model.npz.")
    if len(noise) not in (1, len(tables)):
        raise ValueError(f"--noise has {len(noise)} values; pass one, or one for each table.")
    read = [read_table(path, dialect) for path in tables]
    if target and len(target) > 1:
        _say(f"warning: only the last --target counts; for several, pass {','.join(target)}.")
    found = columns.levels_from(read, target[-1] if target else None, inputs, categorical)
    for level, (table, frame, notes) in enumerate(
        zip(read, found.frames, found.notes, strict=True)
    ):
        print("; ".join([f"level {level}: {len(frame)} rows from {table.path}", *notes]))
    names, outputs, count = found.inputs, found.outputs, len(found.outputs)
    if not (has_names := any(table.names for table in read)):
        names, outputs = [f"x{i}" for i in range(len(names))], default_names(count)
    marked = (name + " (categories)" * (i in found.categorical) for i, name in enumerate(names))
    print(
        f"inputs: {', '.join(marked)}\noutput{'s' * (count > 1)}: {listed(outputs)}\n", flush=True
    )
    xs = [frame.iloc[:, :-count] for frame in found.frames]
    for name in columns.row_numbers(xs[0]) if has_names and not inputs else []:
        _say(f"warning: the input {name!r} only counts the rows; leave it out with --inputs.")
    zs = [
        frame.iloc[:, -count:] if has_names else frame.iloc[:, -count:].to_numpy()
        for frame in found.frames
    ]
    noises = list(noise) * (len(xs) // len(noise))
    levels = [mf.Level(x, z, noise=own) for x, z, own in zip(xs, zs, noises, strict=True)]
    chosen = [names[i] if has_names else i for i in found.categorical]
    model = mf.fit(levels, categorical=chosen or None, **options)
    model.save(output)
    try:
        check = str(model.leave_one_out())
    except ValueError as error:
        check = f"No leave-one-out check: {error}"
    print(f"{model}\n\n{check}\nSaved to {output}")


def predict(
    model: str, points: str, output: str | None, level: int, probability: float, dialect: Dialect
) -> None:
    _check_output(output, model, points)
    fitted = mf.load(model)
    table, used, x = _points(fitted, points, dialect, level)
    p = fitted.predict(x, level=level)
    inputs = dict(zip(used, _input_names(fitted, level), strict=True))
    names = table.names or [inputs.get(c, table.name(c)) for c in range(table.width)]
    has_others = len(used) < table.width
    frame = pd.DataFrame(table.texts() if has_others else np.empty(x.shape), dtype=object)
    for column, values in zip(used, x.T, strict=True):
        frame[column] = values
    results = {"mean": p.mean, "sd": p.sd}
    for kind, noisy in (("confidence", False), ("prediction", True)):
        results[f"{kind}_lower"], results[f"{kind}_upper"] = p.interval(probability, noisy=noisy)
    if p.mean.ndim == 2:
        outputs = enumerate(output_labels(fitted))
        results = {f"{name}_{k}": own[:, j] for j, name in outputs for k, own in results.items()}
    write_table(_beside(frame.set_axis(names, axis=1), results), output)


def report(model: str, output: str | None) -> None:
    from jaxmfgp._cli.page import page

    output = output or str(Path(model).with_suffix(".html"))
    _check_output(output, model)
    text = page(mf.load(model), Path(model).name)
    with replacing(output) as file:
        file.write(text.encode(errors="replace"))
    print(f"Wrote {output}")


def suggest(
    model: str,
    bounds: list[tuple[str, Any]] | None,
    target: str | None,
    candidates: str | None,
    output: str | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    _check_output(output, model, candidates)
    fitted = mf.load(model)
    if options["costs"] is None and len(fitted.levels) > 1:
        raise ValueError(f"Pass --costs with one cost for each of the {len(fitted.levels)} levels.")
    if options["goal"] != "surrogate" and target is None and len(output_labels(fitted)) > 1:
        raise ValueError(
            f"The model has several outputs; say which to {options['goal']}, with --target."
        )
    picks = mf.suggest(
        fitted,
        bounds=None if candidates and not bounds else _box(fitted, bounds or []),
        candidates=_points(fitted, candidates, dialect)[2] if candidates else None,
        output=target,
        **options,
    )
    gains = {f"gain_per_cost_{k}": gain for k, gain in enumerate(picks.gain_per_cost.T)}
    frame = pd.DataFrame(picks.x, columns=_input_names(fitted))
    write_table(_beside(frame, {"level": picks.level, **gains}), output)


def study(problem: str, output: str, sizes: Any, scheduler: str | None, **options: Any) -> None:
    from jaxmfgp.study import PAPER_SIZES, box_plots, run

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
    medians = table.groupby(["sizes", "model"], sort=False)[["error", "picp", "iae_pi", "seconds"]]
    print(f"Medians:\n{medians.median().to_string(float_format='{:.3g}'.format)}")
    print(f"{len(table)} fits, {table['failure'].notna().sum()} failed. Results are in {output}")


def _say(message: str) -> None:
    print(f"jaxmfgp: {message}", file=sys.stderr)


def _check_output(output: str | None, *sources: str | None) -> None:
    """Before the work, so that neither it nor an input is lost."""
    if output is None:
        return
    if os.path.isdir(output) or not Path(output).parent.is_dir():
        raise ValueError(f"Cannot write {output}; name a file in a folder that exists.")
    if os.path.exists(output) and any(s and os.path.samefile(s, output) for s in sources):
        raise ValueError(f"{output} is also an input; choose another --output.")


def _input_names(model: mf.Model, level: int = -1) -> list[str]:
    levels, names = coded_levels(model), names_of(model)
    used = names.used(level_index(level, len(levels)), np.shape(levels[0].x)[1])
    return [*map(names.of_input, used)]


def _points(
    model: mf.Model, path: str, dialect: Dialect, level: int = -1
) -> tuple[Table, list[int], np.ndarray]:
    table, names = read_table(path, dialect), _input_names(model, level)
    used = columns.input_columns(table, model.input_names and names, len(names))
    texts = [column for column, name in zip(used, names, strict=True) if name in model.categories]
    table, frame = columns.cells_of(table, used, texts)
    for note in table.notes:
        _say(f"{path}: {note}")
    return table, used, frame.to_numpy()


def _box(model: mf.Model, given: list[tuple[str, Any]]) -> list[Any]:
    view, names, labels = View(model, 0), _input_names(model), [name for name, _ in given]
    box: list[Any] = [
        None if name in model.categories else (view.seen(i).min(), view.seen(i).max())
        for i, name in enumerate(names)
    ]
    if not all(labels) and (any(labels) or len(given) != len(names)):
        raise ValueError(
            f"Give --bounds for all of {names} in that order, or each as NAME=LOW:HIGH."
        )
    order = positions(labels, names, "The model") if all(labels) else range(len(names))
    for column, (_, limits) in zip(order, given, strict=True):
        if isinstance(limits, list) != (is_text := names[column] in model.categories):
            form = "its labels, as A,B" if is_text else "LOW:HIGH, such as 0:1"
            raise ValueError(f"--bounds for {names[column]} must be {form}.")
        box[column] = limits
    return box


def _beside(frame: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """The user's columns and then ours, renamed if they would clash."""
    while set(results) & set(frame.columns):
        results = {f"model_{name}": values for name, values in results.items()}
    return pd.concat([frame, pd.DataFrame(results)], axis=1)
