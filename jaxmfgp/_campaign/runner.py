"""The loop that hands a campaign's runs to solvers: ask, submit, wait and tell.

A cluster's workers import this module to call a solver, so it imports nothing heavy.
"""

import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxmfgp._campaign.ledger import Run
from jaxmfgp._campaign.store import Store

if TYPE_CHECKING:
    from jaxmfgp._campaign.campaign import Campaign

# So many failures in a row stop a level's solver: before its first success, and after it.
_FAILURES_AT_FIRST, _FAILURES_LATER = 5, 10


class Outcome(NamedTuple):
    value: Any
    error: BaseException | None
    seconds: float | None = None


def attempt(solver: Callable[[Any], Any], pass_run: bool, limit: float | None, run: Run) -> Outcome:
    """What a worker does. The time limit starts here, so waiting in a queue does not count."""
    start, submit = time.monotonic(), at_once if limit is None else on_thread
    try:
        if not wait([future := submit(solver, run if pass_run else run.x)], limit).done:
            raise TimeoutError(f"it took longer than {limit:g} s")
        return Outcome(future.result(), None, time.monotonic() - start)
    except (Exception, SystemExit) as error:
        return Outcome(None, error, time.monotonic() - start)


def on_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Unlike a pool's threads, this one does not hold up the program's exit if a solver hangs."""
    future = Future[Any]()
    future.set_running_or_notify_cancel()
    threading.Thread(target=_fulfil, args=(future, function, *arguments), daemon=True).start()
    return future


def at_once(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """On this thread, which some solvers insist on, and where a debugger can follow them."""
    _fulfil(future := Future[Any](), function, *arguments)
    return future


def _fulfil(future: Future[Any], function: Callable[..., Any], *arguments: Any) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)


def size_of(executor: Any) -> int:
    """How many runs it takes at once. `Executor` has no public way to ask."""
    client = getattr(executor, "_client", None)
    size = sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
    if not size:
        raise ValueError("Pass workers= too, with how many runs the executor should have at once.")
    return int(size)


@dataclass
class Runner:
    """One call of `Campaign.run`.

    Attributes:
        ask: gives this runner its next run, or None.
        attempts: for each level, what a worker calls with a run; None if a person makes those.
    """

    campaign: "Campaign"
    store: Store
    ask: Callable[[], Run | None]
    attempts: Sequence[Callable[[Run], Outcome] | None]
    submit: Callable[..., Future[Outcome]]
    workers: int
    cost_per_second: float | None
    progress: bool
    _ended: queue.SimpleQueue[tuple[Run, Any]] = field(default_factory=queue.SimpleQueue)
    _failures: Counter[int] = field(default_factory=Counter)  # in a row, by level
    _errors: dict[int, BaseException] = field(default_factory=dict)  # the latest, by level

    def loop(self) -> None:
        futures: dict[int, Future[Outcome]] = {}
        try:
            while True:
                has_room = len(futures) < self.workers and self._ended.empty()
                if has_room and not self._broken() and (run := self.ask()):
                    if (call := self.attempts[run.level]) is not None:
                        futures[run.id] = self.submit(call, run)
                        futures[run.id].add_done_callback(partial(self._tell, run))
                elif futures:
                    run, result = self._ended.get()
                    del futures[run.id]
                    self._note(run, result)
                else:
                    break
        finally:
            for future in futures.values():
                future.cancel()
        fruitless = {*self._failures} - {run.level for run in self.store.read().having("done")}
        for level in self._broken() or fruitless:
            raise RuntimeError(
                f"The solver of level {level} failed {self._failures[level]} time(s) in a row, so "
                f"the campaign stopped. Mend it, and run again. Its last error: "
                f"{_message(self._errors[level])}"
            ) from self._errors[level]

    def _tell(self, run: Run, future: Future[Outcome]) -> None:
        """Save a result as soon as there is one, since the loop may be busy with a fit.

        Failures wait for the loop. Ctrl-C reaches solvers too, and must not mark them as failed.
        """
        result: Any
        try:
            error = future.exception()
            if not isinstance(error, Exception | None):
                raise error
            value, error, seconds = Outcome(None, error) if error else future.result()
            cost = seconds and self.cost_per_second and seconds * self.cost_per_second
            try:
                if error is None:
                    value, cost = self._without_cost(value, cost)
                    self.campaign.tell(run.id, value, cost=cost)
            except (ValueError, TypeError) as unusable:
                error = unusable
            except OSError as unsaved:
                raise OSError(f"{unsaved} Run {run.id} gave {value!r}.") from None
            result = error, cost
        except BaseException as interruption:  # such as a full disk, or an executor's shutdown
            result = interruption
        self._ended.put((run, result))

    def _without_cost(self, value: Any, cost: float | None) -> tuple[Any, float | None]:
        """A solver may report its true cost in a dict, beside its outputs."""
        if not isinstance(value, Mapping) or "cost" in self.store.read().statement["outputs"]:
            return value, cost
        return {k: own for k, own in value.items() if k != "cost"}, value.get("cost", cost)

    def _note(self, run: Run, result: Any) -> None:
        if isinstance(result, BaseException):
            raise result
        error, cost = result
        if error is not None and self.store.read().run(run.id).status == "pending":
            cost = cost if isinstance(cost, float) and 0 <= cost < float("inf") else None
            self.campaign.fail(run.id, _message(error), cost=cost)
        ledger = self.store.read()
        run = ledger.run(run.id)
        self._failures[run.level] = self._failures[run.level] + 1 if run.status == "failed" else 0
        self._errors[run.level] = error or ValueError(run.message)
        if self.progress:
            print(f"{run} [{ledger.progress()}]", file=sys.stderr, flush=True)

    def _broken(self) -> list[int]:
        """The levels whose solvers keep failing."""
        sound = {run.level for run in self.store.read().having("done") if run.origin != "added"}
        return [
            level
            for level, count in self._failures.items()
            if count >= (_FAILURES_LATER if level in sound else _FAILURES_AT_FIRST)
        ]


def _message(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
