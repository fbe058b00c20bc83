"""Outputs that are known: each is a formula of the inputs, of other outputs, or of both.

Nothing here imports JAX, so that a result can be told at once.
"""

import ast
import inspect
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxmfgp._data.words import listed
from jaxmfgp._errors import requires

_LONGEST = 2000  # characters of an expression
_CONSTANTS = {"pi": math.pi}
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "where")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "arctan", "radians")},
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
# These work on floats, so that no expression can build a huge integer or string.
_OPERATORS = {
    ast.Add: partial(np.add, dtype=float),
    ast.Sub: partial(np.subtract, dtype=float),
    ast.Mult: partial(np.multiply, dtype=float),
    ast.Div: partial(np.divide, dtype=float),
    ast.Pow: partial(np.power, dtype=float),
    ast.USub: partial(np.negative, dtype=float),
    ast.UAdd: partial(np.positive, dtype=float),
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True, eq=False)
class Formula:
    """One known output.

    Attributes:
        arguments: the inputs and outputs that it reads, by the names that it has for them.
        function: takes an array for each of those names.
        needs: the solvers' outputs that it rests on, also through other formulas.
    """

    arguments: Mapping[str, str]
    function: Callable[..., Any]
    needs: tuple[str, ...]


def checked_formulas(
    known: Any, inputs: Sequence[str], measured: Sequence[str]
) -> dict[str, Formula]:
    """From the argument `known`. A formula may read those before it."""
    formulas: dict[str, Formula] = {}
    for name, given in (known or {}).items():
        if name in inputs:
            raise ValueError(f"known has {name}, which is an input; give the output another name.")
        if isinstance(given, str):
            words, function = _of_expression(name, given)
        elif callable(given):
            words, function = _of_function(given)
        else:
            raise ValueError(f"known has {given!r} for {name}; give a function, or an expression.")
        offered = {re.sub(r"\W", "_", own): own for own in [*inputs, *measured, *formulas]}
        if unknown := [word for word in words if word not in offered]:
            raise ValueError(
                f"The formula of {name} has {unknown[0]}, which is none of {listed([*offered])}. "
                "If the solvers give it, list their outputs in output_names."
            )
        arguments = {word: offered[word] for word in words}
        needs = [own for own in arguments.values() if own in measured]
        for own in arguments.values():
            needs += formulas[own].needs if own in formulas else ()
        formulas[name] = Formula(arguments, function, tuple(dict.fromkeys(needs)))
    return formulas


def known_values(
    formulas: Mapping[str, Formula], columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each formula's values, from a column for each input and for any outputs that are at hand.

    A value is NaN where it is not finite, or where an output that it needs is missing.
    """
    columns, count = dict(columns), len(next(iter(columns.values())))
    for name, formula in formulas.items():
        if any(own not in columns for own in formula.needs):
            columns[name] = np.full(count, np.nan)
            continue
        with np.errstate(all="ignore"):
            values = formula.function(**{k: columns[own] for k, own in formula.arguments.items()})
        needed = [columns[own] for own in formula.needs]
        is_sound = np.isfinite([np.broadcast_to(values, count), *needed])
        columns[name] = np.where(is_sound.all(0), values, np.nan)
    return {name: columns[name] for name in formulas}


def _of_function(function: Callable[..., Any]) -> tuple[list[str], Callable[..., Any]]:
    """It is called for one design at a time, with the values that its parameters name."""
    parameters = inspect.signature(function).parameters.values()
    words = [own.name for own in parameters if own.default is own.empty]

    def of_one(**values: Any) -> float:
        try:
            value = function(**values)
        except (ArithmeticError, ValueError):  # such as the root of a negative prediction
            return math.nan
        return math.nan if isinstance(value, complex) else value

    return words, np.vectorize(of_one, otypes=[float])


def _of_expression(name: str, text: str) -> tuple[list[str], Callable[..., Any]]:
    with requires("cli"):
        import simpleeval

    def refusal(reason: object) -> ValueError:
        return ValueError(
            f"Cannot read the formula of {name}, {text!r:.80} ({reason}). Use numbers, names, "
            f"+ - * / **, comparisons, pi, and the functions {', '.join(_FUNCTIONS)}."
        )

    if len(text) > _LONGEST:
        raise refusal(f"it has over {_LONGEST} characters")
    try:
        tree = ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise refusal(getattr(error, "msg", error)) from None
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called)
    words = [*dict.fromkeys(node.id for node in names if node.id not in _CONSTANTS)]

    def evaluated(**values: Any) -> np.ndarray:
        reader = simpleeval.SimpleEval(_OPERATORS, _FUNCTIONS, _CONSTANTS | values, {})
        for node in (ast.Subscript, ast.JoinedStr):
            del reader.nodes[node]
        try:
            return np.asarray(reader.eval(text, tree), float)
        except (simpleeval.InvalidExpression, TypeError, ValueError, RecursionError) as error:
            raise refusal(error) from None

    return words, evaluated
