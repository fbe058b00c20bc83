"""A campaign's runs and accounts. They change only by events, which the store records.

Nothing here imports JAX, so that a campaign's status can be read at once.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from jaxmfgp._data.checks import positions, shares_names
from jaxmfgp._data.labels import is_missing
from jaxmfgp._data.words import in_words, listed

Event: TypeAlias = dict[str, Any]  # as `docs/file-format.md` defines them

ANY_RUNNER = "any"  # stands for the runner of a run that is free for the next one to take
_LARGEST = 1e100  # a result beyond this is a solver's code for a failure, and no fit can take it
_WEAK = 0.5  # a cheap level with a smaller correlation explains under a quarter of the variance


@dataclass(frozen=True, kw_only=True)
class Run:
    """One run of a `Campaign`, as it stood when it was handed out.

    Attributes:
        id: its position in `Campaign.runs`. No id is given twice.
        level: from 0, the cheapest.
        inputs: its point, by the inputs' names. Whole numbers are `int`, and categories labels.
        status: "pending" until it ends, and then "done", "failed" or "cancelled".
        outputs: its results by name, with NaN for any that it lacks; empty unless it is done.
        further_outputs: any other numbers that its solver gave, which are kept but not modelled.
        cost: what it counts for in the budget, unless it is cancelled.
        is_cost_known: whether that is its true cost, rather than the expected one.
        origin: "added" if it was made elsewhere, "design" in the first design, "search" if the
            model chose it, "pair" if it is a cheap run of the best design so far, "check" if the
            model expected no gain from it, or "retry".
        message: why it failed.
        position: its row among the campaign's candidates, if it is one of them.
        name: that row's label in the index, if the candidates are a DataFrame.
    """

    id: int
    level: int
    inputs: dict[str, Any]
    status: str = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    further_outputs: dict[str, float] = field(default_factory=dict)
    cost: float
    is_cost_known: bool = False
    origin: str
    message: str = ""
    position: int | None = None
    name: int | str | None = None

    @property
    def x(self) -> np.ndarray:
        """(d,), the point. With categories it is an array of objects, which holds their labels."""
        values = [*self.inputs.values()]
        return np.array(values, object if any(isinstance(v, str) for v in values) else float)

    @property
    def value(self) -> Any:
        """Its result: a number, or an array in the order of `outputs`. None unless it is done."""
        values = [*self.outputs.values()]
        return np.array(values) if len(values) > 1 else next(iter(values), None)

    def __str__(self) -> str:
        point, results = (in_words([*d], [*d.values()]) for d in (self.inputs, self.outputs))
        outcome = results or ": ".join(filter(None, [self.status, self.message]))
        point = point if self.name is None else f"candidate {self.name}, with {point}"
        return f"Run {self.id}, level {self.level}, at {point}: {outcome}"


@dataclass
class Ledger:
    """What the events so far add up to.

    Attributes:
        statement: the question, as `statement.py` writes it; empty before the first event.
        budgets: the first one, which sizes the first design, and each later one.
        runners: the runner that has each pending run. Those that a person asked for have none.
        added: how often each row was added, by `row_key`, whatever became of it later.
        correlations: `State.correlations` of the model that made the last choice.
        stop: why there is nothing more to run, if that was the last thing to happen.
    """

    statement: dict[str, Any] = field(default_factory=dict)
    budgets: list[float] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    runners: dict[int, str] = field(default_factory=dict)
    added: Counter[str] = field(default_factory=Counter)
    correlations: list[float] = field(default_factory=list)
    stop: str | None = None

    def apply(self, event: Event) -> None:
        self.stop = event.get("stop")
        self.statement = event.get("statement", self.statement)
        self.correlations = event.get("correlations", self.correlations)
        self.budgets += [event["budget"]] if "budget" in event else []
        if "new" in event:
            self.runs.append(run := Run(**event["new"]))
            self.added.update([row_key(run)] if run.origin == "added" else [])
        if "ended" in event:
            number = event["ended"]["id"]
            self.runs[number] = replace(self.runs[number], **event["ended"])
            self.runners.pop(number, None)
        if "taken" in event:
            self.runners[event["taken"]] = event["runner"]

    def run(self, run: Any) -> Run:
        """The present state of a run, which is given as itself or by its id."""
        number = run.id if isinstance(run, Run) else run
        is_id = isinstance(number, int | np.integer) and not isinstance(number, bool)
        if not is_id or not 0 <= number < len(self.runs):
            known = f"the ids are 0 to {len(self.runs) - 1}" if self.runs else "it has none yet"
            raise ValueError(f"The campaign has no run {number!r}; {known}.")
        own = self.runs[number]
        if isinstance(run, Run) and (run.level, run.inputs) != (own.level, own.inputs):
            raise ValueError(f"This run {number} is another campaign's; tell that one.")
        return own

    def having(self, *statuses: str) -> list[Run]:
        return [run for run in self.runs if run.status in statuses]

    @property
    def n_levels(self) -> int:
        return len(self.statement["arguments"]["costs"])

    @property
    def objectives(self) -> dict[str, str]:
        """The direction of each, by its output; empty if the goal is no optimum."""
        goal = self.statement["arguments"]["goal"]
        return goal if isinstance(goal, dict) else {}

    def is_top(self, run: Run) -> bool:
        """Whether a run was made at the accuracy wanted, and gave every objective."""
        targets = self.statement["arguments"]["fidelity"]
        return (
            (run.status, run.level) == ("done", self.n_levels - 1)
            and all(run.inputs[name] == value for name, value in targets.items())
            and not any(math.isnan(run.outputs[name]) for name in self.objectives)
        )

    def is_answer(self, run: Run) -> bool:
        """Whether it also met the constraints."""
        limits = self.statement["arguments"]["constraints"].items()
        return self.is_top(run) and all(a <= run.outputs[name] <= b for name, (a, b) in limits)

    def best_run(self) -> Run | None:
        """By its own result, noise and all. None unless there is one objective."""
        if len(self.objectives) != 1:
            return None
        ((name, direction),) = self.objectives.items()
        choose = min if direction == "minimize" else max
        answers = filter(self.is_answer, self.runs)
        return choose(answers, key=lambda run: run.outputs[name], default=None)

    def progress(self) -> str:
        """Such as "spent 63 of 400, best drag 0.0112, 3 running, 1 failed"."""
        best = self.best_run()
        words = [f"spent {total_cost(self.having('done', 'failed')):.6g} of {self.budgets[-1]:.6g}"]
        words += [f"best {name} {best.outputs[name]:.6g}" for name in self.objectives if best]
        words += [f"{len(self.having('pending'))} running", f"{len(self.having('failed'))} failed"]
        return ", ".join(words)

    def doubts(self) -> list[str]:
        """A sentence on each cheap level that says little about the top level."""
        return [
            f"Level {level} is not paying: its predictions have a correlation of {value:.2f} with "
            "the results above it. The search allows for that, but check its solver."
            for level, value in enumerate(self.correlations)
            if abs(value) < _WEAK
        ]

    def by_level(self) -> list[list[str]]:
        """A table of each level's runs and spending, under its headings."""
        statuses = ["done", "pending", "failed", "cancelled"]
        table = [["level", *statuses, "spent"]]
        for level in range(self.n_levels):
            own = [run for run in self.runs if run.level == level]
            counts = Counter(run.status for run in own)
            spent = total_cost(run for run in own if run.status != "pending")
            table.append([str(level), *(str(counts[s]) for s in statuses), f"{spent:.6g}"])
        return table

    def __str__(self) -> str:
        progress, best = self.progress(), self.best_run()
        lines = [f"{progress[0].upper()}{progress[1:]}.", ""]
        lines += ["".join(f"{cell:>11}" for cell in row)[6:] for row in self.by_level()]
        notes = [] if best is None else [f"Best so far: {best}"]
        notes += self.doubts()
        notes += [f"Last failure: {run}" for run in self.having("failed")[-1:]]
        if self.stop is not None:
            notes.append(f"Stopped: {self.stop}")
        return "\n".join([*lines, "", *notes] if notes else lines)

    def outcome(self, value: Any) -> dict[str, Any]:
        """The fields of a `Run` that has given this result. With no output, it has failed."""
        labels, further = self.statement["outputs"], {}
        has_order = self.statement["arguments"]["output_names"]
        if hasattr(value, "keys"):
            further = {str(name): own for name, own in value.items()}
            has = [name for name in labels if shares_names([name], further)]
            keys = [[*further][i] for i in positions(has, [*further], "The result")]
            found = dict(zip(has, map(further.pop, keys), strict=True))
            if further and has != labels:
                raise ValueError(
                    f"The result has {listed([*further])}, but the campaign's outputs are "
                    f"{listed(labels)}; correct the names, and give NaN for one that is missing."
                )
            values = [*map(found.get, labels)]
        elif len(values := _cells(value)) == 1 and is_missing(values[0]):
            values *= len(labels)
        elif len(values) != len(labels) or (values[1:] and not has_order):
            raise ValueError(
                f"The result has {len(values)} value(s) without names, and the campaign's outputs "
                f"are {listed(labels)}; give a dict, or state their order in output_names=."
            )
        outputs = {name: _result(name, own) for name, own in zip(labels, values, strict=True)}
        if all(map(math.isnan, outputs.values())):
            return ended("failed", "The result is not a finite number.")
        kept = {name: float(own) for name, own in further.items() if isinstance(own, Real)}
        return ended("done") | {"outputs": outputs, "further_outputs": kept}


