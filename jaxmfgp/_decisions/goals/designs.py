"""What the goals of an optimum and of a front have in common: a run gains its `Improvement`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmfgp._decisions.acquisition import Forecast
from jaxmfgp._decisions.ascent import Ascent
from jaxmfgp._decisions.criterion import NEGLIGIBLE, Criterion
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.improvement import Improvement
from jaxmfgp._decisions.question import Goal, Question

# The best designs are often outliers, which a Gaussian model thinks all but impossible. So a search
# for them ends only if nothing would be left to gain with this many times its standard deviations.
_DOUBT = 2.5


@dataclass(frozen=True, eq=False)
class BestDesigns(Goal):
    seeks_designs = True

    def arguments(self, names: Sequence[str]) -> dict[str, Any]:
        words = ["minimize" if sign > 0 else "maximize" for sign in self.signs]
        return {
            "goal": {names[j]: word for j, word in zip(self.outputs, words, strict=True)},
            "output": None,
            "threshold": None,
            "constraints": {names[j]: ends for j, ends in self.limits.items()},
        }


def points_to_try(question: Question, count: int, rng: np.random.Generator) -> np.ndarray:
    """The candidates, or an even sample. That of a discrete region repeats itself."""
    if question.candidates is not None:
        return question.candidates
    return np.unique(question.region.sample(count, rng), axis=0)


def of_improvement(
    plain: Improvement,
    aimed: Improvement,
    pool: tuple[np.ndarray, list[Forecast]],
    failures: Failures | None,
) -> Criterion:
    """`plain` is on the best runs so far, and says when to stop. `aimed` chooses the runs."""

    def log_optimism(x: np.ndarray) -> np.ndarray:
        forecasts = plain.forecasts(x)
        wider = [own._replace(sd=_DOUBT * own.sd) for own in forecasts]
        return plain.log_gains(wider) - aimed.log_gains(forecasts)

    return Criterion(
        lambda x: aimed.log_gains(aimed.forecasts(x)),
        np.log(NEGLIGIBLE) + np.log(plain.scales).sum() + plain.log_unit,
        plain.hints,
        ascent=Ascent(aimed, failures).ends,
        known=(pool[0], aimed.log_gains(pool[1])),
        log_optimism=log_optimism,
        is_blind=plain.outputs.are_flat(),
    )
