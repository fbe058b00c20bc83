"""Search for the runs that gain most for their cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmfgp._decisions.criterion import Criterion, Tried
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import CHUNK
from jaxmfgp._decisions.noise import Noise, noise_of
from jaxmfgp._decisions.question import Question
from jaxmfgp._decisions.runs import Runs
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.updating import as_if_run

# A noise-free run counts as made within this share of each input's range: in a box, and among
# candidates.
_NEAR, _SAME = 1e-4, 1e-7
# Rounds of trying neighbours go on, between these counts, while they add so much to a log gain.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 4, 16, 0.01
_NEIGHBOURS = 32  # of the hints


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
    states = question.models(parts)
    failures = Failures.among(runs, question.region, question.variables.n_levels)
    criterion_of = question.goal.criterion(question, parts, failures, rng)
    noises = [*map(noise_of, zip(*(state.fitted for state in states), strict=True))]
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


@dataclass(frozen=True, eq=False)
class RunSearch:
    """Try an even sample, follow the gradient from its best points, and then try neighbours.

    Those allow for what the gradient misses, such as categories, costs and a user's limits.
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
        if self.criterion.is_blind and self.question.candidates is None:
            # A run on a face explores half as much as one inside, so its mirror image counts too.
            to_mirror_image = 2 * self.question.region.depth(tried.points)[:, None]
            room = np.minimum(room, 1 + to_mirror_image / share)
        pick = self._pick(tried, room, may_repeat=noise == "shown")
        return pick or self._pick(tried, room, may_repeat=noise != "none")

    def _pick(self, tried: Tried, room: np.ndarray, may_repeat: np.ndarray) -> Pick | None:
        """`room` is at most 1 where a run has been made."""
        log_gains_per_cost = np.where(may_repeat | (room > 1), tried.log_gains_per_cost, -np.inf)
        if not (is_open := log_gains_per_cost > -np.inf).any():
            return None
        best = log_gains_per_cost.max(0)
        level, is_blind, scores = int(best.argmax()), self.criterion.is_blind, log_gains_per_cost
        is_spent = not is_blind and self._is_spent(tried.points, log_gains_per_cost)
        if is_blind or (is_spent and not may_repeat[level]):
            scores = np.where(is_open, room, -1.0)  # where a run could surprise the model most
        return Pick(tried.points[scores[:, level].argmax()], level, np.exp(best), is_spent)

    def _is_spent(self, x: np.ndarray, log_gains_per_cost: np.ndarray) -> bool:
        """Whether no run that is still open has anything to gain, whatever it costs."""
        criterion, costs = self.criterion, self.question.costs
        log_costs = np.column_stack([costs.log_at(x, level) for level in costs.levels.tolist()])
        gains = log_gains_per_cost[:, costs.levels] + np.nan_to_num(log_costs)
        if gains.max() < criterion.negligible and criterion.log_optimism is not None:
            rows = np.argsort(-gains.max(1))[:CHUNK]
            gains = gains[rows] + criterion.log_optimism(x[rows])[:, costs.levels]
        return bool(gains.max() < criterion.negligible)

    def _run(self, rng: np.random.Generator) -> Tried:
        question, criterion = self.question, self.criterion
        region, hints, candidates = question.region, criterion.hints, question.candidates
        if criterion.known is not None:
            tried = self._tried(*criterion.known)
        else:
            count = CHUNK if hints is None else 4 * CHUNK
            tried = self._tried(region.sample(count, rng) if candidates is None else candidates)
        if candidates is not None or criterion.is_blind:
            return tried
        if hints is not None:
            tried = tried.joined(self._around(rng.choice(hints, _NEIGHBOURS), rng))
        if criterion.ascent is not None:
            tried = tried.joined(self._tried(criterion.ascent(tried)))
        has_fidelity = question.fidelity.is_fidelity.any()
        is_plain = region.is_plain_box and not (has_fidelity or question.costs.functions)
        if criterion.ascent is not None and is_plain and self.failures is None:
            return tried
        for count in range(1, _MOST_ROUNDS + 1):
            before = tried.log_gains_per_cost.max(0)
            starts = np.vstack([tried.best(level, 1) for level in question.costs.levels])
            tried = tried.joined(self._around(starts[np.arange(CHUNK) % len(starts)], rng))
            has_settled = (tried.log_gains_per_cost.max(0) <= before + _PROGRESS).all()
            if has_settled and count >= (_FEWEST_ROUNDS if criterion.ascent is None else 1):
                break
        if has_fidelity and question.can_reach_targets:
            best = tried.best(question.costs.levels[-1], _NEIGHBOURS)
            tried = tried.joined(self._tried(question.fidelity.at_targets(best)))
        return tried

    def _around(self, points: np.ndarray, rng: np.random.Generator) -> Tried:
        return self._tried(self.question.region.around(points, len(points), rng))

    def _tried(self, x: np.ndarray, log_gains: np.ndarray | None = None) -> Tried:
        """The allowed ones of these points. Any that come with their gains are all allowed."""
        if log_gains is None:
            x = x[self.question.region.allows(x)]
        log_gains_per_cost = np.full((len(x), self.question.variables.n_levels), -np.inf)
        if not len(x):
            return Tried(x, log_gains_per_cost)
        log_gains = self.criterion.log_gains(x) if log_gains is None else log_gains
        for level in self.question.costs.levels.tolist():
            log_costs = self.question.costs.log_at(x, level)
            log_weights = 0.0 if self.failures is None else self.failures.log_weight(x, level)
            log_gains_per_cost[:, level] = log_gains[:, level] - log_costs + log_weights
        if np.isnan(log_gains_per_cost).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        return Tried(x, log_gains_per_cost)
