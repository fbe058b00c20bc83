"""What each preset puts in the place of the default's declarations and searches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import estimators as recursive
from jaxmfgp._estimation import paper
from jaxmfgp._estimation.search import Optimum, Task
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.scheduler import Job

Rng = np.random.Generator


def _no_starts(task: Task, count: int, rng: Rng) -> np.ndarray:
    return task.box.starts(0, rng)


class Preset(NamedTuple):
    space: Callable[[Subproblem], Space] = Subproblem.space
    profiled: Callable[[Subproblem, Space], Space] = Subproblem.profiled
    fit_upper: Callable[[Subproblem, Space, Settings, Rng, Values | None], Job[Optimum]] = (
        recursive.fit_upper
    )
    coupled_starts: Callable[[Task, int, Rng], np.ndarray] = _no_starts  # beyond the usual ones


PRESETS = {
    None: Preset(),
    "auto": Preset(),  # its levels are structured, and `structure/` fits those
    "paper": Preset(paper.space, paper.profiled, paper.fit_upper, paper.coupled_starts),
}
