"""How the library runs its own programs: precision, BLAS threads, compilation and progress."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

# Below this many rows BLAS threads only fight XLA's.
_THREADED_ROWS = 500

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
        if rows >= _THREADED_ROWS:
            yield
        else:
            with one_blas_thread:
                yield


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for the library's outermost calls, with the options that compile fastest."""
    return jax.jit(function, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    # The older emitters halve the compilation time, but newer versions of XLA lack them.
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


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
