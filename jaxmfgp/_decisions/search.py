"""Search for the runs that gain most for their cost."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmfgp._decisions.costs import Costs
from jaxmfgp._decisions.criteria import Criterion
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.scope import Scope
from jaxmfgp._estimation.race import race
from jaxmfgp._math.types import Array
from jaxmfgp._runtime import scheduler
from jaxmfgp._runtime.lanes import Target
from jaxmfgp._runtime.padding import in_chunks

_CHUNK = 128  # points in each call of a criterion
_HINTED = 32  # of the first points lie near the criterion's hints
_STARTS = 4  # of the ascent, for each level
_LANES = 8
# Rounds of trying neighbours go on, between these counts, while they add so much to the merit.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 4, 16, 0.01


class Tried(NamedTuple):
    """Runs at one level. A merit is the log of the gain per unit cost, or -inf if ruled out."""

    points: np.ndarray
    merits: np.ndarray

    def best(self, count: int) -> np.ndarray:
        return self.points[np.argsort(-self.merits, kind="stable")[:count]]

    def joined(self, other: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(other, self, strict=True)))


@dataclass(frozen=True, eq=False)
class RunSearch:
    """Try an even sample, ascend from its best points, and then try neighbours of the best so far.

    The ascent follows the gain's gradient in a box. The neighbours serve all that it cannot see:
    whole numbers, categories, limits, failed runs, and costs that vary.
    """

    criterion: Criterion
    scope: Scope
    costs: Costs
    failures: Failures | None

    def run(self, rng: np.random.Generator) -> list[Tried]:
        """For each level that may be run, the points that were tried."""
        region, hints, levels = self.scope.region, self.criterion.hints, self.costs.levels
        if self.scope.candidates is not None:
            return [self._tried(self.scope.candidates, level) for level in levels]
        pool = region.sample(_CHUNK if hints is None else 4 * _CHUNK, rng)
        if hints is not None:
            spread = np.linspace(0, len(hints) - 1, _HINTED).astype(int)
            pool[-_HINTED:] = region.around(hints[spread], _HINTED, rng)
        tried = [self._tried(pool, level) for level in levels]
        if (term := self.criterion.differentiable) is not None:
            optima = self._ascended(term, np.array([own.best(_STARTS) for own in tried]))
            ends = map(self._tried, map(region.nearest, optima), levels)
            tried = [*map(Tried.joined, tried, ends)]
            sees_all = self.failures is None and not self.costs.functions
            if sees_all and region.is_plain_box and not self.scope.fidelity.is_fidelity.any():
                return tried
        return [self._refined(own, level, rng) for own, level in zip(tried, levels, strict=True)]

    def _tried(self, x: np.ndarray, level: int) -> Tried:
        merits, is_allowed = np.full(len(x), -np.inf), self.scope.region.allows(x)
        if len(allowed := x[is_allowed]):
            log_gain, levels = self.criterion.log_gain, np.full(_CHUNK, level)
            (gains,) = in_chunks(lambda rows: [log_gain(rows, levels)], allowed, _CHUNK)
            merits[is_allowed] = gains - self.costs.log_at(allowed, level)
        if np.isnan(merits).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        return Tried(x, merits if self.failures is None else merits + self.failures.log_success(x))

    def _refined(self, tried: Tried, level: int, rng: np.random.Generator) -> Tried:
        for count in range(1, _MOST_ROUNDS + 1):
            before = tried.merits.max()
            near = self.scope.region.around(tried.best(1), _CHUNK, rng)
            tried = tried.joined(self._tried(near, level))
            if count >= _FEWEST_ROUNDS and tried.merits.max() <= before + _PROGRESS:
                break
        return tried

    def _ascended(self, term: Any, starts: np.ndarray) -> np.ndarray:
        """From the starts (levels, _STARTS, d), with the level as a last coordinate.

        A start keeps its level and its fidelity, since the ascent does not know what they cost.
        """
        lower, upper = self.scope.region.lower, self.scope.region.upper
        flat = np.c_[starts.reshape(-1, len(lower)), np.repeat(self.costs.levels, _STARTS)]
        is_kept = np.append(self.scope.fidelity.is_fidelity, True)
        least, most = (np.where(is_kept, flat, np.append(end, 0)) for end in (lower, upper))
        rows = max(level.n_conditioned for level in term.levels)
        target = Target(
            _cost_and_gradient,
            term,
            size=flat.shape[1],
            rows=rows,
            lanes=_LANES,
            stage="suggesting",
        )
        step = np.append(np.where(upper > lower, upper - lower, 1.0) / 8, 1.0)
        (ends,) = scheduler.run_all([race(target, flat, (least, most), step, tolerance=5e-3)])
        return ends.points[:, :-1].reshape(starts.shape)


def _cost_and_gradient(point: Array, term: Any) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -term.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
