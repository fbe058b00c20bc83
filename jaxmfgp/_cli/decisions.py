"""The commands for decisions: designs, next runs, trade-offs, and what uncertain inputs do."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from jaxmfgp._cli import files
from jaxmfgp._cli.files import input_names, read_points
from jaxmfgp._cli.outputs import Output
from jaxmfgp._data.checks import positions
from jaxmfgp._data.words import listed
from jaxmfgp._decisions.arguments import SIGNS
from jaxmfgp._decisions.distributions import FEWEST_SAMPLES, Extent
from jaxmfgp._decisions.propagation import table_of
from jaxmfgp._errors import requires
from jaxmfgp._model.model import parts_of
from jaxmfgp._runtime.machine import replacing
from jaxmfgp._tables import columns
from jaxmfgp._tables.locating import EmptyTableError
from jaxmfgp._tables.table import Dialect

Pairs = list[tuple[str, Any]]  # of a flag's NAME=VALUE

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RELATIONS = {"<": (-np.inf, 0), ">": (0, np.inf), "=": (0, 0)}  # the ends of left - right


def design(
    outputs: list[Output],
    sizes: list[int],
    bounds: Pairs,
    allowed: list[str],
    extend: str | None,
    seed: int,
    dialect: Dialect,
) -> None:
    if len({os.path.realpath(own.path) for own in outputs}) != len(sizes) or len(outputs) != len(
        sizes
    ):
        raise ValueError(f"--sizes has {len(sizes)} number(s); name a table of its own for each.")
    if sizes != sorted(sizes, reverse=True):
        raise ValueError("--sizes must not grow; put the cheapest level first.")
    if texts := [name for name, limits in bounds if isinstance(limits, list)]:
        raise ValueError(f"A design has only numeric inputs; give {texts[0]} as LOW:HIGH.")
    named = [(name or f"x{i}", ends) for i, (name, ends) in enumerate(bounds)]
    box = _named_once("--bounds", named)
    options: dict[str, Any] = {"allowed": linear_limits(allowed, [*box])}
    options["seed"], x = np.random.default_rng(seed), np.zeros((0, len(box)))
    if extend is not None:
        x = files.read_inputs(extend, dialect, [*box], [False] * len(box))[2]
    made = len(x)
    for size in sorted({*sizes}):
        x = mf.designs.extend(x, made + size - len(x), box, **options)
    for path, size in zip(outputs, sizes, strict=True):
        files.write_table(pd.DataFrame(x[made : made + size], columns=[*box]), path)
        print(f"Wrote {size} runs to {path}")


def suggest(
    model: mf.Model,
    costs: list[float] | None,
    cost_powers: Pairs,
    overhead: float,
    goal: str,
    objectives: Pairs,
    target: str | None,
    inputs: Pairs,
    samples: str | None,
    pending: str | None,
    failed: str | None,
    output: Output | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    if costs is None and len(model.levels) > 1:
        raise ValueError(f"Pass --costs with one cost for each of the {len(model.levels)} levels.")
    if objectives and (goal != "surrogate" or target is not None):
        raise ValueError("--objectives is a goal, and names its outputs; drop --goal and --target.")
    if goal != "surrogate":
        _check_target(model, target)
    if (goal == "threshold") != (options["threshold"] is not None):
        raise ValueError("--goal threshold and --threshold go together; pass both, or neither.")
    table = options.pop("candidates")
    x, frame = files.with_own_columns(model, table, dialect) if table else (None, None)
    picks = mf.suggest(
        model,
        costs=_costs(model, costs or [1.0], _named_once("--cost-powers", cost_powers), overhead),
        goal=_named_once("--objectives", objectives) or goal,
        output=target,
        inputs=_distribution(model, inputs, samples, dialect),
        pending=pending and _runs(model, pending, dialect),
        failed=failed and _runs(model, failed, dialect),
        **_where_to_look(
            model,
            x,
            has_distribution=bool(inputs or samples),
            is_optimum=bool(objectives) or goal in SIGNS,
            **options,
        ),
    )
    gains = {f"gain_per_cost_{k}": gain for k, gain in enumerate(picks.gain_per_cost.T)}
    if frame is None:
        frame = pd.DataFrame(picks.x, columns=input_names(model))
    else:  # with the candidates' other columns, which may name them
        frame = frame.iloc[picks.position].reset_index(drop=True)
    files.write_table(files.beside(frame, {"level": picks.level, **gains}), output)


def front(
    model: mf.Model,
    objectives: Pairs,
    plot: Output | None,
    output: Output | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    if plot and Path(plot.path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot is {plot}; name a file that ends in .png, .pdf or .svg.")
    x = read_points(model, table, dialect)[2] if (table := options.pop("candidates")) else None
    goal = _named_once("--objectives", objectives)
    found = mf.pareto_front(model, goal, **_where_to_look(model, x, **options))
    lower, upper = found.interval
    kinds = {"mean": found.mean, "sd": found.sd, "lower": lower, "upper": upper}
    results = {f"{name}_{k}": kinds[k][:, j] for j, name in enumerate(found.goal) for k in kinds}
    results |= {"feasibility": found.feasibility} if options["constraints"] else {}
    files.write_table(
        files.beside(pd.DataFrame(found.x, columns=found.input_names), results), output
    )
    if plot:
        with requires("plot"):
            from matplotlib.figure import Figure
        figure = Figure(layout="constrained")
        mf.plots.pareto_front(found, ax=figure.subplots())
        with plot.writing() as path, replacing(path) as file:
            figure.savefig(file, format=Path(plot.path).suffix[1:].lower())


def _where_to_look(
    model: mf.Model,
    x: np.ndarray | None,
    *,
    bounds: Pairs | None,
    allowed: list[str],
    fidelity: Pairs,
    constraints: Pairs,
    has_distribution: bool = False,
    is_optimum: bool = True,
    **others: Any,
) -> dict[str, Any]:
    """The arguments that `suggest` and `pareto_front` share, for any candidates `x`."""
    is_box_implied = (x is not None or has_distribution) and not bounds
    return others | {
        "bounds": None if is_box_implied else _box(model, bounds or [], x if is_optimum else None),
        "candidates": x,
        "allowed": linear_limits(allowed, input_names(model)),
        "fidelity": {
            name: _value_of(model, name, text)
            for name, text in _named_once("--fidelity", fidelity).items()
        },
        "constraints": _named_once("--constraints", constraints),
    }


def _is_categorical(model: mf.Model, name: str) -> bool:
    names = input_names(model)
    return names[positions([name], names, "The model")[0]] in model.categories


def _value_of(model: mf.Model, name: str, text: str) -> str | float:
    if _is_categorical(model, name):
        return text
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--fidelity has {name}={text}; give that input a number.") from None


def _costs(
    model: mf.Model, by_level: list[float], powers: dict[str, float], overhead: float
) -> list[Any]:
    names = input_names(model)
    used = positions([*powers], names, "The model")
    if texts := [names[i] for i in used if names[i] in model.categories]:
        raise ValueError(
            f"--cost-powers has {texts[0]}, which is categorical; name numeric inputs."
        )

    def cost(factor: float, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # `suggest` reports a cost that is not positive
            return overhead + factor * (x[:, used].astype(float) ** [*powers.values()]).prod(1)

    return [
        partial(cost, each) if powers and each < np.inf else each + overhead for each in by_level
    ]


def _runs(model: mf.Model, path: str, dialect: Dialect) -> tuple[np.ndarray, Any] | None:
    """With their levels, where the table has the column that `suggest` writes."""
    try:
        table, _, x = read_points(model, path, dialect)
    except EmptyTableError:
        return None
    ours = [name for name in table.names or () if re.fullmatch("(model_)*level", name, re.I)]
    ours.sort(key=len, reverse=True)  # a shorter one is a column of the candidates' own
    if not (name := next((own for own in ours if own not in input_names(model)), None)):
        return x, -1
    _, levels = columns.cells_of(table, positions([name], table.names or (), path), [])
    if len(levels) != len(x) or (levels % 1).any(axis=None):
        raise ValueError(f"{path} needs a whole number for the {name} of every run.")
    return x, levels.to_numpy(int).ravel()


def _box(model: mf.Model, given: Pairs, candidates: np.ndarray | None) -> list[Any]:
    """An input that needs bounds and has none keeps its range in the data, or the candidates."""
    extent, names, labels = Extent.of(model), input_names(model), [name for name, _ in given]
    ends = np.array([extent.lower, extent.upper]) if candidates is None else candidates
    box: list[Any] = [
        None if own.default_bounds else (ends[:, i].min(), ends[:, i].max())
        for i, own in enumerate(extent.inputs)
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


def linear_limits(texts: Sequence[str], names: Sequence[str]) -> list[LinearConstraint]:
    """From texts such as `0.2 <= a + 2 * b <= 1`, one for each relation. `<` means `<=`."""
    limits = []
    for text in texts:
        sides, relations = _sides(text, names)
        for left, right, relation in zip(sides, sides[1:], relations, strict=False):
            *coefficients, constant = left - right
            if not any(coefficients):
                raise ValueError(f"The limit {text!r} compares two numbers; name an input in it.")
            ends = np.subtract(_RELATIONS[relation], constant)
            limits.append(LinearConstraint(coefficients, *ends))
    return limits


def _sides(text: str, names: Sequence[str]) -> tuple[list[np.ndarray], list[str]]:
    """Each side's coefficients followed by its constant, and the relations between the sides.

    Names may hold spaces and signs, so the longest one that fits is taken.
    """
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    name = rf"(?i:{known})(?![\w.])"
    term = re.compile(
        rf"\s*(?P<sign>[+-]?)\s*(?:(?:(?P<factor>{_NUMBER})\s*(?:\*|\s)\s*)?(?P<name>{name})"
        rf"|(?P<constant>{_NUMBER}))\s*(?P<relation>[<>=]=?)?"
    )
    sides, relations, at, is_first = [np.zeros(len(names) + 1)], [], 0, True
    while (match := term.match(text, at)) and (is_first or match["sign"]):
        column = positions([match["name"]], names, "--allowed")[0] if match["name"] else -1
        sides[-1][column] += float(match["sign"] + (match["factor"] or match["constant"] or "1"))
        if is_first := bool(match["relation"]):
            sides.append(np.zeros(len(names) + 1))
            relations.append(match["relation"][0])
        at = match.end()
    if (rest := text[at:].strip()) or is_first or not relations:
        where = f" from {rest!r} on" if rest and at else ""
        raise ValueError(
            f"Cannot read the limit {text!r}{where}; write sums of numbers and multiples of "
            f"{listed(names)}, joined by <=, >= or =, as in '2 * {names[0]} <= 1'."
        )
    return sides, relations


def sensitivity(
    model: mf.Model,
    inputs: Pairs,
    target: str | None,
    output: Output | None,
    **options: Any,
) -> None:
    result = mf.sensitivity(model, _laws_of(model, inputs), output=target, **options)
    print(result)
    if output:
        table: dict[str, Any] = {"input": result.input_names}
        for name in ("first", "total"):
            table[name] = getattr(result, name)
            table[f"{name}_lower"], table[f"{name}_upper"] = getattr(result, f"{name}_interval")
        files.write_table(pd.DataFrame(table), output)


def propagate(
    model: mf.Model,
    inputs: Pairs,
    samples: str | None,
    target: str | None,
    output: Output | None,
    dialect: Dialect,
    **options: Any,
) -> None:
    _check_target(model, target)
    law = _distribution(model, inputs, samples, dialect)
    result = mf.propagate(model, law, output=target, **options)
    print(result)
    if output:
        headings = ["figure", "estimate", "lower", "upper"]
        files.write_table(pd.DataFrame(table_of(result), columns=headings), output)


def _check_target(model: mf.Model, target: str | None) -> None:
    if target is None and len(parts_of(model).labels) > 1:
        raise ValueError("The model has several outputs; say which you mean, with --target.")


def _distribution(model: mf.Model, inputs: Pairs, samples: str | None, dialect: Dialect) -> Any:
    if samples is None:
        return _laws_of(model, inputs)
    if inputs:
        raise ValueError("--inputs and --samples both say how the inputs vary; pass one of them.")
    x = read_points(model, samples, dialect)[2]
    if len(x) < FEWEST_SAMPLES:
        raise ValueError(f"{samples} has {len(x)} rows; pass at least {FEWEST_SAMPLES} samples.")
    return x


def _laws_of(model: mf.Model, given: Pairs) -> dict[str, Any] | None:
    laws = {}
    for name, text in _named_once("--inputs", given).items():
        laws[name] = text.split(",") if _is_categorical(model, name) else _law(name, text)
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


def _named_once(flag: str, given: Pairs) -> dict[str, Any]:
    if len(dict(given)) < len(given):
        raise ValueError(f"{flag} names a column twice; give each once.")
    return dict(given)
