"""The loop that hands a campaign's runs to solvers: ask, submit, wait and tell.

A cluster's workers import this module to call a solver, so it imports nothing heavy.
"""

import queue
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxmfgp._campaign.codes import screened
from jaxmfgp._campaign.ledger import Event, Ledger, Run
from jaxmfgp._campaign.results import without_result
from jaxmfgp._campaign.store import Store
from jaxmfgp._campaign.time_limits import UnstoppableError, within
from jaxmfgp._data.words import listed

if TYPE_CHECKING:
    from jaxmfgp._campaign.campaign import Campaign

# So many failures in a row stop a level's solver: before its first success, and after it.
_FAILURES_AT_FIRST, _FAILURES_LATER = 5, 10


class NotMadeError(RuntimeError):
    """A run was not made, or was cut short, through no fault of its point."""


class Outcome(NamedTuple):
    value: Any
    error: BaseException | None
    seconds: float | None = None


def attempt(solver: Callable[[Any], Any], pass_run: bool, limit: float | None, run: Run) -> Outcome:
    """What a worker does. The time limit starts here, so waiting in a queue does not count.

    A solver that keeps its own time returns an `Outcome`.
    """
    start = time.monotonic()
    try:
        value = within(limit, solver, run if pass_run else run.x)
    except (Exception, SystemExit) as error:
        return Outcome(None, error, time.monotonic() - start)
    return value if isinstance(value, Outcome) else Outcome(value, None, time.monotonic() - start)


def size_of(executor: Any) -> int:
    """How many runs it takes at once. `Executor` has no public way to ask."""
    client = getattr(executor, "_client", None)
    size = sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
    if not size:
        raise ValueError("Pass workers= too, with how many runs the executor should have at once.")
    return int(size)


def submitting_to(executor: Any) -> Callable[..., Future[Outcome]]:
    """Dask would otherwise give calls that look alike one result between them."""
    return partial(executor.submit, pure=False) if hasattr(executor, "_client") else executor.submit


@contextmanager
def signals_as_interruptions() -> Iterator[None]:
    """Let the signals of a scheduler and of a closed terminal act as Ctrl-C does.

    One that the program handles or ignores, as under `nohup`, is left alone.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():  # no other may set a handler
        numbers = []
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


class Failure(NamedTuple):
    """`error` is None if the solver itself said, by a NaN, that the point has no result."""

    run: Run
    error: BaseException | None

    @property
    def is_mistake(self) -> bool:
        """Whether the solver's code is wrong, whatever the point."""
        is_unset = isinstance(self.error, UnboundLocalError)  # as after a loop that never converged
        return isinstance(self.error, NameError | ImportError | SyntaxError) and not is_unset

    @property
    def is_blameless(self) -> bool:
        return self.is_mistake or isinstance(self.error, NotMadeError | BrokenExecutor)

    @property
    def ends_the_loop(self) -> bool:
        return self.is_mistake or isinstance(self.error, BrokenExecutor | UnstoppableError)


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
    _futures: dict[int, Future[Outcome]] = field(default_factory=dict)
    # By level: the failures since its last success, and those that showed its solver to be broken.
    _in_a_row: dict[int, list[Failure]] = field(default_factory=partial(defaultdict, list))
    _broken: dict[int, list[Failure]] = field(default_factory=dict)

    def loop(self) -> None:
        """After an error, the runs that are under way may finish. After Ctrl-C they may not."""
        errors: list[Exception] = []
        try:
            is_busy = True
            while is_busy:
                try:
                    is_busy = self._step(may_start=not (errors or self._broken))
                except Exception as error:
                    errors.append(error)
        finally:
            for future in self._futures.values():
                future.cancel()
        fruitful = {run.level for run in self.store.read().having("done")}
        fruitless = {k: own for k, own in self._in_a_row.items() if own and k not in fruitful}
        reports = [self._refunded(*each) for each in (self._broken | fruitless).items()]
        if errors or reports:
            raise [*errors, *reports][0]

    def _step(self, *, may_start: bool) -> bool:
        """Start a run or else wait for one. False if there is neither."""
        has_room = len(self._futures) < self.workers and self._ended.empty()
        if may_start and has_room and (run := self.ask()):
            if (call := self.attempts[run.level]) is not None:
                self._futures[run.id] = self.submit(call, run)
                self._futures[run.id].add_done_callback(partial(self._tell, run))
            return True
        if not self._futures:
            return False
        run, result = self._ended.get()
        del self._futures[run.id]
        self._note(run, result)
        return True

    def _tell(self, run: Run, future: Future[Outcome]) -> None:
        """Save a result as soon as there is one, since the loop may be busy with a fit.

        Failures wait for the loop. Ctrl-C reaches solvers too, and must not mark them as failed.
        """
        result: Any
        try:
            value, error, seconds = _outcome_of(future)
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
        failure = Failure(run, error)
        if error is not None and self.store.read().run(run.id).status == "pending":
            if failure.is_blameless:
                self.store.change(partial(_cancelling, [failure]))
            else:
                cost = cost if isinstance(cost, float) and 0 <= cost < float("inf") else None
                self.campaign.fail(run.id, _message(error), cost=cost)
        ledger = self.store.read()
        if (now := ledger.run(run.id)).status == "done":
            self._in_a_row[run.level] = []
        else:
            (failures := self._in_a_row[run.level]).append(failure)
            made = (own for own in ledger.having("done") if own.origin != "added")
            has_worked = any(own.level == now.level for own in made)
            most = _FAILURES_LATER if has_worked else _FAILURES_AT_FIRST
            if failure.ends_the_loop or len(failures) >= most:
                self._broken.setdefault(run.level, failures)
        if self.progress:
            shown = screened(ledger)
            print(f"{shown.run(run.id)} [{shown.progress()}]", file=sys.stderr, flush=True)

    def _refunded(self, level: int, failures: list[Failure]) -> RuntimeError:
        """Cancel the runs that a broken solver spoilt, and give the error that says so.

        A NaN or a timeout is still the point's fault, since the solver did run.
        """
        free = [own for own in failures if not isinstance(own.error, TimeoutError | None)]
        self.store.change(partial(_cancelling, free))
        last = failures[-1].error or ValueError(self.store.read().run(failures[-1].run.id).message)
        message = (
            f"The solver of level {level} failed {len(failures)} time(s) in a row, so the campaign "
            "stopped. Mend it, and run again."
        )
        if free:
            message += f" Run {listed([own.run.id for own in free])} cost nothing."
        error = RuntimeError(f"{message} Its last error: {_message(last)}")
        error.__cause__ = last
        return error


def _outcome_of(future: Future[Outcome]) -> Outcome:
    """`attempt` catches all that a solver raises, so any error here is the executor's own."""
    if (error := future.exception()) is None:
        return future.result()
    if not isinstance(error, Exception):
        raise error
    return Outcome(None, error if isinstance(error, BrokenExecutor) else NotMadeError(repr(error)))


def _cancelling(failures: Sequence[Failure], ledger: Ledger) -> list[Event]:
    return [
        {"ended": {"id": run.id, **without_result("cancelled", _message(error))}}
        for run, error in failures
        if error is not None and ledger.runs[run.id].status in ("pending", "failed")
    ]


def _message(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
