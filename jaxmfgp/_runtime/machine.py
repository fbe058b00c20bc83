"""What this machine has."""

import os


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
