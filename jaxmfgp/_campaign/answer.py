"""A campaign's answer: the design to choose, how sure that is, and what more runs could bring."""

from dataclasses import dataclass, field

import numpy as np

from jaxmfgp._campaign.ledger import Run
from jaxmfgp._campaign.planning import Snapshot
from jaxmfgp._data.words import in_words
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.pareto import Objectives, ParetoFront, best_designs, described, spread_of
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.parts import Parts

_FRONT_SIZE, _LISTED = 50, 5
_SCREENED, _SAMPLED, _DRAWS = 2**11, 2**8, 2000  # points, those of them that are kept, and samples
_NEAR = 0.1  # in the unit box of one input. Designs so close together count as one in the list.
_NEGLIGIBLE = 1e-3  # of the results' spread, by which a design with no run must beat one with a run


@dataclass(frozen=True, eq=False, kw_only=True)
class Best:
    """The design that a `Campaign` recommends; `print` it for the answer in words.

    Attributes:
        x: (d,), the design. With categories it is an array of objects, which holds their labels.
        inputs: the same, by name.
        position: its row among the campaign's candidates; None without those.
        name: that row's label in the index, if the candidates are a DataFrame.
        mean: its predicted objective at the top level, without the noise of a run.
        interval: the lower and the upper end of that prediction's confidence interval.
        interval_probability: of that interval.
        feasibility: the probability that it meets all the constraints.
        run: a top-level run of this very design, or None if it has had none.
        expected_gain: by how much the true optimum is expected to beat it, in the objective's
            units. Further runs cannot be expected to bring more, if the model is right.
        shortlist: (k, d), up to five designs that may be the best, starting with `x`.
        shortlist_mean: (k,), their predicted objectives.
        shortlist_chance: (k,), the probability that each is the best of all. In a box of inputs,
            that is the probability that the optimum lies near it.
        output: the objective's name.
    """

    x: np.ndarray
    inputs: dict[str, object]
    position: int | None
    name: int | str | None
    mean: float
    interval: tuple[float, float]
    interval_probability: float
    feasibility: float
    run: Run | None
    expected_gain: float
    shortlist: np.ndarray = field(repr=False)
    shortlist_mean: np.ndarray = field(repr=False)
    shortlist_chance: np.ndarray = field(repr=False)
    output: str = field(repr=False)

    def __str__(self) -> str:
        lower, upper = self.interval
        name = "" if self.name is None else f"candidate {self.name}, with "
        lines = [
            f"Best design: {name}{in_words([*self.inputs], self.x.tolist())}",
            f"Predicted {self.output}: {self.mean:.6g}, with a {self.interval_probability:.0%} "
            f"interval from {lower:.6g} to {upper:.6g}.",
            f"Run {self.run.id} tried it at the top level, and gave "
            f"{self.run.outputs[self.output]:.6g}."
            if self.run
            else "It has had no top-level run.",
        ]
        if self.feasibility < 1:
            lines.append(f"It meets the constraints with probability {self.feasibility:.3f}.")
        lines += [
            f"More budget could be expected to gain at most {self.expected_gain:.2g}.",
            "Chance of being the best:",
        ]
        listed = zip(self.shortlist, self.shortlist_mean, self.shortlist_chance, strict=True)
        for x, mean, chance in listed:
            where = in_words([*self.inputs], x.tolist())
            lines.append(f"{chance:6.0%}  {self.output} = {mean:.6g} at {where}")
        return "\n".join(lines)


