"""What keeps the suite quick: code that is not optimised, and cores that workers do not share.

A run whose `XLA_FLAGS` name an optimisation level above 0 does without both, and so tests the code
and the threads that users get.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from contextvars import ContextVar

from jaxmfgp._runtime import programs

_LEVEL = "--xla_backend_optimization_level"
_NOT_OPTIMISED = [
    f"{_LEVEL}=0",
    "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
    "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling",
]
_OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"  # as the library's own programs have
_ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def set_up():
    """Call this before JAX computes anything, since XLA reads its flags and cores only once."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker is None:  # workers inherit the flags
        _add_xla_flags()
    if f"{_LEVEL}=0" in os.environ["XLA_FLAGS"]:
        _optimise_long_running_programs()
        if worker and _ALL_CORES:
            _keep_to_own_cores(int(worker.removeprefix("gw")))


@contextmanager
def on_all_cores():
    """For starting a child process that needs real threads, as a deadlock does."""
    if not _ALL_CORES:
        yield
        return
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _ALL_CORES)
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)


def _add_xla_flags():
    given = os.environ.get("XLA_FLAGS", "")
    wanted = [_OLDER_EMITTERS, *([] if _LEVEL in given else _NOT_OPTIMISED)]
    wanted = [flag for flag in wanted if flag.split("=")[0] not in given]
    known = wanted if _xla_starts_with(*wanted) else filter(_xla_starts_with, wanted)
    os.environ["XLA_FLAGS"] = " ".join([*known, given]).strip()


def _xla_starts_with(*flags):
    """XLA aborts on a flag that it has dropped, so a child process tries them."""
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    return not subprocess.run(trial, env=environment, capture_output=True).returncode


def _keep_to_own_cores(worker):
    """Each worker would otherwise start threads for all cores, which then wait for each other."""
    count = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(_ALL_CORES))
    os.sched_setaffinity(0, _ALL_CORES[worker % count :: count])


def _optimise_long_running_programs():
    compiled, known_options = programs._compiled, programs._known_options
    is_long_running = ContextVar("is_long_running", default=False)

    def compiled_as_suits(signature, name):
        is_long_running.set(_runs_long(signature))
        return compiled(signature, name)

    def options(small):
        return known_options(small) | ({_LEVEL.lstrip("-"): 1} if is_long_running.get() else {})

    options.__wrapped__ = known_options.__wrapped__  # for tests that need the library's own
    programs._compiled, programs._known_options = compiled_as_suits, options


def _runs_long(signature):
    """Whether the suite runs a program for so long that optimising it saves time."""
    function = getattr(signature.function, "function", signature.function)  # inside its lanes
    name = getattr(function, "__name__", type(function).__name__)
    if name == "Profiled":
        return any(size >= 80 for shape, _ in signature.leaves for size in shape)
    return name in {"Evidence", "ByNeighbours", "_by_row", "in_users_units", "mean", "log_gain"}