def copy_of(run: Run) -> Run:
    """For users, so that nothing they do to its dicts changes the ledger."""
    return Run(**{name: copy(own) for name, own in vars(run).items()})


def ended(status: str, message: str = "") -> dict[str, Any]:
    """The fields of a `Run` that has ended without a result."""
    return {"status": status, "outputs": {}, "further_outputs": {}, "message": message}


def _cells(value: Any) -> list[Any]:
    return np.ravel(np.array(value, object)).tolist()


def _result(name: str, number: Any) -> float:
    cells = _cells(number)
    if len(cells) != 1 or not (is_missing(cells[0]) or isinstance(cells[0], Real)):
        raise ValueError(f"The result for {name} is {number!r:.80}; give one number, or NaN.")
    value = math.nan if is_missing(cells[0]) else float(cells[0])
    return value if abs(value) <= _LARGEST else math.nan


def total_cost(runs: Iterable[Run]) -> float:
    """Of those not cancelled. It is rounded, so that three of 0.1 do not pass a budget of 0.3."""
    return float(f"{math.fsum(run.cost for run in runs if run.status != 'cancelled'):.13g}")


def row_key(run: Run) -> str:
    """What two added runs share if they are the same row."""
    return repr((run.level, [*run.inputs.values()], sorted(run.outputs.items())))


def unrepaired_failures(runs: Sequence[Run]) -> list[Run]:
    """The failed runs, less those that are being tried again, or have succeeded since."""
    sound = {(r.level, *r.inputs.values()) for r in runs if r.status in ("done", "pending")}
    return [r for r in runs if r.status == "failed" and (r.level, *r.inputs.values()) not in sound]
