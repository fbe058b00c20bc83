"""How the library runs its own programs: precision, BLAS threads, compilation and progress."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

# Below this many rows BLAS threads only fight XLA's.
THREADED_ROWS = 500
# The older emitters halve the compilation time.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Handing a small product to another thread or library costs more than computing it.
_FOR_SMALL_MATRICES = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_bar: ContextVar[tqdm | None] = ContextVar("progress bar", default=None)


def float64() -> Any:
    """A context in which this thread computes in float64, whatever the user's setting."""
    return jax.enable_x64(True)


class _BlasLimit:
    """The limit is process-wide, so threads count their holds and the last one restores it."""

    def __init__(self) -> None:
        self._lock, self._holds = threading.Lock(), 0
        self._controller = cache(ThreadpoolController)

    def __enter__(self) -> None:
        with self._lock:
            if not self._holds:
                self._limit = self._controller().limit(limits=1, user_api="blas")
            self._holds += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holds -= 1
            if not self._holds:
                self._limit.restore_original_limits()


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


@cache
def compiled(function: Callable[..., Any], *, small: bool = False) -> Callable[..., Any]:
    """`jax.jit` for the library's outermost calls, with the best options that XLA knows."""
    wanted = _QUICK_TO_COMPILE | (_FOR_SMALL_MATRICES if small else {})
    return jax.jit(function, compiler_options={k: v for k, v in wanted.items() if _knows(k, v)})


@cache
def _knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def helpers() -> ThreadPoolExecutor:
    """Threads for independent calls of a program too small for XLA to spread over the cores."""
    return ThreadPoolExecutor(min(cores(), 8), thread_name_prefix="jaxmfgp")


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
