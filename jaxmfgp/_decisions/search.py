"""Search for the runs that gain most for their cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmfgp._covariance.noise import is_negligible
from jaxmfgp._decisions.criteria import Criterion, criterion_for, informed
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import CHUNK
from jaxmfgp._decisions.question import Question
from jaxmfgp._decisions.runs import Runs
from jaxmfgp._estimation.race import race
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.types import Array
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.updating import as_if_run
from jaxmfgp._runtime import scheduler
from jaxmfgp._runtime.lanes import Target

_STARTS = 4  # of the ascent, for each level
_LANES = 8
# A noise-free run counts as made within this share of each input's range: in a box, and among
# candidates.
_NEAR, _SAME = 1e-3, 1e-7
# Rounds of trying neighbours go on, between these counts, while they add so much to a log gain.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 4, 16, 0.01

Noise: TypeAlias = Literal["none", "possible", "shown"]


class Pick(NamedTuple):
    x: np.ndarray
    level: int
    gains: np.ndarray  # the best per unit cost, at each level
    is_spent: bool  # whether nothing is left to gain: no level offers enough to be worth a run


def next_runs(
    parts: Parts, question: Question, runs: Runs, count: int, rng: np.random.Generator
) -> list[Pick]:
    """So many picks, or fewer if all other runs are ruled out.

    Each assumes that the pending runs and the earlier picks come out as predicted.
    """
    states, shares = informed(parts, question)
    failures = Failures.among(runs, question.region, question.variables.n_levels)
    criterion_of = criterion_for(question, states, shares, failures, rng)
    objectives = [state.fitted for state, share in zip(states, shares, strict=True) if share]
    noises = [*map(_noise_of, zip(*objectives, strict=True))]
    made, assumed, picks = runs.having("done"), runs.having("pending"), list[Pick]()
    while len(picks) < count:
        for point, level in zip(assumed.x, assumed.levels, strict=True):
            states = [as_if_run(state, point, level) for state in states]
        made = Runs.joined(made, assumed)
        search = RunSearch(criterion_of(states), question, failures)
        if (pick := search.best(made, noises, rng)) is None:
            break
        assumed, picks = Runs.of(pick.x[None], pick.level, "pending"), [*picks, pick]
    return picks


def _noise_of(levels: Sequence[FittedLevel]) -> Noise:
    """Of one level of each objective. Only the user or repeated runs can show that there is noise.

    An estimate cannot tell noise from detail that is too fine for the rows, and a solver would
    repeat that detail exactly.
    """
    found = set[Noise]()
    for level in levels:
        observed, variances = level.data.observed, level.params
        is_repeat = observed.repeats != np.arange(len(observed))
        least = 1e-6 * min(float(variances["variance"]), observed.z.var() or np.inf)
        if observed.noise is not None:
            found.add("shown" if observed.noise.min() > 0 else "none")
        elif is_negligible(level.data, level.draws) or variances["noise_variance"] <= least:
            found.add("none")
        elif is_repeat.any():
            found.add("shown" if (observed.z != observed.z[observed.repeats]).any() else "none")
        else:
            found.add("possible")
    return "shown" if "shown" in found else "possible" if "possible" in found else "none"


class Tried(NamedTuple):
    """Points, with the log gain per cost (n, levels) of a run at each: -inf if it is ruled out."""

    points: np.ndarray
    log_gains_per_cost: np.ndarray

    def best(self, level: int, count: int) -> np.ndarray:
        return self.points[np.argsort(-self.log_gains_per_cost[:, level], kind="stable")[:count]]

    def joined(self, other: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(other, self, strict=True)))


@dataclass(frozen=True, eq=False)
class RunSearch:
    """Try an even sample, and then neighbours of the best points so far.

    A drop in variance has broad peaks, so in between an ascent follows its gradient.
    """

    criterion: Criterion
    question: Question
    failures: Failures | None

    def best(self, made: Runs, noises: Sequence[Noise], rng: np.random.Generator) -> Pick | None:
        """None if all runs are ruled out.

        A level whose noise is in doubt repeats a run only if no new run is on offer.
        """
        inputs, tried = self.question.region.inputs, self._run(rng)
        share = _NEAR if self.question.candidates is None else _SAME
        rooms = [made.room(k, tried.points, share, inputs) for k in range(len(noises))]
        room, noise = np.column_stack(rooms), np.array(noises)
        pick = self._pick(tried, room, may_repeat=noise == "shown")
        return pick or self._pick(tried, room, may_repeat=noise != "none")

    def _pick(self, tried: Tried, room: np.ndarray, may_repeat: np.ndarray) -> Pick | None:
        """`room` is at most 1 where a run has been made."""
        log_gains_per_cost = np.where(may_repeat | (room > 1), tried.log_gains_per_cost, -np.inf)
        if not (is_open := log_gains_per_cost > -np.inf).any():
            return None
        best = log_gains_per_cost.max(0)
        level, is_spent = int(best.argmax()), self._is_spent(tried.points, log_gains_per_cost)
        # With nothing to gain, a run is best spent where it could surprise the model.
        scores = (
            np.where(is_open, room, -1.0)
            if is_spent and not may_repeat[level]
            else log_gains_per_cost
        )
        return Pick(tried.points[scores[:, level].argmax()], level, np.exp(best), is_spent)

    def _is_spent(self, x: np.ndarray, log_gains_per_cost: np.ndarray) -> bool:
        """Whether no run that is still open has anything to gain, whatever it costs."""
        criterion, costs = self.criterion, self.question.costs
        log_costs = np.column_stack([costs.log_at(x, level) for level in costs.levels.tolist()])
        gains = log_gains_per_cost[:, costs.levels] + np.nan_to_num(log_costs)
        if gains.max() < criterion.negligible and criterion.optimistic_log_gains is not None:
            rows = np.argsort(-gains.max(1))[:CHUNK]
            rises = criterion.optimistic_log_gains(x[rows]) - criterion.log_gains(x[rows])
            gains = gains[rows] + rises[:, costs.levels]
        return bool(gains.max() < criterion.negligible)

    def _run(self, rng: np.random.Generator) -> Tried:
        question, hints = self.question, self.criterion.hints
        region, levels, candidates = question.region, question.costs.levels, question.candidates
        if self.criterion.known is not None:
            tried = self._tried(*self.criterion.known)
        else:
            count = CHUNK if hints is None else 4 * CHUNK
            tried = self._tried(region.sample(count, rng) if candidates is None else candidates)
        if candidates is not None:
            return tried
        if hints is not None:
            tried = tried.joined(self._tried(region.around(rng.choice(hints, CHUNK), CHUNK, rng)))
        if (drop := self.criterion.differentiable) is not None:
            starts = np.vstack([tried.best(level, _STARTS) for level in levels])
            tried = tried.joined(self._tried(region.nearest(self._ascended(drop, starts))))
            sees_all = self.failures is None and not question.costs.functions
            if sees_all and region.is_plain_box and not question.fidelity.is_fidelity.any():
                return tried
        for count in range(1, _MOST_ROUNDS + 1):
            before, starts = (
                tried.log_gains_per_cost.max(0),
                np.vstack([tried.best(k, 1) for k in levels]),
            )
            near = region.around(np.resize(starts, (CHUNK, starts.shape[1])), CHUNK, rng)
            tried = tried.joined(self._tried(near))
            if (
                count >= _FEWEST_ROUNDS
                and (tried.log_gains_per_cost.max(0) <= before + _PROGRESS).all()
            ):
                break
        return tried

    def _tried(self, x: np.ndarray, log_gains: np.ndarray | None = None) -> Tried:
        """The allowed ones of these points. Any that come with their gains are all allowed."""
        if log_gains is None:
            x = x[self.question.region.allows(x)]
        log_gains_per_cost = np.full((len(x), self.question.variables.n_levels), -np.inf)
        if not len(x):
            return Tried(x, log_gains_per_cost)
        log_gains = self.criterion.log_gains(x) if log_gains is None else log_gains
        for level in self.question.costs.levels.tolist():
            log_gains_per_cost[:, level] = log_gains[:, level] - self.question.costs.log_at(
                x, level
            )
            log_gains_per_cost[:, level] += (
                0.0 if self.failures is None else self.failures.log_weight(x, level)
            )
        if np.isnan(log_gains_per_cost).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        return Tried(x, log_gains_per_cost)

    def _ascended(self, term: Any, starts: np.ndarray) -> np.ndarray:
        """From `_STARTS` starts for each level in turn, with the level as a last coordinate.

        A start keeps its level and its fidelity, since the ascent does not know what they cost.
        """
        lower, upper = self.question.region.lower, self.question.region.upper
        flat = np.c_[starts, np.repeat(self.question.costs.levels, _STARTS)]
        is_kept = np.append(self.question.fidelity.is_fidelity, True)
        least, most = (np.where(is_kept, flat, np.append(end, 0)) for end in (lower, upper))
        rows = max(level.conditioned.workload.rows for level in term.levels)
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
        return ends.points[:, :-1]


def _cost_and_gradient(point: Array, term: Any) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -term.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
