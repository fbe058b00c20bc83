"""The commands that ask a model a question."""

import re
from typing import Any

import numpy as np
from scipy import stats

import jaxmfgp as mf
from jaxmfgp._checks.labels import positions, shares_names
from jaxmfgp._cli.files import beside, check_output, input_names, read_points
from jaxmfgp._decisions import propagation
from jaxmfgp._decisions.distributions import FEWEST_SAMPLES
from jaxmfgp._decisions.extent import Extent
from jaxmfgp._model.internals import output_labels
from jaxmfgp._tables import columns
from jaxmfgp._tables.cells import Dialect, pd
from jaxmfgp._tables.writing import write_table


def sensitivity(
    model: str,
    inputs: list[tuple[str, Any]],
    target: str | None,
    output: str | None,
    **options: Any,
) -> None:
    check_output(output, model)
    fitted = mf.load(model)
    result = mf.sensitivity(fitted, _laws(fitted, inputs), output=target, **options)
    print(result)
    if output:
        table: dict[str, Any] = {"input": result.input_names}
        for name in ("first", "total"):
            table[name] = getattr(result, name)
            table[f"{name}_lower"], table[f"{name}_upper"] = getattr(result, f"{name}_interval")
        write_table(pd.DataFrame(table), output)


def propagate(
    model: str,
    inputs: list[tuple[str, Any]],
    samples: str | None,
    target: str | None,
    output: str | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    check_output(output, model, samples)
    fitted = mf.load(model)
    _check_target(fitted, target)
    result = mf.propagate(
        fitted, _spread(fitted, inputs, samples, dialect), output=target, **options
    )
    print(result)
    if output:
        headings = ["figure", "estimate", "lower", "upper"]
        write_table(pd.DataFrame(propagation.table(result), columns=headings), output)


def suggest(
    model: str,
    bounds: list[tuple[str, Any]] | None,
    inputs: list[tuple[str, Any]],
    samples: str | None,
    constraints: list[tuple[str, Any]],
    target: str | None,
    candidates: str | None,
    pending: str | None,
    failed: str | None,
    output: str | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    check_output(output, model, candidates, samples, pending, failed)
    fitted = mf.load(model)
    if options["costs"] is None and len(fitted.levels) > 1:
        raise ValueError(f"Pass --costs with one cost for each of the {len(fitted.levels)} levels.")
    if options["goal"] != "surrogate":
        _check_target(fitted, target)
    if (options["goal"] == "threshold") != (options["threshold"] is not None):
        raise ValueError("--goal threshold and --threshold go together; pass both, or neither.")
    picks = mf.suggest(
        fitted,
        bounds=None
        if (candidates or inputs or samples) and not bounds
        else _box(fitted, bounds or []),
        candidates=read_points(fitted, candidates, dialect)[2] if candidates else None,
        inputs=_spread(fitted, inputs, samples, dialect),
        constraints=_by_name("--constraints", constraints),
        pending=pending and _runs(fitted, pending, dialect),
        failed=failed and _runs(fitted, failed, dialect),
        output=target,
        **options,
    )
    gains = {f"gain_per_cost_{k}": gain for k, gain in enumerate(picks.gain_per_cost.T)}
    frame = pd.DataFrame(picks.x, columns=input_names(fitted))
    write_table(beside(frame, {"level": picks.level, **gains}), output)


def _check_target(model: mf.Model, target: str | None) -> None:
    if target is None and len(output_labels(model)) > 1:
        raise ValueError("The model has several outputs; say which you mean, with --target.")


def _runs(model: mf.Model, path: str, dialect: Dialect) -> tuple[np.ndarray, Any]:
    """With their levels, where the table has the column that `suggest` writes."""
    table, _, x = read_points(model, path, dialect)
    name = "model_level" if "level" in input_names(model) else "level"
    if not shares_names([name], table.names or ()):
        return x, -1
    _, levels = columns.cells_of(table, positions([name], table.names or (), path), [])
    if len(levels) != len(x) or (levels % 1).any(axis=None):
        raise ValueError(f"{path} needs a whole number for the {name} of every run.")
    return x, levels.to_numpy(int).ravel()


def _spread(
    model: mf.Model, inputs: list[tuple[str, Any]], samples: str | None, dialect: Dialect
) -> Any:
    if samples is None:
        return _laws(model, inputs)
    if inputs:
        raise ValueError("--inputs and --samples both say how the inputs vary; pass one of them.")
    x = read_points(model, samples, dialect)[2]
    if len(x) < FEWEST_SAMPLES:
        raise ValueError(f"{samples} has {len(x)} rows; pass at least {FEWEST_SAMPLES} samples.")
    return x


def _laws(model: mf.Model, given: list[tuple[str, str]]) -> dict[str, Any] | None:
    laws, names = {}, input_names(model)
    for name, text in _by_name("--inputs", given).items():
        is_categorical = names[positions([name], names, "The model")[0]] in model.categories
        laws[name] = text.split(",") if is_categorical else _law(name, text)
    return laws or None


def _law(name: str, text: str) -> Any:
    """A number, LOW:HIGH, or a SciPy distribution with its arguments."""
    try:
        if match := re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text):
            family = getattr(stats, match[1], None)
            if isinstance(family, stats.rv_continuous | stats.rv_discrete):
                return family(*map(float, filter(None, match[2].split(","))))
        return tuple(map(float, text.split(":"))) if ":" in text else float(text)
    except (ValueError, TypeError):
        raise ValueError(
            f"Cannot read {name}={text}; expected a number, LOW:HIGH, or a distribution of "
            "scipy.stats with its arguments, such as norm(0,2)."
        ) from None


def _by_name(flag: str, given: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(given)) < len(given):
        raise ValueError(f"{flag} names a column twice; give each once.")
    return dict(given)


def _box(model: mf.Model, given: list[tuple[str, Any]]) -> list[Any]:
    extent, names, labels = Extent(model), input_names(model), [name for name, _ in given]
    box: list[Any] = [
        None if name in model.categories else (extent.lower[i], extent.upper[i])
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
