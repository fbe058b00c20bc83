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
from jaxmfgp._data.options import LevelOptions
from jaxmfgp._extras import requires
from jaxmfgp._files import replacing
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
    target: str | None,
    inputs: list[str] | None,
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
    frames = columns.levels_from(read, target, inputs)
    for level, (table, frame) in enumerate(zip(read, frames, strict=True)):
        notes = frame.attrs["notes"]
        print("; ".join([f"level {level}: {len(frame)} rows from {table.path}", *notes]))
    has_names = any(table.names for table in read)
    *names, last = (
        frames[0].columns if has_names else [*(f"x{i}" for i in frames[0].columns[:-1]), "z"]
    )
    print(f"inputs: {', '.join(names)}\noutput: {last}\n", flush=True)
    for name in columns.row_numbers(frames[0]) if has_names and not inputs else []:
        _say(f"warning: the input {name!r} only counts the rows; leave it out with --inputs.")
    noises = list(noise) * (len(frames) // len(noise))
    levels = [
        mf.Level(frame.iloc[:, :-1], frame.iloc[:, -1], noise=own)
        for frame, own in zip(frames, noises, strict=True)
    ]
    model = mf.fit(levels, **options)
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
    table, used, x = _points(fitted, points, dialect)
    p = fitted.predict(x, level=level)
    inputs = dict(zip(used, _input_names(fitted), strict=True))
    names = table.names or [inputs.get(c, table.name(c)) for c in range(table.width)]
    has_others = len(used) < table.width
    frame = pd.DataFrame(table.texts() if has_others else np.empty(x.shape), dtype=object)
    for column, values in zip(used, x.T, strict=True):
        frame[column] = values
    results = {"mean": p.mean, "sd": p.sd}
    for kind, noisy in (("confidence", False), ("prediction", True)):
        results[f"{kind}_lower"], results[f"{kind}_upper"] = p.interval(probability, noisy=noisy)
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
    bounds: list[tuple[str, float, float]] | None,
    candidates: str | None,
    output: str | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    _check_output(output, model, candidates)
    fitted = mf.load(model)
    if options["costs"] is None and len(fitted.levels) > 1:
        raise ValueError(f"Pass --costs with one cost for each of the {len(fitted.levels)} levels.")
    picks = mf.suggest(
        fitted,
        bounds=None if candidates and not bounds else _box(fitted, bounds or []),
        candidates=_points(fitted, candidates, dialect)[2] if candidates else None,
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


def _input_names(model: mf.Model) -> list[str]:
    return list(model.input_names or (f"x{i}" for i in range(len(model.params[0].length_scales))))


def _points(model: mf.Model, path: str, dialect: Dialect) -> tuple[Table, list[int], np.ndarray]:
    table = read_table(path, dialect)
    used = columns.input_columns(table, model.input_names, len(_input_names(model)))
    table = table.complete(used)
    for note in table.notes:
        _say(f"{path}: {note}")
    return table, used, table.numbers(used)


def _box(model: mf.Model, given: list[tuple[str, float, float]]) -> np.ndarray:
    seen, names = np.vstack([np.asarray(level.x) for level in model.levels]), _input_names(model)
    box, labels = np.column_stack([seen.min(0), seen.max(0)]), [name for name, _, _ in given]
    if not all(labels) and (any(labels) or len(given) != len(names)):
        raise ValueError(
            f"Give --bounds for all of {names} in that order, or each as NAME=LOW:HIGH."
        )
    order = positions(labels, names, "The model") if all(labels) else range(len(names))
    for column, (_, *limits) in zip(order, given, strict=True):
        box[column] = limits
    return box


def _beside(frame: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """The user's columns and then ours, renamed if they would clash."""
    while set(results) & set(frame.columns):
        results = {f"model_{name}": values for name, values in results.items()}
    return pd.concat([frame, pd.DataFrame(results)], axis=1)
