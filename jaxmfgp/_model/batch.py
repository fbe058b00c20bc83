"""Run the fits that make a model. Many of one shape are vmapped in groups, on all cores."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data.concerns import CheckContext
from jaxmfgp._data.options import Settings
from jaxmfgp._errors import FitWarning
from jaxmfgp._fitting import loop, warm_up
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._model.checking.diagnostics import by_refitting, warnings_about
from jaxmfgp._model.state import State
from jaxmfgp._runtime import machine, scheduler, threads
from jaxmfgp._runtime.lanes import Layout
from jaxmfgp._runtime.programs import expecting
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._runtime.threads import counting_evaluations, devices, on_threads, progress_bar
from jaxmfgp._selection.selection import for_a_step, select

_TOGETHER = 8
# Larger matrices are no faster in a batch, and several at once would strain the memory.
_BATCH_ENTRIES = 2**24


class Fit(NamedTuple):
    """The fit of one output.

    Attributes:
        previous: its levels from before rows were added.
        is_step: whether it only serves to choose a campaign's next run. It then looks for nothing
            to warn of, and mostly keeps what the preset chose for `previous`.
        is_searched: whether a search has placed its rows, as `CheckContext` explains.
    """

    descriptions: Sequence[Description]
    output_name: str | None
    settings: Settings
    previous: Sequence[FittedLevel] = ()
    is_step: bool = False
    is_searched: bool = False

    def job(self) -> Job[State]:
        choose = for_a_step(self.previous, self.descriptions) if self.is_step else select
        top, joint = yield from loop.fit(self.descriptions, self.settings, choose, self.previous)
        value = joint.log_likelihood if joint else sum(lv.log_likelihood for lv in top.lineage)
        state = State(top.trimmed(), self.output_name, self.settings, joint, (), value)
        if self.is_step:
            return state
        is_first_design = not (self.previous or self.is_searched)
        context = CheckContext(self.settings, is_first_design)
        refitted = yield from by_refitting(top, context)
        return replace(state, warnings=tuple(warnings_about(state, context, refitted)))


class ModelFits(NamedTuple):
    """The fits of a model's parts, and what makes the `Parts` of their results."""

    fits: Sequence[Fit]
    assemble: Callable[[tuple[State, ...]], Any]


def run(
    models: Sequence[ModelFits], progress: bool | None, record: Callable[[int, Any], None]
) -> None:
    """`record` gets each model's position, and its result or the exception that ended it."""
    fits = [fit for model in models for fit in model.fits]
    jobs = [fit.job() for fit in fits]
    rows = (sum(len(d.data.observed) for d in fit.descriptions) for fit in fits)
    entries = max(rows, default=1) ** 2  # about the largest matrix's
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
        for position, model in enumerate(models):
            parts = []
            for _ in model.fits:
                parts.append(next(results))
                bar.update()
            failure = next((part for part in parts if isinstance(part, Exception)), None)
            record(position, failure or model.assemble(tuple(parts)))


def fitted(model: ModelFits, progress: bool | None) -> Any:
    if len(model.fits) == 1:  # the other cores are free to compile ahead
        ahead = (of(model.fits[0].descriptions) for of in (warm_up.of_searches, warm_up.of_chain))
        with expecting(*ahead), counting_evaluations(progress):
            return model.assemble(tuple(scheduler.run_all([model.fits[0].job()])))
    results: dict[int, Any] = {}
    run([model], progress, results.__setitem__)
    if isinstance(results[0], Exception):
        raise results[0]
    return results[0]


def warn_about(messages: Iterable[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)
