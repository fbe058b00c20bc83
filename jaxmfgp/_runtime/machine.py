"""This machine: what it lets this process use, whether that is a fork, and safe writes to disk."""

import contextlib
import math
import os
import platform
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")

_is_forked = False


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _limits("", "cpu.max") + _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([count or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def memory() -> int:
    """In bytes."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        physical = 2**36
    limits = _limits("", "memory.max") + _limits("memory", "memory.limit_in_bytes")
    return min([physical, *(limit for (limit,) in limits)])


@cache
def _limits(controller: str, *files: str) -> list[list[int]]:
    """What a container or a batch job allows: the numbers in each control group above us.

    Version 2 of the control groups has one tree, whose controller has no name.
    """
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for group in (Path(path) for _, names, path in entries if controller in names.split(",")):
        for folder in (group, *group.parents):
            base = _CONTROL_GROUPS / controller / folder.relative_to("/")
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                limits.append([int(n) for name in files for n in (base / name).read_text().split()])
    return [numbers for numbers in limits if numbers and min(numbers) > 0]


def processor() -> str:
    """The model and its instruction sets or, where the system does not list them, the host."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    wanted = ("model", "flags", "Features", "CPU", "cpu family", "cpu\t", "isa")
    return "\n".join(line for line in first.splitlines() if line.startswith(wanted))


def check_memory(name: str, n: int, matrices: int, remedy: str) -> None:
    if (needed := 8 * matrices * n**2) > (available := memory()):
        raise ValueError(
            f"{name} needs matrices of {n} rows, about {needed / 1e9:,.1f} GB of memory, and this "
            f"process may use {available / 1e9:.1f} GB; {remedy}."
        )


def is_forked() -> bool:
    return _is_forked


def check_not_forked() -> None:
    """A fork copies JAX's locks but not its threads, so the child would wait for ever."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked after JAX had started, and would hang. Start workers with "
            "multiprocessing.get_context('spawn'), or with joblib; for many fits, use fit_batch."
        )


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def _after_fork() -> None:
    global _is_forked
    # JAX has no public way to ask whether it has started, short of starting it. In case the private
    # way stops working, a program of our own also counts as proof.
    witnesses = {"jax._src.xla_bridge": "_backends", "jaxmfgp._runtime.programs": "_in_memory"}
    _is_forked = any(getattr(sys.modules.get(m), name, None) for m, name in witnesses.items())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A temporary file beside `path`, which takes its place only once it is complete."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must stay one
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist; create it first.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else 0o666
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)  # the umask may have taken some away
            with contextlib.suppress(AttributeError, OSError):  # on Windows, or in another's group
                os.chown(temporary, -1, target.stat().st_gid)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
