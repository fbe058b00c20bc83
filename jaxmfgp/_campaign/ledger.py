"""A campaign's runs and accounts. They change only by events, which the store records.

Nothing here imports JAX, so that a campaign's status can be read at once.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from jaxmfgp._data.labels import spelling
from jaxmfgp._data.words import in_words

Event: TypeAlias = dict[str, Any]  # as `docs/file-format.md` defines them

ANY_RUNNER = "any"  # stands for the runner of a run that is free for the next one to take
PAID = ("done", "failed", "discarded")  # the statuses of the runs that have been paid for
_ROUNDING = 1e-3  # of an input's range, which a spreadsheet may lose when it saves what it shows
_WEAK = 0.5  # a cheap level with a smaller correlation explains under a quarter of the variance


@dataclass(frozen=True, kw_only=True)
class Run:
    """One run of a `Campaign`, as it stood when it was handed out.

    Attributes:
        id: its position in `Campaign.runs`. No id is given twice.
        level: from 0, the cheapest.
        inputs: its point, by the inputs' names. Whole numbers are `int`, and categories labels.
        status: "pending" until it ends, and then "done", "failed" or "cancelled". It is
            "discarded" if it was paid for, but no longer counts.
        outputs: its results by name, with NaN for any that it lacks; empty if it gave none. A run
            has failed, but keeps them, if one is a code such as -999.
        standard_errors: of those results, where they were told.
        further_outputs: any other numbers that its solver gave, which are kept but not modelled.
        cost: what it counts for in the budget, unless it is cancelled.
        is_cost_known: whether that is its true cost, rather than the expected one.
        origin: "added" if it was made elsewhere, "design" in the first design, "search" if the
            model chose it, "pair" if it is a cheap run of the best design so far, "check" if the
            model expected no gain from it, "repeat" if it tests for noise, "queued" if you chose
            it, or "retry".
        message: why it failed, or could not be made.
        is_allowed: whether the present bounds, candidates and limits on the inputs allow its point.
        position: its row among the campaign's candidates, if it is one of them.
        name: that row's label in the index, if the candidates are a DataFrame.
    """

    id: int
    level: int
    inputs: dict[str, Any]
    status: str = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    further_outputs: dict[str, float] = field(default_factory=dict)
    cost: float
    is_cost_known: bool = False
    origin: str
    message: str = ""
    is_allowed: bool = True
    position: int | None = None
    name: int | str | None = None

    @property
    def x(self) -> np.ndarray:
        """(d,), the point. With categories it is an array of objects, which holds their labels."""
        values = [*self.inputs.values()]
        return np.array(values, object if any(isinstance(v, str) for v in values) else float)

    @property
    def value(self) -> Any:
        """Its result: a number, or an array in the order of `outputs`. None if it gave none."""
        values = [*self.outputs.values()]
        return np.array(values) if len(values) > 1 else next(iter(values), None)

    def __str__(self) -> str:
        point, results = (in_words([*d], [*d.values()]) for d in (self.inputs, self.outputs))
        outcome = results or ": ".join(filter(None, [self.status, self.message]))
        if results and self.status != "done":
            outcome += f", {self.status}"
        point = point if self.name is None else f"candidate {self.name}, with {point}"
        return f"Run {self.id}, level {self.level}, at {point}: {outcome}"


@dataclass
class Ledger:
    """What the events so far add up to.

    Attributes:
        statement: the question, as `statement.py` writes it; empty before the first event.
        revision: how many times a question has been stated.
        changes: what the later ones changed, in words.
        introduced: for each output that a change added, the runs that had ended without it.
        former_levels: the levels that each run had, before a cheaper one was added below it.
        budgets: the first one, which sizes the first design, and each later one.
        runners: the runner that has each pending run. Those that a person asked for have none.
        added: the outputs that each added run came with, whatever became of it later.
        sheets: the name of the sheet that last changed each run.
        solvers: by level, what identifies the command that makes its runs.
        file_digest: of the TOML file that last stated the question.
        correlations: `State.correlations` of the model that made the last choice.
        stop: why there is nothing more to run, if that was the last thing to happen.
    """

    statement: dict[str, Any] = field(default_factory=dict)
    revision: int = 0
    changes: list[str] = field(default_factory=list)
    introduced: dict[str, set[int]] = field(default_factory=dict)
    former_levels: dict[int, set[int]] = field(default_factory=dict)
    budgets: list[float] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    runners: dict[int, str] = field(default_factory=dict)
    added: dict[int, dict[str, float]] = field(default_factory=dict)
    sheets: dict[int, str] = field(default_factory=dict)
    solvers: dict[int, dict[str, Any]] = field(default_factory=dict)
    file_digest: str | None = None
    correlations: list[float] = field(default_factory=list)
    stop: str | None = None
    _ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    def apply(self, event: Event) -> None:
        if "file_digest" in event:
            self.file_digest = event["file_digest"]
            return
        self.stop = event.get("stop")
        self.correlations = event.get("correlations", self.correlations)
        if "statement" in event:
            self._restate(event)
        if "budget" in event:
            self.budgets.append(event["budget"])
        if "solver" in event:
            self.solvers[event["level"]] = event["solver"]
        if "new" in event:
            self.runs.append(run := Run(**event["new"]))
            if run.origin == "added":
                self.added[run.id] = run.outputs
        if fields := event.get("ended") or event.get("revised"):
            self.runs[fields["id"]] = replace(self.runs[fields["id"]], **fields)
        if "ended" in event:
            self.runners.pop(event["ended"]["id"], None)
        if "sheet" in event:
            self.sheets[(event.get("new") or event["ended"])["id"]] = event["sheet"]
        if "taken" in event and event["runner"] is None:
            del self.runners[event["taken"]]
        elif "taken" in event:
            self.runners[event["taken"]] = event["runner"]

    def _restate(self, event: Event) -> None:
        old, new, places = self.statement, event["statement"], event.get("levels", [])
        for run in (run for run in self.runs if places[run.level] != run.level):
            self.former_levels.setdefault(run.id, set()).add(run.level)
        self.runs = [restated(run, old, new, places) for run in self.runs]
        self.solvers = {places[level]: own for level, own in self.solvers.items()}
        for name in measured(new):
            if old and name not in measured(old):
                done = self.having("done")
                self.introduced[name] = {run.id for run in done if math.isnan(run.outputs[name])}
        self.statement, self.revision = new, self.revision + 1
        self.changes += event.get("changes", [])
        self.correlations, self.file_digest, self._ranges = [], None, _ranges(new["arguments"])

    @property
    def outdated(self) -> set[int]:
        """The runs that lack an output only because the question had none such at the time."""
        return {
            number
            for name in measured(self.statement)
            for number in self.introduced.get(name, ())
            if math.isnan(self.runs[number].outputs.get(name, 0.0))
        }

    def other_input(self, run: Run, inputs: Mapping[str, Any]) -> str | None:
        """The first input whose value here is not the run's, by more than rounding explains."""
        for name, own in run.inputs.items():
            if isinstance(own, str) or isinstance(inputs[name], str):
                is_same = spelling(own) == spelling(inputs[name])
            else:
                is_same = abs(own - inputs[name]) <= _ROUNDING * self.range_of(name, own)
            if not is_same:
                return name
        return None

    def range_of(self, name: str, value: float) -> float:
        """What a difference from this value of an input is measured against."""
        arguments, i = self.statement["arguments"], self.statement["inputs"].index(name)
        if i in arguments["categorical"]:
            return 0.0
        if i in arguments["log"]:
            return abs(value)
        lower, upper = self._ranges[i]
        return upper - lower or abs(value)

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

    @property
    def limits(self) -> dict[str, list[float]]:
        """The lower and the upper end of each constrained output, by its name."""
        return self.statement["arguments"]["constraints"]

    @property
    def is_noisy(self) -> bool:
        """Whether the top level is known to have noise, by the user's word or a repeated run."""
        stated = self.statement["arguments"].get("noise")
        stated = stated[-1] if isinstance(stated, list) else stated
        variances = stated.values() if isinstance(stated, dict) else [stated]
        if any(variance not in (None, 0) for variance in variances):
            return True
        names, first = [*self.objectives, *self.limits], dict[tuple[Any, ...], Run]()
        for run in (run for run in self.having("done") if run.level == self.n_levels - 1):
            earlier = first.setdefault((*run.inputs.values(),), run).outputs
            gaps = (abs(run.outputs[name] - earlier[name]) for name in names)
            if any(run.standard_errors.values()) or any(gap > 0 for gap in gaps):
                return True
        return False

    def is_top(self, run: Run) -> bool:
        """Whether a run was made at the accuracy wanted, and gave every objective."""
        targets = self.statement["arguments"]["fidelity"]
        return (
            (run.status, run.level) == ("done", self.n_levels - 1)
            and all(run.inputs[name] == value for name, value in targets.items())
            and not any(math.isnan(run.outputs[name]) for name in self.objectives)
        )

    def is_answer(self, run: Run) -> bool:
        """Whether it is also allowed, and met the constraints."""
        return run.is_allowed and self.is_top(run) and self.meets_limits(run)

    def meets_limits(self, run: Run) -> bool:
        return all(
            lower <= run.outputs[name] <= upper for name, (lower, upper) in self.limits.items()
        )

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
        words = [f"spent {total_cost(self.having(*PAID)):.6g} of {self.budgets[-1]:.6g}"]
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
        if self.having("discarded"):
            statuses.append("discarded")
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
        if notes and self.is_noisy:
            notes = [
                "The results are noisy, so only the answer, which weighs them, names a design."
            ]
        notes += self.doubts()
        notes += [f"Last failure: {run}" for run in self.having("failed")[-1:]]
        if self.stop is not None:
            notes.append(f"Stopped: {self.stop}")
        return "\n".join([*lines, "", *notes] if notes else lines)


