"""What this machine has."""

import os
import platform
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    """The model and its instruction sets or, where the system does not list them, the host."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    wanted = ("model", "flags", "Features", "CPU", "cpu family", "cpu\t", "isa")
    return "\n".join(line for line in first.splitlines() if line.startswith(wanted))


def check_memory(name: str, n: int, matrices: int, remedy: str) -> None:
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        available = 2**36
    if (needed := 8 * matrices * n**2) > available:
        raise ValueError(
            f"{name} needs matrices of {n} rows, about {needed / 1e9:,.0f} GB of memory, and this "
            f"machine has {available / 1e9:.0f} GB; {remedy}."
        )
