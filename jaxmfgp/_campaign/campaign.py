"""`Campaign`, as users see it. JAX is imported only once a run is chosen or a model fitted."""

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmfgp._campaign import runner
from jaxmfgp._campaign.ledger import (
    ANY_RUNNER,
    Event,
    Ledger,
    Run,
    copy_of,
    ended,
    row_key,
    total_cost,
)
from jaxmfgp._campaign.store import FILE_NAME, Store
from jaxmfgp._data import scalars
from jaxmfgp._data.options import LEVEL_OPTIONS, SETTINGS
from jaxmfgp._data.words import listed

if TYPE_CHECKING:
    from jaxmfgp._campaign.answer import Best
    from jaxmfgp._campaign.planning import Choice, Planner, Snapshot
    from jaxmfgp._decisions.pareto import ParetoFront
    from jaxmfgp._model.model import Model


class Campaign:
    """Spends a budget on runs at several levels, keeps the accounts, and names the best design.

    Either `run` it with your solvers, or `ask` for each run and `tell` its result. It makes its own
    first design, and saves every change at once. If `path` already holds a campaign with the same
    question, that one goes on, so a script that was stopped is simply started again. `print` a
    campaign for its status.

    Args:
        path: the folder to keep it in. Without one, it lives in memory.
        budget: the most to spend, in the units of the costs. It may differ from the last time.
        bounds: one (lower, upper) pair for each input, in a list or by name in a dict. A
            categorical input has a list of its labels instead.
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
        seed: fixes the runs, given the same results in the same order, and no restart.
        options: those of `fit`. The preset is by default "search" for an optimum, and a campaign
            that goes on keeps its own. An option that a `Level` may set can be a list with one
            entry for each level, as in `noise=[0, "estimate"]`.

    Raises:
        ValueError: an argument is wrong, or `path` holds another question or a damaged file.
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
            "seed": seed,
            **options,
        }
        if path is not None and (stored := _statement_in(path)):
            arguments.setdefault("preset", stored["arguments"]["preset"])
        limit, self._planner = _budget(budget), _planner_for(arguments)
        statement = self._planner.problem.statement()
        if path is not None:
            if os.path.isfile(path):
                raise ValueError(f"{path} is a file; name a folder for the campaign.")
            os.makedirs(path, exist_ok=True)
        self._store = Store(None if path is None else Path(path))
        self._store.change(partial(self._restated, statement, limit))

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], *, budget: float | None = None, **functions: Any
    ) -> "Campaign":
        """The campaign that is saved in a folder, without stating its question again.

        Args:
            path: its folder.
            budget: a new total, with which to go on.
            functions: a file holds no code, so pass again each argument that had a function or a
                distribution in it, such as `allowed`. Reading and telling runs need none.

        Returns:
            The campaign as it stands. Nothing is fitted until it is needed.

        Raises:
            ValueError: the file is damaged or newer, or a function is not the one that it had.
            FileNotFoundError: there is no campaign at `path`.
        """
        if not (statement := _statement_in(path)):
            raise FileNotFoundError(f"{path} holds no campaign; check the path, or start one.")
        self = cls.__new__(cls)
        self._store = store = Store(Path(path))
        if functions:
            self._planner = _planner_of(statement, functions)
            self._restated(self._planner.problem.statement(), None, store.read())
        if budget is not None:
            store.change(partial(self._restated, statement, _budget(budget)))
        return self

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every run, in the order of their ids. `pandas.DataFrame` takes them as they are."""
        return tuple(map(copy_of, self._store.read().runs))

    @property
    def budget(self) -> float:
        """The most that it may spend in all."""
        return self._store.read().budgets[-1]

    @property
    def spent(self) -> float:
        """The cost of the runs that are done or have failed. Pending ones are not in it."""
        return total_cost(self._store.read().having("done", "failed"))

    @property
    def stop_reason(self) -> str | None:
        """Why `ask` last gave None; None if anything has happened since."""
        return self._store.read().stop

    @property
    def model(self) -> "Model":
        """The `Model` of the results so far; a `ValueError` while they are too few."""
        from jaxmfgp._model.model import Model

        return Model(self._planner.model(self._snapshot(self._store.read())))

    def ask(self) -> Run | None:
        """The next run to make. It is pending, at its expected cost, until you say how it ended.

        Ask several times for a batch: each run allows for those that are pending.

        Returns:
            The run, or None if there is nothing more to run; `stop_reason` then says why. Pending
            runs may change that, once they end.

        Raises:
            ValueError: the budget cannot pay even for a first model, or the results cannot be
                fitted with the options given.
        """
        return self._ask(lambda level: None)

    def tell(
        self, run: Run | int, value: Any, *, cost: float | None = None, replace: bool = False
    ) -> None:
        """Record a run's result. Telling the same again changes nothing.

        Args:
            run: the run or its id. It may have been given up as failed or cancelled.
            value: a number; for several outputs, a dict by name, or a sequence in the order of
                `output_names`. NaN marks an output that it lacks, which may be told later. A run
                with none has failed.
            cost: its true cost, if you know it.
            replace: whether to correct a result that was told before.

        Raises:
            ValueError: there is no such run, the value has the wrong form, or it differs from an
                earlier one.
        """
        self._end(run, self._store.read().outcome(value), cost, replace)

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
        self._end(run, ended("failed", str(message)), cost, replace)

    def cancel(self, run: Run | int) -> None:
        """Record that a run was not made. It costs nothing, and may be asked for again.

        Args:
            run: the run or its id. A failure that was not its point's fault can be cancelled too.

        Raises:
            ValueError: there is no such run, or it has a result.
        """
        self._end(run, ended("cancelled"), None, False)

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

    def add(self, x: Any, z: Any, *, level: Any = -1, cost: Any = None) -> None:
        """Record runs that were made elsewhere. They count towards the first design.

        Rows that an earlier call added are skipped, so a script can be run again as it is.

        Args:
            x: their inputs (n, d), or a DataFrame. One point may be (d,), or a dict.
            z: their results: one for each row, in any form that `tell` takes, or a DataFrame.
            level: the level of them all, or one for each row; -1 is the top.
            cost: what to charge the budget: for each of them, or one for each row. By default
                they are free.

        Raises:
            ValueError: a row is unusable. None is added then.
        """
        problem, ledger = self._planner.problem, self._store.read()
        x, z, levels, costs = problem.rows(x, z, level, 0.0 if cost is None else cost)
        rows = []
        for i, point in enumerate(x):
            try:
                outcome = ledger.outcome(z[i]) | _true_cost(costs[i])
            except ValueError as error:
                raise ValueError(f"Row {i}: {error}") from None
            outcome["is_cost_known"] = cost is not None
            outcome |= problem.identity(point)
            rows.append(Run(id=i, level=int(levels[i]), origin="added", **outcome))

        def decide(ledger: Ledger) -> list[Event]:
            seen, new = Counter[str](), list[Event]()
            for row in rows:
                seen[key := row_key(row)] += 1
                if seen[key] > ledger.added[key]:
                    new.append({"new": asdict(row) | {"id": len(ledger.runs) + len(new)}})
            return new

        self._store.change(decide)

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

        An exception, a timeout or a NaN marks that run as failed, and the campaign goes on. Runs
        that an earlier call left under way are made again first.

        Args:
            solvers: a function for each level, cheapest first. It takes one point as an array
                (d,), and returns what `tell` takes. A dict may also hold the true "cost". For a
                level whose runs a person makes, pass None: the call then ends once it needs one.
            workers: how many runs to make at once, on threads unless there is an executor. By
                default one, or as many as the executor has.
            executor: any `concurrent.futures.Executor`, or a Dask `Client`.
            timeout: the seconds after which a run has failed. Python cannot stop a function, so
                it goes on in the background, and its result is ignored.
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
            workers = 1 if executor is None else runner.size_of(executor)
        submit = runner.on_thread if scalars.integer("workers", workers) > 1 else runner.at_once
        calls = [own and partial(runner.attempt, own, pass_run, timeout) for own in solvers]
        with self._store.as_runner() as name:
            ask = partial(self._ask_as_runner, name, [own is not None for own in solvers])
            work = ask, calls, submit if executor is None else executor.submit, workers
            runner.Runner(self, self._store, *work, cost_per_second, progress).loop()

    def best(self, *, probability: float = 0.95, feasibility: float = 0.95) -> "Best | ParetoFront":
        """The design to choose, by the model of all the results so far.

        Args:
            probability: of the intervals.
            feasibility: the least probability with which a design must meet the constraints.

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
        top_runs = [copy_of(run) for run in snapshot.runs if ledger.is_top(run)]
        return answer(snapshot, self._planner.model(snapshot), top_runs, probability, feasibility)

    def __str__(self) -> str:
        return str(self._store.read())

    def __repr__(self) -> str:
        return f"<jaxmfgp.Campaign: {self._store.read().progress()}>"

    @cached_property
    def _planner(self) -> "Planner":
        return _planner_of(self._store.read().statement, {})

    def _snapshot(self, ledger: Ledger) -> "Snapshot":
        from jaxmfgp._campaign.planning import Snapshot

        return Snapshot(self._planner.problem, tuple(ledger.runs), tuple(ledger.budgets))

    def _restated(self, new: dict[str, Any], budget: float | None, ledger: Ledger) -> list[Event]:
        """The events that start the campaign, or that let it go on with this budget."""
        if not (old := ledger.statement):
            return [{"statement": new, "budget": budget}]
        for part in ("arguments", "probes"):
            names = sorted({*old[part], *new[part]})
            if changed := [name for name in names if old[part].get(name) != new[part].get(name)]:
                before, now = (f"{own[part].get(changed[0])!r:.200}" for own in (old, new))
                how = (
                    f"was {before}, and is now {now}"
                    if part == "arguments"
                    else "gives other values"
                )
                raise ValueError(
                    f"The campaign in {self._store.folder} has another question, with other "
                    f"{listed(changed)}: {changed[0]} {how}. Change it back, or start a campaign "
                    "at another path and add these runs to it."
                )
        return [] if budget == ledger.budgets[-1] else [{"budget": budget}]

    def _ask(self, runner_at: Callable[[int], str | None]) -> Run | None:
        """No lock is held during a choice, so it is made again if another run came meanwhile."""

        def asking(snapshot: "Snapshot", choice: "Choice", ledger: Ledger) -> list[Event]:
            is_current = len(ledger.runs) == len(snapshot.runs)
            return (
                _asked(self._snapshot(ledger), choice, runner_at(choice.level))
                if is_current
                else []
            )

        def stopping(snapshot: "Snapshot", reason: str, ledger: Ledger) -> list[Event]:
            is_current = (*ledger.runs, *ledger.budgets) == (*snapshot.runs, *snapshot.budgets)
            return [{"stop": reason}] if is_current and ledger.stop != reason else []

        while True:
            snapshot = self._snapshot(self._store.read())
            if not isinstance(choice := self._planner.choose(snapshot), str):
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

        def adopt(ledger: Ledger) -> list[Event]:
            for number, owner in ledger.runners.items():
                if has_solver[ledger.runs[number].level] and not self._store.is_alive(owner):
                    return [{"taken": number, "runner": name}]
            return []

        if events := self._store.change(adopt):
            return copy_of(self._store.read().runs[events[0]["taken"]])
        if any(not has_solver[run.level] for run in self._store.read().having("pending")):
            return None
        return self._ask(lambda level: name if has_solver[level] else None)

    def _end(self, run: Run | int, outcome: dict[str, Any], cost: Any, may_replace: bool) -> None:
        def decide(ledger: Ledger) -> list[Event]:
            old, outputs = ledger.run(run), outcome["outputs"]
            known = {name: own for name, own in old.outputs.items() if not math.isnan(own)}
            if not may_replace:  # then outputs may be told one by one, but none may change
                outputs = {n: known.get(n, z) if math.isnan(z) else z for n, z in outputs.items()}
                if not known.items() <= outputs.items():
                    raise ValueError(f"{old}. To change that result, pass replace=True.")
            new = {"id": old.id, **outcome, "outputs": outputs}
            new |= {} if cost is None else _true_cost(cost)
            is_same = repr(asdict(old) | new) == repr(asdict(old))  # as text, since NaN != NaN
            return [] if is_same else [{"ended": new}]

        self._store.change(decide)


def ledger_of(campaign: Campaign) -> Ledger:
    """For the commands, which need more than a campaign's public face."""
    return campaign._store.read()


