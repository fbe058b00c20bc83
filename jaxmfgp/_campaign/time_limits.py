"""Call a function under a time limit, and stop it when that has passed.

Python cannot kill a thread, but it can make one raise an exception at its next line. A function
that waits for a program is woken by ending that program. One that sleeps raises when it wakes.
"""

import ctypes
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_PAUSE = 0.2  # seconds between two looks at a function that is being stopped
_LONGEST_CALL = 60.0  # seconds, for which compiled code may go on before it counts as unstoppable


class UnstoppableError(TimeoutError):
    """A function has timed out, and is still at work in compiled code."""


class _Stopped(BaseException):
    """Raised inside a function that has timed out. Its own `except Exception` lets it pass."""


def at_once(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """On this thread, which some solvers insist on, and where a debugger can follow them."""
    _fulfil(future := Future[Any](), function, *arguments)
    return future


def on_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    return _started(function, *arguments)[0]


def within(limit: float | None, function: Callable[[Any], Any], argument: Any) -> Any:
    """The function's result, or else a `TimeoutError` once it can do no more."""
    if limit is None:
        return function(argument)
    future, thread = _started(function, argument)
    try:
        if wait([future], limit).done:
            return future.result()
    finally:
        is_stopped = future.done() or _stop(thread, future)
    if not is_stopped:
        raise UnstoppableError(
            f"it took longer than {limit:g} s, and cannot be stopped inside compiled code, where "
            "it could disturb later runs; make the solver a program of its own"
        )
    raise TimeoutError(f"it took longer than {limit:g} s")


def _started(function: Callable[..., Any], *arguments: Any) -> tuple[Future[Any], threading.Thread]:
    """Unlike a pool's threads, this one does not hold up the program's exit if a solver hangs."""
    future = Future[Any]()
    future.set_running_or_notify_cancel()
    thread = threading.Thread(target=_fulfil, args=(future, function, *arguments), daemon=True)
    thread.start()
    return future, thread


def _fulfil(future: Future[Any], function: Callable[..., Any], *arguments: Any) -> None:
    with suppress(_Stopped):
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            if not future.done():
                future.set_exception(error)


def _stop(thread: threading.Thread, future: Future[Any]) -> bool:
    """Whether the thread has ended, or at least does nothing."""
    deadline = time.monotonic() + _LONGEST_CALL
    while thread.is_alive() and time.monotonic() < deadline:
        programs, before = _programs_of(thread), _processor_time(thread)
        identity, error = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Stopped)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, error)
        for program in programs:
            with suppress(psutil.Error):
                program.kill()
        if wait([future], _PAUSE).done or (not programs and _processor_time(thread) == before):
            return True
    return not thread.is_alive()


def _programs_of(thread: threading.Thread) -> list[psutil.Process]:
    """Those that it has started, with all their descendants.

    Only Linux may list a thread's children. Elsewhere they are found by the `Popen`s in its frames.
    """
    ids: Iterable[int] = ()
    with suppress(OSError):
        ids = map(int, Path(f"/proc/self/task/{thread.native_id}/children").read_text().split())
    ids, frame = {*ids}, sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        held = (own for own in [*frame.f_locals.values()] if isinstance(own, subprocess.Popen))
        ids |= {own.pid for own in held if own.returncode is None}
        frame = frame.f_back
    found = []
    for number in ids:
        with suppress(psutil.Error):
            if (program := psutil.Process(number)).status() != psutil.STATUS_ZOMBIE:
                found += [program, *program.children(recursive=True)]
    return found


def _processor_time(thread: threading.Thread) -> float:
    own = (each for each in psutil.Process().threads() if each.id == thread.native_id)
    return sum(each.user_time + each.system_time for each in own)
