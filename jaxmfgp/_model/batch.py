"""Run many fits of one shape together: vmapped in groups, and the groups on all cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._model.model import Model
from jaxmfgp._runtime import machine, scheduler, threads
from jaxmfgp._runtime.lanes import Layout
from jaxmfgp._runtime.progress import progress_bar
from jaxmfgp._runtime.threads import devices, on_threads

_TOGETHER = 8
# Larger matrices are no faster in a batch, and several at once would strain the memory.
_BATCH_ENTRIES = 2**24


class Plan(NamedTuple):
    """The fits of a model's parts, and how they make the model."""

    jobs: Sequence[scheduler.Job[Model]]
    rows: int  # of each
    assemble: Callable[[Sequence[Model]], Model]


def run(plans: Sequence[Plan], progress: bool | None, record: Callable[[int, Any], None]) -> None:
    """`record` gets each plan's position, and its model or the exception that ended it."""
    jobs = [job for plan in plans for job in plan.jobs]
    entries = max((plan.rows for plan in plans), default=1) ** 2  # about its largest matrix's
    # The layout must not depend on the cores or the batch's length, or rounding would too.
    together = _TOGETHER if entries * _TOGETHER <= _BATCH_ENTRIES else 1
    layout = Layout(together, tuple(devices()))
    workers = 1 if len(layout.devices) > 1 else min(machine.cores(), 1 + _BATCH_ENTRIES // entries)
    size = int(np.clip(math.ceil(len(jobs) / workers), 1, together))
    groups = [jobs[start : start + size] for start in range(0, len(jobs), size)]
    with (
        threads.one_blas_thread,
        progress_bar(progress, total=len(jobs), unit="fit") as bar,
        on_threads(lambda group: scheduler.run(group, layout), groups, workers) as finished,
    ):
        results: Iterator[Any] = (result for group in finished for result in group)
        for position, plan in enumerate(plans):
            parts = []
            for _ in plan.jobs:
                parts.append(next(results))
                bar.update()
            failure = next((part for part in parts if isinstance(part, Exception)), None)
            record(position, failure or plan.assemble(parts))


def fitted(plan: Plan, progress: bool | None) -> Model:
    results: dict[int, Any] = {}
    run([plan], progress, results.__setitem__)
    if isinstance(results[0], Exception):
        raise results[0]
    return results[0]
