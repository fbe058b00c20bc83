"""Find or compile the library's programs: in memory, then in the store, and last by XLA."""

import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmfgp._runtime import store, threads
from jaxmfgp._runtime.machine import check_not_forked, cores

# Each holds about 2 MB and 100 memory mappings, of which Linux allows a process 65,530.
MOST_IN_MEMORY = 128
# These more than halve the compilation time, and the programs run as fast. XLA's preset
# FAST_COMPILE is left out: in jaxlib 0.10 it made the preset's posterior NaN with 22 inputs.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_FOR_SMALL_MATRICES: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Signature(NamedTuple):
    """All that tells one of this process's programs from another."""

    function: Callable[..., Any]
    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], str], ...]
    small: bool


class Program(NamedTuple):
    executable: jax.stages.Compiled  # from the arguments' leaves to the result's
    result: Any  # with a `ShapeDtypeStruct` for each array

    @property
    def shardings(self) -> list[Any]:
        """Where each argument's leaf must be."""
        return list(self.executable.input_shardings[0])

    def __call__(self, *leaves: Any) -> Any:
        with running_compiled():
            return jax.tree.unflatten(jax.tree.structure(self.result), self.executable(*leaves))


_lock = threading.Lock()
_in_memory: OrderedDict[Hashable, Future[Program]] = OrderedDict()


def run(function: Callable[..., Any], *arguments: Any, rows: int | None = None) -> Any:
    """Call a pure function of arrays and static records, compiled and in float64.

    One that factorises a matrix gives its `rows`, and gets the BLAS threads that suit them.
    """
    program, leaves = prepare(function, *arguments), _leaves(arguments)
    if rows is None:
        return program(*leaves)
    with threads.sized_for(rows):
        return jax.block_until_ready(program(*leaves))


def bound(function: Callable[..., Any], fixed: Any, example: np.ndarray) -> Callable[..., Any]:
    """`run` with its first argument in place, for many quick calls on arrays like the example."""
    program = prepare(function, fixed, example)
    with running_compiled():
        leaves = jax.device_put(_leaves([fixed]), program.shardings[:-1])
    return partial(program.__call__, *leaves)


def prepare(function: Callable[..., Any], *arguments: Any, small: bool = False) -> Program:
    """The program for arguments of these shapes. Threads that want the same one share it."""
    check_not_forked()
    threads.check_not_stopped()
    leaves = tuple((leaf.shape, leaf.dtype.str) for leaf in _leaves(arguments))
    signature = Signature(function, jax.tree.structure(arguments), leaves, small)
    key, mine = (signature, _device()), Future[Program]()
    with _lock:
        future = _in_memory.setdefault(key, mine)
        _in_memory.move_to_end(key)
        if len(_in_memory) > MOST_IN_MEMORY:
            _in_memory.popitem(last=False)
    if future is mine:
        try:
            mine.set_result(_loaded_or_compiled(signature))
        except BaseException as error:
            with _lock:
                _in_memory.pop(key, None)
            mine.set_exception(error)
    return future.result()


@contextmanager
def running_compiled() -> Iterator[None]:
    """In float64, and with jit on even where the user has disabled it, as these programs need."""
    with threads.float64(), jax.disable_jit(disable=False):
        yield


def _leaves(arguments: Sequence[Any]) -> list[Any]:
    leaves = jax.tree.leaves(arguments)
    return [leaf if hasattr(leaf, "shape") else np.asarray(leaf) for leaf in leaves]


def _device() -> Any:
    return threads.devices()[0]


def _loaded_or_compiled(signature: Signature) -> Program:
    with running_compiled():
        name = store.name_of(signature, _device())
        if name and (stored := store.load(name, _device())):
            return Program(*stored)
        _begin_looking_ahead()
        program = _compiled(signature, name)
        if name:
            store.save(name, _device(), *program)
        return program


def _compiled(signature: Signature, name: str | None) -> Program:
    structures = []

    # JAX's own caches hold this closure weakly, so they keep nothing alive once it is dropped.
    def program(*leaves: Any) -> list[Any]:
        result = signature.function(*jax.tree.unflatten(signature.structure, leaves))
        structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    # JAX's persistent cache keys on this, and must not answer for what is yet to be stored.
    program.__name__ = f"jaxmfgp_{name or 'program'}"[:24]
    shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in signature.leaves]
    with jax.numpy_dtype_promotion("standard"):  # a user's "strict" is meant for their own code
        lowered = jax.jit(program).lower(*shapes)
    executable = lowered.compile(_known_options(signature.small))
    results = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in lowered.out_info]
    return Program(executable, jax.tree.unflatten(structures[0], results))


@cache
def _known_options(small: bool) -> dict[str, Any]:
    """The user's `XLA_FLAGS` win. A later XLA may drop an option, and would then refuse it."""
    ours = _QUICK_TO_COMPILE | (_FOR_SMALL_MATRICES if small else {})
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: value for name, value in ours.items() if name not in flags}
    if _xla_accepts(wanted):
        return wanted
    known = {name: value for name, value in wanted.items() if _xla_accepts({name: value})}
    message = "JAX %s lacks the options %s, so compiling may take longer."
    logging.getLogger("jaxmfgp").info(message, jax.__version__, sorted(wanted.keys() - known))
    return known


def _xla_accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _LookAhead(threading.Thread):
    """Compiles on another core the programs that a computation will soon need."""

    def __init__(self, plan: Iterator[object]) -> None:
        super().__init__(target=threads.on_callers_device(self._prepare), name="jaxmfgp-lookahead")
        self.plan, self.is_wanted = plan, True

    def _prepare(self) -> None:
        # Whatever fails here fails again, and is raised, where the program is really needed.
        with suppress(Exception, KeyboardInterrupt):
            for _ in self.plan:
                if not self.is_wanted:
                    break


_looking_ahead: ContextVar[Sequence[_LookAhead]] = ContextVar("lookahead", default=())


@contextmanager
def expecting(*plans: Iterator[object]) -> Iterator[None]:
    """Each step of a plan prepares a program. They run only if the block has to compile one."""
    helpers = [_LookAhead(plan) for plan in plans]
    token = _looking_ahead.set([*helpers, *_looking_ahead.get()])
    try:
        yield
    finally:
        _looking_ahead.reset(token)
        for helper in helpers:
            helper.is_wanted = False


def _begin_looking_ahead() -> None:
    for helper in _looking_ahead.get():
        if helper.ident is None and cores() > 1:
            helper.start()
