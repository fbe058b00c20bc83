"""Threads: the precision and the device that each computes with, BLAS's, and the library's own.

JAX's precision and its default device are settings of each thread. So the library can compute in
float64 and leave the user's setting alone, but it must hand the device on to its own threads.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, ParamSpec, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jaxmfgp._runtime.machine import check_not_forked, cores

P = ParamSpec("P")

T = TypeVar("T")

# Below this many rows BLAS threads only fight XLA's.
THREADED_ROWS = 500
R = TypeVar("R")

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)

_bar: ContextVar[tqdm | None] = ContextVar("progress bar", default=None)


def float64() -> Any:
    """A context in which this thread computes in float64, whatever the user's setting."""
    check_not_forked()
    return jax.enable_x64(True)


def devices() -> list[Any]:
    """The device that the user has made JAX's default, or else all of the default kind."""
    chosen = _default_device()
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def on_callers_device(function: Callable[P, R]) -> Callable[P, R]:
    """The function, for another thread to run with this thread's default device."""
    device = _default_device()

    def run(*arguments: P.args, **options: P.kwargs) -> R:
        with jax.default_device(device):
            return function(*arguments, **options)

    return run


def _default_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


class _BlasLimit:
    """The limit is process-wide, so threads count their holds and the last one restores it."""

    def __init__(self) -> None:
        self._lock, self._holds = threading.Lock(), 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holds:
                self._before = [library.num_threads for library in _blas_libraries()]
                _set_blas_threads([1] * len(self._before))
            self._holds += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holds -= 1
            if not self._holds:
                _set_blas_threads(self._before)


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # From threadpoolctl 3.8 on, no other thread could otherwise change the count again.
        getattr(library, "clear_controlling_thread", lambda: None)()


one_blas_thread = _BlasLimit()


@contextmanager
def sized_for(rows: int) -> Iterator[None]:
    """Float64, with the BLAS threads that suit matrices of this many rows."""
    with float64():
        if rows >= THREADED_ROWS:
            yield
        else:
            with one_blas_thread:
                yield


def spread(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Like `map`, on all cores, for programs that loop over many small matrices on one."""
    context, work = copy_context(), on_callers_device(function)
    with one_blas_thread:
        yield from helpers().map(lambda item: context.copy().run(work, item), items)


@cache
def helpers() -> ThreadPoolExecutor:
    """Threads for independent calls of a program too small for XLA to spread over the cores."""
    return ThreadPoolExecutor(min(cores(), 8), thread_name_prefix="jaxmfgp")


def check_not_stopped() -> None:
    """Ctrl-C reaches only the main thread, which passes it on to its workers through this."""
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


def progress_bar(show: bool | None, **options: Any) -> tqdm:
    """A bar on standard error; by default only on a terminal, and only once the work is long."""
    disable = None if show is None else not show
    return tqdm(disable=disable, delay=0 if show else 2, leave=False, **options)


@contextmanager
def counting_evaluations(show: bool | None) -> Iterator[None]:
    with progress_bar(show, unit=" evaluations") as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick(stage: str, count: int = 1) -> None:
    if (bar := _bar.get()) is not None:
        bar.set_description_str(stage, refresh=False)
        bar.update(count)
