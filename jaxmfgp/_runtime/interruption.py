"""Ctrl-C reaches only the main thread, which must pass it on to those that work for it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from jaxmfgp._runtime.devices import on_callers_device

T = TypeVar("T")
R = TypeVar("R")

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def check_not_stopped() -> None:
    if (stop := _stop.get()) is not None and stop.is_set():
        raise KeyboardInterrupt


@contextmanager
def on_threads(
    function: Callable[[T], R], items: Sequence[T], workers: int
) -> Iterator[Iterator[R]]:
    """The results, in order. Once the block is left, the threads stop at their next evaluation."""
    stop = threading.Event()

    @on_callers_device
    def work(item: T) -> R:
        _stop.set(stop)
        return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(work, items)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)  # a compilation cannot be stopped
