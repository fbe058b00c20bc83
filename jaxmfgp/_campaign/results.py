"""A result as it is told, and the event with which it ends a run. Nothing here imports JAX."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from jaxmfgp._campaign.ledger import Event, Ledger, Run, measured
from jaxmfgp._data import scalars
from jaxmfgp._data.checks import positions, shares_names
from jaxmfgp._data.formulas import Formula, known_values
from jaxmfgp._data.labels import is_missing
from jaxmfgp._data.words import listed

Ending: TypeAlias = dict[str, Any]  # the fields that a `Run` gets when it ends

_LARGEST = 1e100  # a result beyond this is a solver's code for a failure, and no fit can take it
_ROUNDING = 1e-13  # a spreadsheet keeps 15 digits


def error_name(output: str) -> str:
    """Of the key or the column that holds an output's standard error."""
    return f"{output}_se"


def without_result(status: str, message: str = "") -> Ending:
    empty: Ending = {"outputs": {}, "standard_errors": {}, "further_outputs": {}}
    return {"status": status, "message": message, **empty}


def discarding(run: Run) -> Event:
    """The run keeps its result and its cost."""
    return {"ended": {"id": run.id, "status": "discarded"}}


def true_cost(cost: Any) -> Ending:
    """Nothing if the cost is None."""
    if cost is None:
        return {}
    if scalars.number("cost", cost) < 0:
        raise ValueError(f"cost is {cost!r}; pass 0 or more.")
    return {"cost": float(cost), "is_cost_known": True}


def with_result(ledger: Ledger, value: Any, standard_error: Any = None) -> Ending:
    """Of a run that has given this result. With no output, it has failed."""
    values, further = _by_output(ledger, value, "The result")
    outputs = {name: _number(ledger, name, own) for name, own in values.items()}
    if all(map(math.isnan, outputs.values())):
        return without_result("failed", "The result is not a finite number.")
    errors = {name: further.pop(error_name(name), None) for name in outputs}
    if standard_error is not None:
        errors = _by_output(ledger, standard_error, "standard_error")[0]
    errors = {name: own for name, own in errors.items() if not is_missing(own)}
    for name, own in errors.items():
        if scalars.number(f"The standard error of {name}", own) < 0:
            raise ValueError(f"The standard error of {name} is {own!r}; give 0 or more.")
    return without_result("done") | {
        "outputs": outputs,
        "standard_errors": {name: float(own) for name, own in errors.items()},
        "further_outputs": {k: float(own) for k, own in further.items() if isinstance(own, Real)},
    }


def agree(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    """Whether two results are equal in all the outputs that both have."""
    pairs = ((z, second.get(name, math.nan)) for name, z in first.items())
    return all(math.isnan(a + b) or math.isclose(a, b, rel_tol=_ROUNDING) for a, b in pairs)


def events_to_end(
    old: Run, ending: Ending, formulas: Mapping[str, Formula], *, may_replace: bool
) -> list[Event]:
    """Empty if nothing changes. Outputs may come one by one, but only `may_replace` alters one."""
    told = {name: z for name, z in old.outputs.items() if not (math.isnan(z) or name in formulas)}
    new = {"id": old.id, **ending}
    if told and ending["outputs"] and agree(told, ending["outputs"]):
        kept = told
        if may_replace:  # NaN then withdraws an output
            kept = {k: z for k, z in told.items() if not math.isnan(ending["outputs"][k])}
        new["outputs"] = ending["outputs"] | kept
        for name in ("standard_errors", "further_outputs"):
            new[name] = getattr(old, name) | ending[name]
    elif told and not may_replace:
        raise ValueError(f"{old}. To change that result, pass replace=True.")
    if old.status == "discarded" and not may_replace:
        return []
    (new["outputs"],) = with_known(formulas, [old.inputs], [new["outputs"]])
    is_same = repr(asdict(old) | new) == repr(asdict(old))  # as text, since NaN != NaN
    return [] if is_same else [{"ended": new}]


def with_known(
    formulas: Mapping[str, Formula],
    points: Sequence[Mapping[str, Any]],
    results: Sequence[dict[str, float]],
) -> list[dict[str, float]]:
    """Each run's outputs, with those that the formulas give. A run with none stays so."""
    rows = [{**point, **own} for point, own in zip(points, results, strict=True) if own]
    if not formulas or not rows:
        return [*results]
    columns = {}
    for name in rows[0]:
        cells = [row[name] for row in rows]
        columns[name] = np.array(cells, object if str in map(type, cells) else float)
    known = zip(*(own.tolist() for own in known_values(formulas, columns).values()), strict=True)
    return [own and own | dict(zip(formulas, next(known), strict=True)) for own in results]


def _by_output(ledger: Ledger, value: Any, what: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """An entry or None for each output that solvers give, and then any further entries."""
    labels = measured(ledger.statement)
    if not hasattr(value, "keys"):
        has_order = ledger.statement["arguments"]["output_names"]
        if len(values := _cells(value)) == 1 and is_missing(values[0]):
            return dict.fromkeys(labels), {}
        if len(values) != len(labels) or (values[1:] and not has_order):
            raise ValueError(
                f"{what} has {len(values)} value(s) without names, and the campaign's outputs "
                f"are {listed(labels)}; give a dict, or state their order in output_names=."
            )
        return dict(zip(labels, values, strict=True)), {}
    further = {str(name): own for name, own in value.items()}
    has = [name for name in labels if shares_names([name], further)]
    keys = [[*further][i] for i in positions(has, [*further], what)]
    found = dict(zip(has, map(further.pop, keys), strict=True))
    expected = {*ledger.statement["outputs"], *map(error_name, labels)}
    if has != labels and (strays := [name for name in further if name not in expected]):
        raise ValueError(
            f"{what} has {listed(strays)}, but the campaign's outputs are "
            f"{listed(labels)}; correct the names, and give NaN for one that is missing."
        )
    return {name: found.get(name) for name in labels}, further


def _cells(value: Any) -> list[Any]:
    return np.ravel(np.array(value, object)).tolist()


def _number(ledger: Ledger, name: str, given: Any) -> float:
    cells = _cells(given)
    if len(cells) == 1 and is_missing(cells[0]):
        return math.nan
    is_truth = len(cells) == 1 and isinstance(cells[0], bool | np.bool_)
    is_number = len(cells) == 1 and isinstance(cells[0], Real) and not is_truth
    if not is_number and not (is_truth and _is_flag(ledger, name)):
        raise ValueError(f"The result for {name} is {given!r:.80}; give one number, or NaN.")
    return float(cells[0]) if abs(float(cells[0])) <= _LARGEST else math.nan


def _is_flag(ledger: Ledger, name: str) -> bool:
    """Whether an output's limits tell 0 from 1, so that False and True can stand for those."""
    lower, upper = ledger.statement["arguments"]["constraints"].get(name, (0, 1))
    return name not in ledger.objectives and (lower <= 0 <= upper) != (lower <= 1 <= upper)
