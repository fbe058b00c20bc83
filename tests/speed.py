"""What keeps the suite quick: code that is not optimised, and cores that workers do not share.

A run whose `XLA_FLAGS` name an optimisation level above 0 does without both, and so tests the code
and the threads that users get.
"""

import os
import subprocess
import sys
from contextlib import contextmanager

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
    if f"{_LEVEL}=0" in os.environ["XLA_FLAGS"] and worker and _ALL_CORES:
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
