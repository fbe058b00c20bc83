"""`Campaign`, as users see it. JAX is imported only once a run is chosen or a model fitted."""

import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfgp._campaign import changes, runner, time_limits
from jaxmfgp._campaign.codes import screened
from jaxmfgp._campaign.ledger import (
    ANY_RUNNER,
    PAID,
    Event,
    Ledger,
    Run,
    copy_of,
    measured,
    total_cost,
)
from jaxmfgp._campaign.results import (
    Ending,
    discarding,
    events_to_end,
    true_cost,
    with_result,
    without_result,
)
from jaxmfgp._campaign.rows import Row, Source, events_for
from jaxmfgp._campaign.store import FILE_NAME, Store
from jaxmfgp._campaign.table import as_table, results_in
from jaxmfgp._data import scalars
from jaxmfgp._data.formulas import Formula, checked_formulas
from jaxmfgp._data.options import LEVEL_OPTIONS, MOST_AT_ONCE, SETTINGS
from jaxmfgp._data.words import listed

if TYPE_CHECKING:
    from jaxmfgp._campaign.answer import Best
    from jaxmfgp._campaign.planning import Choice, Planner, Snapshot
    from jaxmfgp._decisions.pareto import ParetoFront
    from jaxmfgp._decisions.question import Question
    from jaxmfgp._model.model import Model