def answer(
    snapshot: Snapshot, parts: Parts, top_runs: list[Run], probability: float, feasibility: float
) -> Best | ParetoFront:
    """`top_runs` are those that were made at the accuracy wanted, and gave every objective."""
    question, rng = (
        snapshot.problem.front_question,
        np.random.default_rng(snapshot.problem.settings.seed),
    )
    by_means = Objectives.of(question, {j: parts.output(j) for j in question.modelled})
    failures = Failures.among(
        snapshot.as_runs(), snapshot.problem.question.region, len(snapshot.levels)
    )
    tried = snapshot.x[[run.id for run in top_runs]]

    def is_ruled_out(x: np.ndarray) -> np.ndarray:
        is_new = question.region.distances(x, tried).min(1, initial=1) > 0
        return is_new & (failures is not None and failures.are_likely(x))

    def shortfall(x: np.ndarray) -> np.ndarray:
        return np.maximum(feasibility - by_means.feasibility(x), 0) + is_ruled_out(x)

    objectives, is_front = by_means._replace(shortfall=shortfall), len(question.goal.signs) > 1
    found = best_designs(objectives, question, _FRONT_SIZE if is_front else 1, rng)
    if found.excess.any():
        raise ValueError(
            f"No design meets the constraints with probability {feasibility:g}; the likeliest has "
            f"{by_means.feasibility(found.x).max():.2g}. Spend more, or pass a lower feasibility=."
        )
    if is_front:
        return described(found.x, objectives, question, probability)

    # The search favours points where the model errs on the good side, so doubt counts against one.
    designs = np.vstack([found.x, tried[question.offers(tried)]])
    designs = designs[shortfall(designs) == 0]
    each = described(designs, objectives, question, probability)
    risks = question.goal.signs * each.mean[:, 0] + each.sd[:, 0]
    risks[0] += _NEGLIGIBLE * spread_of(objectives.outputs[question.goal.outputs[0]].good_outputs)
    best = int(risks.argmin())
    rivals = _rivals(designs[[best]], designs, objectives, question, rng)
    rivals = rivals[~is_ruled_out(rivals)]
    gain, chances = _contest(rivals, objectives, rng)
    listed, chances = _shortlist(rivals, chances, question)
    (place,) = snapshot.problem.places(designs[[best]])
    return Best(
        x=each.x[best],
        inputs=place["inputs"],
        position=place["position"],
        name=place["name"],
        mean=each.mean[best].item(),
        interval=(each.interval[0][best].item(), each.interval[1][best].item()),
        interval_probability=probability,
        feasibility=each.feasibility[best].item(),
        run=next((run for run in top_runs if (snapshot.x[run.id] == designs[best]).all()), None),
        expected_gain=gain,
        shortlist=parts.inputs.decoded(listed),
        shortlist_mean=objectives.outputs[question.goal.outputs[0]].mean(listed),
        shortlist_chance=chances,
        output=next(iter(each.goal)),
    )


def _rivals(
    best: np.ndarray,
    designs: np.ndarray,
    objectives: Objectives,
    question: Question,
    rng: np.random.Generator,
) -> np.ndarray:
    """The best design, and then those that are likeliest to beat it."""
    x, region = question.candidates, question.region
    if x is None:
        x = np.vstack([designs, region.sample(_SCREENED, rng), region.around(best, 64, rng)])
        x = x[region.allows(x)]
    x = np.unique(x[(x != best).any(1)], axis=0)
    p = objectives.outputs[question.goal.outputs[0]].predict(x)
    may_be_feasible = objectives.feasibility(x) > 0.01
    optimistic = np.where(may_be_feasible, question.goal.signs * p.mean - 3 * p.sd, np.inf)
    return np.vstack([best, x[np.argsort(optimistic)[: _SAMPLED - 1]]])


def _contest(
    x: np.ndarray, objectives: Objectives, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """By joint samples: the optimum's expected lead over the first point, and each one's chance."""
    goal = objectives.goal
    draws = {
        j: output.sample(x, _DRAWS, -1, False, int(rng.integers(2**62)))
        for j, output in objectives.models.items()
    }
    draws |= {j: known.of_samples(x, draws, _DRAWS) for j, known in objectives.known.items()}
    values = feasible = goal.signs * draws[goal.outputs[0]]
    for j, (lower, upper) in goal.limits.items():
        feasible = np.where((lower <= draws[j]) & (draws[j] <= upper), feasible, np.inf)
    winners = feasible.argmin(1)[feasible.min(1) < np.inf]
    gain = np.maximum(values[:, 0] - feasible.min(1), 0).mean()
    return float(gain), np.bincount(winners, minlength=len(x)) / _DRAWS


def _shortlist(
    x: np.ndarray, chances: np.ndarray, question: Question
) -> tuple[np.ndarray, np.ndarray]:
    """The first point and its likeliest rivals. In a box, each takes its neighbours' chances."""
    reach = _NEAR * np.sqrt(x.shape[1]) if question.candidates is None else 0.0
    is_near = question.region.distances(x, x) <= min(reach, 0.99)  # categories are 1 apart
    rows, totals, left = list[int](), [], chances.copy()
    while not rows or (len(rows) < _LISTED and left.any()):
        rows.append(int(((is_near @ left) * (left > 0)).argmax()) if rows else 0)
        totals.append(left[is_near[rows[-1]]].sum())
        left[is_near[rows[-1]]] = 0.0
    return x[rows], np.array(totals)