def answer_or_reason(campaign: Campaign) -> "Best | ParetoFront | str":
    try:
        return campaign.best()
    except ValueError as error:
        return str(error)


def _statement_in(path: str | os.PathLike[str]) -> dict[str, Any]:
    """That of the campaign in this folder; empty if there is none."""
    return Store(Path(path)).read().statement if Path(path, FILE_NAME).is_file() else {}


def _planner_of(statement: dict[str, Any], functions: dict[str, Any]) -> "Planner":
    if unsaved := [name for name in statement["unsaved"] if name not in functions]:
        raise ValueError(
            f"This campaign's {listed(unsaved)} had code of yours, which no file holds; pass it "
            f"again, as in Campaign.open(path, {unsaved[0]}=...)."
        )
    return _planner_for(statement["arguments"] | functions)


def _planner_for(arguments: Mapping[str, Any]) -> "Planner":
    from jaxmfgp._campaign.planning import Planner
    from jaxmfgp._campaign.statement import Problem

    return Planner(Problem.checked(arguments))


def _asked(snapshot: "Snapshot", choice: "Choice", taker: str | None) -> list[Event]:
    """The event that asks for a run, if the budget can pay for it."""
    x, level, origin, correlations = choice
    number, cost = len(snapshot.runs), snapshot.expected_cost(x[None], level).item()
    run = Run(id=number, level=level, cost=cost, origin=origin, **snapshot.problem.identity(x))
    taken = {} if taker is None else {"taken": number, "runner": taker}
    found = {"correlations": correlations} if correlations else {}
    return [{"new": asdict(run), **taken, **found}] if cost <= snapshot.left else []


def _budget(budget: Any) -> float:
    if scalars.number("budget", budget) < 0:
        raise ValueError(f"budget is {budget!r}; pass the most to spend, in the costs' units.")
    return float(budget)


def _true_cost(cost: Any) -> dict[str, Any]:
    if scalars.number("cost", cost) < 0:
        raise ValueError(f"cost is {cost!r}; pass 0 or more.")
    return {"cost": float(cost), "is_cost_known": True}