class Campaign:
    """Spends a budget on runs at several levels, keeps the accounts, and names the best design.

    Either `run` it with your solvers, or `ask` for each run and `tell` its result. It makes its own
    first design, and saves every change at once. If `path` already holds a campaign, that one goes
    on, so a script that was stopped is simply started again. Its question may have changed: the
    change is printed, and the old runs still count. `print` a campaign for its status.

    Args:
        path: the folder to keep it in. Without one, it lives in memory.
        budget: the most to spend, in the units of the costs. It may differ from the last time.
        bounds: one (lower, upper) pair for each input, in a list or by name in a dict. A
            categorical input has a list of its labels instead. One that takes only some numbers
            has `{"values": [2, 3, 5]}`, or `{"lower": 0, "upper": 1, "step": 0.1}`.
        candidates: a table of inputs (rows, d) to pick from instead, named by any pandas index.
        costs: of one run at each level, cheapest first; by default, one level of cost 1. Each is a
            number, a function from points (n, d) to n costs, or an array with one for each
            candidate. True costs that are told correct them.
        goal: as in `suggest`: "minimize", "maximize", a dict of those by output, "surrogate" or
            "threshold". The next seven arguments are as in `suggest` too.
        output: which of several a goal in words concerns.
        threshold: for that goal.
        inputs: their distribution, for "surrogate" and "threshold".
        constraints: the (lower, upper) limits of outputs.
        allowed: known limits on the inputs.
        integer: inputs that take whole numbers only.
        fidelity: inputs such as a mesh size, with the values that you care about.
        log: inputs whose ranges span decades, by name or position. They are searched and modelled
            by their logarithms, but you only ever see their own values.
        categorical: inputs whose numbers are labels. Text is always a label.
        periodic: the period of each input that repeats, as in `fit`. The search goes round it.
        input_names: for bounds or candidates that have none.
        output_names: all outputs, in the order in which a solver gives them. By default they are
            those that the goal and the constraints mention.
        known: outputs that need no solver, each as a function whose parameters name inputs or
            other outputs, as in `{"mass": lambda span, area: 7850 * span * area}`.
        seed: fixes the runs, given the same results in the same order, and no restart.
        options: those of `fit`. The preset is by default "search" for an optimum, and a campaign
            that goes on keeps its own. An option that a `Level` may set can be a list with one
            entry for each level, as in `noise=[0, "estimate"]`.

    Raises:
        ValueError: an argument is wrong, the old runs do not fit the question, or `path` holds a
            damaged file.
        OSError: the campaign cannot be saved. Any method that changes it may raise this too.

    >>> import jaxmfgp as mf
    >>> campaign = mf.Campaign(bounds=[(0, 2)], costs=(1, 10), budget=60)
    >>> while run := campaign.ask():
    ...     campaign.tell(run, (run.x[0] - 0.75) ** 2 + 0.1 * (run.level == 0))
    >>> campaign.spent <= 60, round(float(campaign.best().x[0]), 1) in (0.7, 0.8)
    (True, True)
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        budget: float,
        bounds: Any = None,
        candidates: Any = None,
        costs: Any = None,
        goal: str | Mapping[Any, str] = "minimize",
        output: int | str | None = None,
        threshold: float | None = None,
        inputs: Any = None,
        constraints: Mapping[Any, tuple[float | None, float | None]] | None = None,
        allowed: Any = None,
        integer: Sequence[int | str] | int | str | None = None,
        fidelity: Mapping[Any, Any] | None = None,
        log: Sequence[int | str] | int | str | None = None,
        categorical: Sequence[int | str] | int | str | None = None,
        periodic: Mapping[Any, float] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        known: Mapping[str, Callable[..., float] | str] | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if unknown := sorted(options.keys() - {*SETTINGS, *LEVEL_OPTIONS}):
            raise TypeError(f"Campaign has no argument {unknown[0]!r}; check its spelling.")
        arguments = {
            "bounds": bounds,
            "candidates": candidates,
            "costs": costs,
            "goal": goal,
            "output": output,
            "threshold": threshold,
            "inputs": inputs,
            "constraints": constraints,
            "allowed": allowed,
            "integer": integer,
            "fidelity": fidelity,
            "log": log,
            "categorical": categorical,
            "periodic": periodic,
            "input_names": input_names,
            "output_names": output_names,
            "known": known,
            "seed": seed,
            **options,
        }
        limit, old = _budget(budget), Ledger() if path is None else _ledger_in(path)
        seeks_optimum = isinstance(goal, Mapping) or goal in ("minimize", "maximize")
        if old.statement and bool(old.objectives) == seeks_optimum:
            arguments.setdefault("preset", old.statement["arguments"]["preset"])
        planner = _planner_for(arguments)
        if former := planner.problem.labels_lacked(old.runs):
            planner = _planner_for(arguments | {"former_labels": former})
        if path is not None:
            if os.path.isfile(path):
                raise ValueError(f"{path} is a file; name a folder for the campaign.")
            os.makedirs(path, exist_ok=True)
        self._attach(Store(None if path is None else Path(path)), arguments)
        self._state(planner, limit)

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], *, budget: float | None = None, **functions: Any
    ) -> "Campaign":
        """The campaign that is saved in a folder, without stating its question again.

        Args:
            path: its folder.
            budget: a new total, with which to go on.
            functions: a file holds no code, so pass again each argument that had a function or a
                distribution in it, such as `allowed`. Reading runs needs none, and telling them
                only `known`.

        Returns:
            The campaign as it stands. Nothing is fitted until it is needed.

        Raises:
            ValueError: the file is damaged or newer, or a function is missing.
            TypeError: an argument had no function in it.
            FileNotFoundError: there is no campaign at `path`.
        """
        if not (statement := _ledger_in(path).statement):
            raise FileNotFoundError(f"{path} holds no campaign; check the path, or start one.")
        if unknown := sorted(functions.keys() - {*statement["unsaved"]}):
            raise TypeError(
                f"Campaign.open takes no {unknown[0]!r} here, only "
                f"{listed(['budget', *statement['unsaved']])}. Check its spelling or, to change "
                "the question, state it again with Campaign(path, ...)."
            )
        self, limit = cls.__new__(cls), None if budget is None else _budget(budget)
        self._attach(Store(Path(path)), functions)
        if functions:
            self._state(self._planner, limit)
        elif limit is not None:
            self._store.change(partial(_with_budget, limit))
        return self

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every run, in the order of their ids. `pandas.DataFrame` takes them as they are."""
        return tuple(map(copy_of, screened(self._store.read()).runs))

    @property
    def budget(self) -> float:
        """The most that it may spend in all."""
        return self._store.read().budgets[-1]

    @property
    def spent(self) -> float:
        """The cost of the runs that were made. Pending ones are not in it."""
        return total_cost(self._store.read().having(*PAID))

    @property
    def stop_reason(self) -> str | None:
        """Why `ask` last gave None; None if anything has happened since."""
        return self._store.read().stop

    @property
    def model(self) -> "Model":
        """The `Model` of the results so far; a `ValueError` while they are too few."""
        from jaxmfgp._model.model import Model

        return Model(self._planner.model(self._snapshot(self._store.read())))

    def table(self) -> Any:
        """Every run as a row of a DataFrame, which `add` reads back. It needs the `tables` extra.

        Returns:
            Each run's id and level, its inputs, its status, its outputs, its cost, any standard
            errors, its origin and its message.
        """
        return as_table(screened(self._store.read()))

    def ask(self, *, hold: Mapping[Any, Any] | None = None) -> Run | None:
        """The next run to make. It is pending, at its expected cost, until you say how it ended.

        Ask several times for a batch: each run allows for those that are pending. Runs that were
        queued come first.

        Args:
            hold: values that some inputs must have in this one run, by their names.

        Returns:
            The run, or None if there is nothing more to run; `stop_reason` then says why. Pending
            runs may change that, once they end.

        Raises:
            ValueError: the budget cannot pay even for a first model, or the results cannot be
                fitted with the options given.
        """
        problem = self._planner.problem
        question = problem.holding(hold) if hold else None

        def hand_out(ledger: Ledger) -> list[Event]:
            free = (ledger.runs[k] for k, owner in ledger.runners.items() if owner == ANY_RUNNER)
            for run in (run for run in free if run.origin == "queued"):
                if question is None or question.offers(problem.points_of([run])).all():
                    return [{"taken": run.id, "runner": None}]
            return []

        if events := self._store.change(hand_out):
            return copy_of(self._store.read().runs[events[0]["taken"]])
        return self._ask(lambda level: None, question)

    def queue(self, x: Any, *, level: int = -1) -> Run:
        """Ask for a run of your own, such as today's design. `ask` and `run` take it up first.

        A script that is run again does not queue it again.

        Args:
            x: its point, as a dict by name or as an array (d,). It may lie outside the bounds.
            level: at which to run it; -1 is the top.

        Returns:
            The run.

        Raises:
            ValueError: the point is unusable, or the budget cannot pay for it.
        """
        problem = self._planner.problem
        (point,), _, (index,), _ = problem.rows(x, math.nan, level, 0.0)

        def earlier(ledger: Ledger) -> Run | None:
            own = (run for run in ledger.runs if run.origin == "queued")
            for run in (run for run in own if run.id not in self._counted):
                is_made = run.status not in ("cancelled", "discarded")
                if is_made and (run.level, run.inputs) == (index, problem.by_name(point)):
                    return copy_of(run)
            return None

        def decide(ledger: Ledger) -> list[Event]:
            if earlier(ledger):
                return []
            snapshot = self._snapshot(ledger)
            if not (events := _asked(snapshot, snapshot.queued(point, int(index)), ANY_RUNNER)):
                raise ValueError("The budget cannot pay for the queued run; raise it.")
            return events

        events = self._store.change(decide)
        run = earlier(self._store.read()) or Run(**events[0]["new"])
        self._counted.add(run.id)
        return run

    def tell(
        self,
        run: Run | int,
        value: Any,
        *,
        standard_error: Any = None,
        cost: float | None = None,
        replace: bool = False,
    ) -> None:
        """Record a run's result. Telling the same again changes nothing.

        Args:
            run: the run or its id. It may have been given up as failed or cancelled.
            value: a number; for several outputs, a dict by name, or a sequence in the order of
                `output_names`. NaN marks an output that it lacks, which may be told later. A run
                with none has failed.
            standard_error: of that value, in the same form. A dict as `value` may hold it instead,
                under a key such as "drag_se".
            cost: its true cost, if you know it.
            replace: whether to correct a result that was told before.

        Raises:
            ValueError: there is no such run, the value has the wrong form, or it differs from an
                earlier one.
        """
        self._end(run, with_result(self._store.read(), value, standard_error), cost, replace)

    def fail(
        self, run: Run | int, message: str = "", *, cost: float | None = None, replace: bool = False
    ) -> None:
        """Record that a run gave no result. It is paid for, and later runs keep away from it.

        Args:
            run: the run or its id.
            message: what went wrong.
            cost: its true cost, if you know it.
            replace: whether to withdraw a result that was told before.

        Raises:
            ValueError: there is no such run, or it has a result.
        """
        self._end(run, without_result("failed", str(message)), cost, replace)

    def cancel(self, run: Run | int) -> None:
        """Record that a run was not made. It costs nothing, and may be asked for again.

        Args:
            run: the run or its id. A failure that was not its point's fault can be cancelled too.

        Raises:
            ValueError: there is no such run, or it has a result.
        """
        self._end(run, without_result("cancelled"), None, False)

    def discard(self, run: Run | int) -> None:
        """Record that a run no longer counts, as after a change to its solver. It stays paid for.

        The model forgets it, and its point may be run again. To undo that, `tell` its result with
        `replace=True`.

        Args:
            run: the run or its id.

        Raises:
            ValueError: there is no such run, or it has not been made.
        """

        def decide(ledger: Ledger) -> list[Event]:
            if (old := ledger.run(run)).status not in PAID:
                raise ValueError(f"{old}. It has not been made; cancel it instead.")
            return [] if old.status == "discarded" else [discarding(old)]

        self._store.change(decide)

    def retry(self, run: Run | int) -> Run:
        """Make a new run at the same point and level. Tell its result, or let `run` take it up.

        Args:
            run: the run or its id, usually of one that failed.

        Returns:
            The new run, which is pending.

        Raises:
            ValueError: there is no such run, or the budget cannot pay for it.
        """
        self._planner  # noqa: B018, so that the question is not checked during a transaction

        def decide(ledger: Ledger) -> list[Event]:
            old, snapshot = ledger.run(run), self._snapshot(ledger)
            if not (events := _asked(snapshot, snapshot.again(old), ANY_RUNNER)):
                raise ValueError(f"The budget cannot pay for run {old.id} again; raise it.")
            return events

        return Run(**self._store.change(decide)[0]["new"])

    def add(
        self, x: Any, z: Any = None, *, level: Any = None, cost: Any = None, replace: bool = False
    ) -> None:
        """Record runs that were made elsewhere. They count towards the first design.

        A script that is run again adds nothing, and nor does a table that was added before. But
        equal replicates that are added one by one all count.

        Args:
            x: their inputs (n, d), or a DataFrame. One point may be (d,), or a dict. A campaign's
                `table` needs neither `z` nor `level`.
            z: their results: one for each row, in any form that `tell` takes, or a DataFrame.
            level: the level of them all, or one for each row; by default, the top.
            cost: what to charge the budget: for each of them, or one for each row. By default
                they are free.
            replace: whether a row corrects the result that was added at its point before.

        Raises:
            ValueError: a row is unusable, or a table that was added before has another result in
                it. No row is added then.
        """
        ledger = self._store.read()
        if z is None and hasattr(x, "columns"):
            x, z, own_levels = results_in(x, ledger.statement)
            level = own_levels if level is None else level
        level = -1 if level is None else level
        x, z, levels, costs = self._planner.problem.rows(x, z, level, cost)
        rows = []
        for i, (result, own_level, own_cost) in enumerate(zip(z, levels, costs, strict=True)):
            try:
                ending = with_result(ledger, result) | true_cost(own_cost)
            except ValueError as error:
                raise ValueError(f"Row {i}: {error}") from None
            rows.append(Row(f"Row {i}", ending, level=int(own_level)))
        self._counted.update(self._record(rows, x, Source(None, self._counted), replace))

    def run(
        self,
        solvers: Any,
        *,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        cost_per_second: float | None = None,
        pass_run: bool = False,
        progress: bool = True,
    ) -> None:
        """Make runs until the budget is spent or nothing is left to gain.

        An exception, a timeout or a NaN marks that run as failed, and the campaign goes on. A run
        that a broken solver or executor spoilt is cancelled instead. Runs that an earlier call left
        under way are made again first.

        Args:
            solvers: a function for each level, cheapest first. It takes one point as an array
                (d,), and returns what `tell` takes. A dict may also hold the true "cost". For a
                level whose runs a person makes, pass None: the call then ends once it needs one.
            workers: how many runs to make at once, on threads unless there is an executor. By
                default one, or as many as the executor has.
            executor: any `concurrent.futures.Executor`, or a Dask `Client`.
            timeout: the seconds after which a run has failed. Its function is then stopped, with
                the programs that it is waiting for.
            cost_per_second: charge each run by its time, in place of its expected cost.
            pass_run: whether solvers take the `Run`, with its id and its inputs by name.
            progress: whether to print a line on standard error as each run ends.

        Raises:
            RuntimeError: a solver keeps failing. The message has its last error.
            ValueError: as `ask` does, or there is not one solver for each level.
        """
        solvers, count = [solvers] if callable(solvers) else [*solvers], self._store.read().n_levels
        if len(solvers) != count or not all(own is None or callable(own) for own in solvers):
            raise ValueError(f"Pass a list of {count} function(s), one for each level's cost.")
        for name, value in {"timeout": timeout, "cost_per_second": cost_per_second}.items():
            if value is not None and scalars.number(name, value) <= 0:
                raise ValueError(f"{name} is {value!r}; pass a positive number, or None.")
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if workers is None:
            workers = 1 if executor is None else min(runner.size_of(executor), MOST_AT_ONCE)
        scalars.integer("workers", workers, most=MOST_AT_ONCE)
        if executor is not None:
            submit = runner.submitting_to(executor)
        else:
            submit = time_limits.on_thread if workers > 1 else time_limits.at_once
        calls = [own and partial(runner.attempt, own, pass_run, timeout) for own in solvers]
        with runner.signals_as_interruptions(), self._store.as_runner() as name:
            ask = partial(self._ask_as_runner, name, [own is not None for own in solvers])
            work = ask, calls, submit, workers
            runner.Runner(self, self._store, *work, cost_per_second, progress).loop()

    def best(self, *, probability: float = 0.95, feasibility: float = 0.95) -> "Best | ParetoFront":
        """The design to choose: the best top-level run that met the constraints.

        If the results are known to be noisy, the model of them all says which run that is.

        Args:
            probability: of the intervals.
            feasibility: the least probability with which a noisy design must meet the constraints.

        Returns:
            A `Best` or, for several objectives, the `ParetoFront`.

        Raises:
            ValueError: no design is so likely to be feasible, there are too few results, or the
                goal is no optimum.
        """
        from jaxmfgp._campaign.answer import answer

        scalars.probability_of(probability)
        scalars.probability_of(feasibility, "feasibility")
        if not (ledger := self._store.read()).objectives:
            raise ValueError("This campaign seeks no optimum; its answer is its model.")
        snapshot = self._snapshot(ledger)
        return answer(snapshot, self._planner.model(snapshot), probability, feasibility)

    def __str__(self) -> str:
        return str(screened(self._store.read()))

    def __repr__(self) -> str:
        return f"<jaxmfgp.Campaign: {screened(self._store.read()).progress()}>"

    def _attach(self, store: Store, functions: Mapping[str, Any]) -> None:
        self._store, self._functions = store, functions
        self._planners: dict[int, Planner] = {}  # the latest, by the revision that it is for
        self._counted = set[int]()  # the runs that this object's `add` and `queue` stand for

    @property
    def _planner(self) -> "Planner":
        """For the present question, which another process may have changed."""
        ledger = self._store.read()
        if ledger.revision not in self._planners:
            statement = ledger.statement
            functions = {name: self._function(name) for name in statement["unsaved"]}
            self._planners = {ledger.revision: _planner_for(statement["arguments"] | functions)}
        return self._planners[ledger.revision]

    def _function(self, name: str) -> Any:
        if self._functions.get(name) is None:
            unsaved = self._store.read().statement["unsaved"]
            missing = [own for own in unsaved if self._functions.get(own) is None]
            raise ValueError(
                f"This campaign's {listed(missing)} had code of yours, which no file holds; pass "
                f"it again, as in Campaign.open(path, {name}=...)."
            )
        return self._functions[name]

    def _formulas(self, ledger: Ledger) -> dict[str, Formula]:
        statement = ledger.statement
        known = statement["arguments"].get("known")
        known = self._function("known") if "known" in statement["unsaved"] else known
        return checked_formulas(known, statement["inputs"], measured(statement))

    def _snapshot(self, ledger: Ledger, question: "Question | None" = None) -> "Snapshot":
        from jaxmfgp._campaign.planning import Snapshot

        problem, ledger = self._planner.problem, screened(ledger)
        return Snapshot(problem, ledger, question or problem.question)

    def _state(self, planner: "Planner", budget: float | None) -> None:
        """Start the campaign, or let it go on with this question and this budget."""
        statement = planner.problem.statement()

        def decide(ledger: Ledger) -> list[Event]:
            events = changes.events_to_state(ledger, planner.problem, statement)
            self._planners = {ledger.revision + any("statement" in own for own in events): planner}
            if not ledger.statement:
                return [events[0] | {"budget": budget}]
            return events if budget is None else events + _with_budget(budget, ledger)

        for event in self._store.change(decide):
            for change in event.get("changes", ()):
                print(f"The question has changed: {change}.", file=sys.stderr)

    def _record(self, rows: list[Row], x: Any, source: Source, may_replace: bool) -> list[int]:
        """Record all the rows or none. `x` has a coded point for each that has no id."""

        def decide(ledger: Ledger) -> list[Event]:
            placed = [*rows]
            if unplaced := [i for i, row in enumerate(rows) if row.id is None]:
                problem = self._planner.problem
                found = zip(
                    unplaced, problem.places(x), problem.nearby(x, ledger.runs), strict=True
                )
                for i, place, nearby in found:
                    placed[i] = rows[i]._replace(place=place, nearby=nearby)
            formulas = self._formulas(ledger)
            events, ids[:] = events_for(ledger, placed, source, formulas, may_replace=may_replace)
            return events

        ids: list[int] = []
        self._store.change(decide)
        return ids

    def _ask(
        self,
        runner_at: Callable[[int], str | None],
        question: "Question | None" = None,
        *,
        may_wait: bool = False,
    ) -> Run | None:
        """No lock is held during a choice, so it is made again if another run came meanwhile."""

        def asking(snapshot: "Snapshot", choice: "Choice", ledger: Ledger) -> list[Event]:
            is_current = len(ledger.runs) == len(snapshot.runs)
            is_current &= snapshot.problem is self._planner.problem
            return (
                _asked(self._snapshot(ledger), choice, runner_at(choice.level))
                if is_current
                else []
            )

        def stopping(snapshot: "Snapshot", reason: str, ledger: Ledger) -> list[Event]:
            is_current = ledger.budgets == snapshot.budgets
            is_current = is_current and screened(ledger).runs == snapshot.runs
            return [{"stop": reason}] if is_current and ledger.stop != reason else []

        while True:
            snapshot = self._snapshot(self._store.read(), question)
            if not isinstance(choice := self._planner.choose(snapshot, may_wait=may_wait), str):
                if events := self._store.change(partial(asking, snapshot, choice)):
                    return Run(**events[0]["new"])
            elif snapshot.obstacle() and all(run.origin == "added" for run in snapshot.runs):
                raise ValueError(choice)  # it cannot even start
            elif (
                self._store.change(partial(stopping, snapshot, choice))
                or self.stop_reason == choice
            ):
                return None

    def _ask_as_runner(self, name: str, has_solver: list[bool]) -> Run | None:
        """A run that a runner left behind, or else a new one, unless a person's is awaited."""

        def check(ledger: Ledger) -> None:
            if ledger.n_levels != len(has_solver):
                raise ValueError("Another process has added a level; start this one again.")

        def runner_at(level: int) -> str | None:
            check(self._store.read())
            return name if has_solver[level] else None

        def adopt(ledger: Ledger) -> list[Event]:
            check(ledger)
            for number, owner in ledger.runners.items():
                if has_solver[ledger.runs[number].level] and not self._store.is_alive(owner):
                    return [{"taken": number, "runner": name}]
            return []

        if events := self._store.change(adopt):
            return copy_of(self._store.read().runs[events[0]["taken"]])
        if any(not has_solver[run.level] for run in self._store.read().having("pending")):
            return None
        return self._ask(runner_at, may_wait=True)

    def _end(self, run: Run | int, ending: Ending, cost: Any, may_replace: bool) -> None:
        def decide(ledger: Ledger) -> list[Event]:
            old, formulas = ledger.run(run), self._formulas(ledger) if ending["outputs"] else {}
            return events_to_end(old, ending | true_cost(cost), formulas, may_replace=may_replace)

        self._store.change(decide)


