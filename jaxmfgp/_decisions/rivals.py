"""Which designs may be better than a chosen one, and by how much, from joint samples."""

from typing import NamedTuple

import numpy as np

from jaxmfgp._decisions.ascent import Ascent
from jaxmfgp._decisions.criterion import Tried
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import GaussianOutputs
from jaxmfgp._decisions.goals.designs import points_to_try
from jaxmfgp._decisions.goals.optimum import on_best_run
from jaxmfgp._decisions.question import Question

_SCREENED, _SAMPLED, _DRAWS = 2**9, 2**7, 1000  # points, those of them in a contest, and samples
_ROUNDS = 5  # of contests in a box
_NEAR = 0.1  # in the unit box of one input. Designs so close together count as one in a short list.
_LISTED, _LEAST_CHANCE = 5, 0.02


class Rivals(NamedTuple):
    """The first of the points is the chosen design.

    Attributes:
        chances: that each is the best of them, and feasible.
        expected_gain: of that one over the chosen design, in the user's units.
    """

    x: np.ndarray
    chances: np.ndarray
    expected_gain: float

    @classmethod
    def of(
        cls,
        chosen: np.ndarray,
        outputs: GaussianOutputs,
        failures: Failures | None,
        rng: np.random.Generator,
    ) -> "Rivals":
        """The first rivals promise the most improvement.

        In a box, the winners of each contest then meet their neighbours, and so near the optima of
        the samples.
        """
        question, gain = outputs.question, on_best_run(outputs)
        region, is_box = question.region, question.candidates is None

        def ranked(x: np.ndarray) -> Tried:
            is_open = region.allows(x) & (x != chosen).any(1)
            x = np.unique(x[is_open], axis=0)
            if failures is not None and len(x):
                x = x[~failures.are_likely(x)]
            return Tried(x, gain.log_feasible(gain.forecasts(x))[:, None])

        tried = ranked(points_to_try(question, _SCREENED, rng))
        if is_box and len(tried.points):
            ends = Ascent(gain, failures).ends(tried)
            near = region.around(rng.choice(ends, _SAMPLED // 4), _SAMPLED // 4, rng)
            tried = tried.joined(ranked(np.vstack([ends, near])))
        rivals = cls._contest(np.vstack([chosen, tried.best(0, _SAMPLED - 1)]), outputs, rng)
        for _ in range(_ROUNDS - 1 if is_box else 0):
            order = np.argsort(-rivals.chances, kind="stable")[: _SAMPLED // 2 - 1]
            winners = rivals.x[order[rivals.chances[order] > 0]]
            if not len(winners):
                break
            parents = rng.choice(winners, _SAMPLED)
            new = ranked(region.around(parents, _SAMPLED, rng, farthest=0.5)).points
            x = np.vstack([chosen, winners[(winners != chosen).any(1)], rng.permutation(new)])
            rivals = cls._contest(x[:_SAMPLED], outputs, rng)
        return rivals

    @classmethod
    def _contest(
        cls, x: np.ndarray, outputs: GaussianOutputs, rng: np.random.Generator
    ) -> "Rivals":
        """The chosen design counts as feasible, since the answer states that chance by itself."""
        goal, draws = outputs.question.goal, outputs.samples(x, _DRAWS, rng)
        transform = outputs.transform(goal.outputs[0])
        values = goal.signs * (np.asarray(transform.inverse(draws[0])) if transform else draws[0])
        for i, (lower, upper) in outputs.limits.items():
            values[:, 1:][~((lower <= draws[i]) & (draws[i] <= upper))[:, 1:]] = np.inf
        chances = np.bincount(values.argmin(1), minlength=len(x)) / _DRAWS
        return cls(x, chances, float(np.mean(values[:, 0] - values.min(1))))

    def short_list(self, question: Question) -> tuple[np.ndarray, np.ndarray]:
        """The chosen design and its likeliest rivals, in a box with their neighbours' chances."""
        reach = _NEAR * np.sqrt(self.x.shape[1]) if question.candidates is None else 0.0
        reach = min(reach, 0.99)  # two labels are 1 apart
        is_near = question.region.distances(self.x, self.x) <= reach
        rows, totals, left = [0], [self.chances @ is_near[0]], self.chances * ~is_near[0]
        while len(rows) < _LISTED:
            with_neighbours = (is_near @ left) * (left > 0)
            if with_neighbours.max() < _LEAST_CHANCE:
                break
            rows.append(int(with_neighbours.argmax()))
            totals.append(with_neighbours.max())
            left = left * ~is_near[rows[-1]]
        return self.x[rows], np.array(totals)
