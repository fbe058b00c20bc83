"""How many threads BLAS gets, and the library's own."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

from jaxmfgp._runtime.devices import on_callers_device
from jaxmfgp._runtime.machine import cores
from jaxmfgp._runtime.precision import float64

T = TypeVar("T")

# Below this many rows BLAS threads only fight XLA's.
THREADED_ROWS = 500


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