# The commands need more than a campaign's public face.
def ledger_of(campaign: Campaign) -> Ledger:
    return campaign._store.read()


def store_of(campaign: Campaign) -> Store:
    return campaign._store


def check_hold(campaign: Campaign, hold: Mapping[str, Any]) -> None:
    if hold:
        campaign._planner.problem.holding(hold)


def record_sheet(
    campaign: Campaign, name: str, rows: list[Row], points: list[Any], *, may_replace: bool
) -> list[int]:
    """`points` has the inputs of each row that has no id. It gives the id of each row's run."""
    x = []
    if points:  # rows with ids need none of the user's functions
        inputs = campaign._planner.problem.variables.inputs
    for row, point in zip((row for row in rows if row.id is None), points, strict=True):
        try:
            inputs.check("it", coded := inputs.coded("it", np.array([point], object)))
        except ValueError as error:
            raise ValueError(f"{row.where}: {error}".replace("row 0, ", "")) from None
        x.append(coded[0])
    return campaign._record(rows, np.array(x), Source(name), may_replace)


def answer_or_reason(campaign: Campaign) -> "Best | ParetoFront | str":
    try:
        return campaign.best()
    except ValueError as error:
        return str(error)


def _ledger_in(path: str | os.PathLike[str]) -> Ledger:
    """That of the campaign in this folder; empty if there is none."""
    return Store(Path(path)).read() if Path(path, FILE_NAME).is_file() else Ledger()


def _planner_for(arguments: Mapping[str, Any]) -> "Planner":
    from jaxmfgp._campaign.planning import Planner
    from jaxmfgp._campaign.statement import Problem

    return Planner(Problem.checked(arguments))


def _asked(snapshot: "Snapshot", choice: "Choice", taker: str | None) -> list[Event]:
    """The event that asks for a run, if the budget can pay for it."""
    x, level, origin, correlations = choice
    number, cost = len(snapshot.runs), snapshot.expected_cost(x[None], level).item()
    (place,) = snapshot.problem.places(x[None])
    run = Run(id=number, level=level, cost=cost, origin=origin, **place)
    taken = {} if taker is None else {"taken": number, "runner": taker}
    found = {"correlations": correlations} if correlations else {}
    return [{"new": asdict(run), **taken, **found}] if cost <= snapshot.left else []


def _budget(budget: Any) -> float:
    if scalars.number("budget", budget) < 0:
        raise ValueError(f"budget is {budget!r}; pass the most to spend, in the costs' units.")
    return float(budget)


def _with_budget(budget: float, ledger: Ledger) -> list[Event]:
    return [] if budget == ledger.budgets[-1] else [{"budget": budget}]