def copy_of(run: Run) -> Run:
    """For users, so that nothing they do to its dicts changes the ledger."""
    return Run(**{name: copy(own) for name, own in vars(run).items()})


def total_cost(runs: Iterable[Run]) -> float:
    """Of those not cancelled. It is rounded, so that three of 0.1 do not pass a budget of 0.3."""
    return float(f"{math.fsum(run.cost for run in runs if run.status != 'cancelled'):.13g}")


def measured(statement: Mapping[str, Any]) -> list[str]:
    """The outputs that solvers give, rather than formulas."""
    known = statement["arguments"].get("known") or {}
    return [name for name in statement["outputs"] if name not in known]


def restated(run: Run, old: Mapping[str, Any], new: Mapping[str, Any], places: list[int]) -> Run:
    """A run under another statement, in which each level has one of these places.

    No result is lost: one that is no longer asked for becomes a further output, and the reverse.
    """
    if not run.outputs:
        return replace(run, level=places[run.level])
    results = {name: run.outputs[name] for name in measured(old)}
    further = run.further_outputs | {name: z for name, z in results.items() if not math.isnan(z)}
    outputs = dict.fromkeys(new["outputs"], math.nan)
    outputs |= {name: further.pop(name) for name in measured(new) if name in further}
    return replace(run, level=places[run.level], outputs=outputs, further_outputs=further)


def _ranges(arguments: Mapping[str, Any]) -> dict[int, tuple[float, float]]:
    """The ends of each numeric input."""
    ranges = {}
    for i, entry in enumerate(arguments["bounds"] or zip(*arguments["candidates"], strict=True)):
        if i not in arguments["categorical"]:
            values = entry["values"] if isinstance(entry, dict) else entry
            ranges[i] = min(values), max(values)
    return ranges


def unrepaired_failures(runs: Sequence[Run]) -> list[Run]:
    """The failed runs, less those that are being tried again, or have succeeded since."""
    sound = {(r.level, *r.inputs.values()) for r in runs if r.status in ("done", "pending")}
    return [r for r in runs if r.status == "failed" and (r.level, *r.inputs.values()) not in sound]
