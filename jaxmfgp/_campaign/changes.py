"""A change of mind, as events: another question, or another solver.

Runs are facts, and a question is only what is asked of them. So another question keeps them all,
as long as each can be placed in it. Another solver may make them wrong, which only its user knows.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

from jaxmfgp._campaign.ledger import Event, Ledger, Run, measured, restated
from jaxmfgp._campaign.results import discarding, with_known
from jaxmfgp._data.words import listed

if TYPE_CHECKING:
    from jaxmfgp._campaign.statement import Problem

_ELSEWHERE = "start a campaign at another path, and add these runs to it"
_UNSAID = ("former_labels", "candidate_names")  # follow from other arguments


def events_to_state(ledger: Ledger, problem: "Problem", new: dict[str, Any]) -> list[Event]:
    """Those that make the statement `new` the question, and that bring the runs up to date."""
    if not (old := ledger.statement):
        return [{"statement": new}]
    if old["inputs"] != new["inputs"]:
        raise ValueError(
            f"The campaign's inputs are {listed(old['inputs'])}, and cannot become "
            f"{listed(new['inputs'])}. Keep their names and order, giving equal bounds to one that "
            f"is to stay fixed; or {_ELSEWHERE}."
        )
    events, runs = list[Event](), ledger.runs
    changes = [*_in_words(old, new)]
    if changes or any(old["arguments"].get(key) != new["arguments"][key] for key in _UNSAID):
        places = _places(old["arguments"]["costs"], new["arguments"]["costs"])
        runs = [restated(run, old, new, places) for run in runs]
        _check_results_remain(runs, old, new)
        events.append({"statement": new, "levels": places, "changes": changes})
    return [*events, *_revisions(runs, problem)]


def _in_words(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    before, now = _by_topic(old), _by_topic(new)
    for topic in sorted({*before, *now} - {*_UNSAID}):
        if before.get(topic) != now.get(topic):
            yield f"{topic} was {_short(before.get(topic))}, and is now {_short(now.get(topic))}"
    for name, values in new["probes"].items():
        if before.get(name) == now.get(name) and old["probes"].get(name) != values:
            yield f"{name} gives other values"


def _by_topic(statement: Mapping[str, Any]) -> dict[str, Any]:
    topics = dict(statement["arguments"])
    if bounds := topics.pop("bounds"):
        pairs = zip(statement["inputs"], bounds, strict=True)
        topics |= {f"the range of {name}": entry for name, entry in pairs}
    return topics


def _short(value: Any) -> str:
    return text if len(text := repr(value)) <= 120 else f"{text[:117]}..."


def _places(old: Sequence[Any], new: Sequence[Any]) -> list[int]:
    """The position of each old level among the new ones, which only their costs can show."""
    if len(old) == len(new):
        has_moved = (cost != own and cost in old for own, cost in zip(old, new, strict=True))
        found = [] if any(has_moved) else [tuple(range(len(old)))]
    else:
        choices = combinations(range(len(new)), len(old))
        found = [places for places in choices if [new[k] for k in places] == [*old]]
    if len(found) != 1:
        raise ValueError(
            f"The levels' costs were {_short(old)} and are now {_short(new)}, which does not show "
            "which level is which. Add a level while the others keep their costs, and change those "
            "afterwards. To run a level no more, give it the cost inf."
        )
    return [*found[0]]


def _check_results_remain(
    runs: Sequence[Run], old: Mapping[str, Any], new: Mapping[str, Any]
) -> None:
    results = [run.outputs[name] for run in runs if run.status == "done" for name in measured(new)]
    if results and all(map(math.isnan, results)):
        raise ValueError(
            f"The runs have given {listed(measured(old))}, and none of {listed(measured(new))}. "
            f"Keep the old names, or list them in output_names beside the new; or {_ELSEWHERE}."
        )


def _revisions(runs: Sequence[Run], problem: "Problem") -> Iterator[Event]:
    """What the question says of each run: its place, and its known outputs."""
    try:
        x = problem.points_of(runs)
        problem.variables.inputs.check("the runs", x)
    except ValueError as error:
        reason = str(error).partition(";")[0]
        raise ValueError(f"The new question cannot hold the old runs: {reason}.") from None
    points, results = [run.inputs for run in runs], [run.outputs for run in runs]
    results = with_known(problem.variables.formulas, points, results)
    for run, place, outputs in zip(runs, problem.places(x), results, strict=True):
        fields = {**place, "inputs": run.inputs, "outputs": outputs}
        if changed := {k: own for k, own in fields.items() if repr(own) != repr(getattr(run, k))}:
            yield {"revised": {"id": run.id, **changed}}


def events_to_use(
    ledger: Ledger,
    solvers: Mapping[int, dict[str, Any]],
    old_runs: str | None,
    is_alive: Callable[[str], bool],
) -> list[Event]:
    """Those that record what makes each level's runs from now on.

    Args:
        solvers: by level, a dict of all that identifies its command. Keys that are new or gone, as
            with a further output, make no other solver of it.
        old_runs: "keep" or "discard", for a level whose solver is another. None refuses one.
    """
    events: list[Event] = []
    for level, new in solvers.items():
        if new == (old := ledger.solvers.get(level, {})):
            continue
        events.append({"solver": new, "level": level})
        if not (changed := [key for key in new if old.get(key, new[key]) != new[key]]):
            continue
        what = f"The solver of level {level} has changed, in {listed(changed)}"
        under_way = (name for k, name in ledger.runners.items() if ledger.runs[k].level == level)
        if any(map(is_alive, under_way)):
            raise ValueError(f"{what}, but another process is running the old one; stop it first.")
        own = [run for run in ledger.having("done", "failed") if run.level == level]
        if old_runs is None and (count := sum(run.status == "done" for run in own)):
            raise ValueError(
                f"{what}. If its {count} result(s) still hold, pass --old-runs keep; if not, pass "
                "--old-runs discard. Or add the new solver as a further level."
            )
        if old_runs != "keep":
            events += map(discarding, own)
    return events
