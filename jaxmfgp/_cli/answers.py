"""The commands that ask how the output follows from uncertain inputs."""

import re
from typing import Any

import pandas as pd
from scipy import stats

import jaxmfgp as mf
from jaxmfgp._cli.files import check_output, input_names, read_points
from jaxmfgp._data.checks import positions
from jaxmfgp._decisions import propagation
from jaxmfgp._decisions.distributions import FEWEST_SAMPLES
from jaxmfgp._model.model import parts_of
from jaxmfgp._tables.table import Dialect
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
    check_target(fitted, target)
    result = mf.propagate(
        fitted, spread(fitted, inputs, samples, dialect), output=target, **options
    )
    print(result)
    if output:
        headings = ["figure", "estimate", "lower", "upper"]
        write_table(pd.DataFrame(propagation.table(result), columns=headings), output)


def check_target(model: mf.Model, target: str | None) -> None:
    if target is None and len(parts_of(model).labels) > 1:
        raise ValueError("The model has several outputs; say which you mean, with --target.")


def spread(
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
    for name, text in by_name("--inputs", given).items():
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


def by_name(flag: str, given: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(given)) < len(given):
        raise ValueError(f"{flag} names a column twice; give each once.")
    return dict(given)
