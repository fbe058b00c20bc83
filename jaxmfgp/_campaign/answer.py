"""A campaign's answer: the design to choose, how sure that is, and what more runs could bring."""

from dataclasses import dataclass, field

import numpy as np

from jaxmfgp._campaign.ledger import Run, copy_of
from jaxmfgp._campaign.planning import Snapshot
from jaxmfgp._data.words import in_words, listed
from jaxmfgp._decisions.failures import Failures
from jaxmfgp._decisions.gaussian_outputs import GaussianOutputs
from jaxmfgp._decisions.objectives import best_designs
from jaxmfgp._decisions.pareto import ParetoFront, described
from jaxmfgp._decisions.question import Question
from jaxmfgp._decisions.rivals import Rivals
from jaxmfgp._model.parts import Parts

_FRONT_SIZE = 50
_AT_A_BOUND = 1e-3  # in an input's range


@dataclass(frozen=True, eq=False, kw_only=True)
class Best:
    """The design that a `Campaign` recommends; `print` it for the answer in words.

    Attributes:
        x: (d,), the design. With categories it is an array of objects, which holds their labels.
        inputs: the same, by name.
        position: its row among the campaign's candidates; None without those.
        name: that row's label in the index, if the candidates are a DataFrame.
        run: its top-level run. It is None only if no run has had the target fidelity.
        mean: its objective: that run's result or, if results are noisy, the model's estimate.
        interval: the lower and the upper end of a confidence interval for it.
        interval_probability: of that interval.
        limited: each constrained output there, by name, in the same way as `mean`.
        margins: how far each of those lies within its nearer limit, in its own units.
        feasibility: the probability that it meets all the constraints; 1 without noise.
        at_bounds: "lower" or "upper" for each input that sits at that bound, by name.
        expected_gain: by how much the model expects the true optimum to beat it, in the objective's
            units. It is no bound, since the model cannot foresee what no run has hinted at.
        shortlist: (k, d), up to five designs that may be the best, starting with `x`.
        shortlist_mean: (k,), their predicted objectives.
        shortlist_chance: (k,), the share of the model's samples in which each is the best or, in a
            box of inputs, lies near the best. It ranks the rivals, but overstates their chances.
        output: the objective's name.
        is_estimated: whether `mean` and `limited` come from the model, rather than from its run.
    """

    x: np.ndarray
    inputs: dict[str, object]
    position: int | None
    name: int | str | None
    run: Run | None
    mean: float
    interval: tuple[float, float]
    interval_probability: float
    limited: dict[str, float]
    margins: dict[str, float]
    feasibility: float
    at_bounds: dict[str, str]
    expected_gain: float
    shortlist: np.ndarray = field(repr=False)
    shortlist_mean: np.ndarray = field(repr=False)
    shortlist_chance: np.ndarray = field(repr=False)
    output: str = field(repr=False)
    is_estimated: bool = field(repr=False)

    @property
    def grounds(self) -> list[str]:
        """Sentences on where its values come from, how sure they are, and what is left to gain."""
        if self.run is None:
            sentences = ["It has had no run at the target fidelity."]
        else:
            result = f"{self.output} = {self.run.outputs[self.output]:.6g}"
            sentences = [f"Run {self.run.id} tried it at the top level, and gave {result}."]
        if self.is_estimated:
            lower, upper = self.interval
            sentences.append(
                f"Estimated {self.output}: {self.mean:.6g}, with a {self.interval_probability:.0%} "
                f"interval from {lower:.6g} to {upper:.6g}."
            )
        else:
            sentences.append("Its results count as exact. If they scatter, pass noise='estimate'.")
        if self.is_estimated and self.limited:
            sentences.append(f"It meets the constraints with probability {self.feasibility:.3f}.")
        gain = f"The model expects the optimum to be better by {self.expected_gain:.2g}"
        return [*sentences, f"{gain}; that is an estimate, and no bound."]

    def __str__(self) -> str:
        name = "" if self.name is None else f"candidate {self.name}, with "
        lines = [f"Best design: {name}{in_words([*self.inputs], self.x.tolist())}"]
        for name, value in self.limited.items():
            lines.append(f"  {name} = {value:.6g}, with a margin of {self.margins[name]:.3g}")
        if self.at_bounds:
            ends = [f"{name} ({side})" for name, side in self.at_bounds.items()]
            lines.append(f"  At a bound: {listed(ends)}.")
        lines += self.grounds
        if len(self.shortlist) > 1:
            lines.append("Designs that may be better, the likeliest first:")
            for x, mean in zip(self.shortlist[1:], self.shortlist_mean[1:], strict=True):
                where = in_words([*self.inputs], x.tolist())
                lines.append(f"  predicted {self.output} = {mean:.6g} at {where}")
        return "\n".join(lines)


def answer(
    snapshot: Snapshot, parts: Parts, probability: float, feasibility: float
) -> Best | ParetoFront:
    problem = snapshot.problem
    question, rng = problem.front_question, np.random.default_rng(problem.settings.seed)
    outputs = GaussianOutputs(question, question.models(parts))
    failures = Failures.among(snapshot.as_runs(), problem.question.region, len(snapshot.levels))
    if question.goal.seeks_one_design:
        return _best(snapshot, outputs, failures, probability, feasibility, rng)
    return _front(snapshot, outputs, failures, probability, feasibility, rng)


def _best(
    snapshot: Snapshot,
    outputs: GaussianOutputs,
    failures: Failures | None,
    probability: float,
    feasibility: float,
    rng: np.random.Generator,
) -> Best:
    question, ledger, models = outputs.question, snapshot.ledger, outputs.objectives.outputs
    run, chance, is_estimated = _chosen(snapshot, outputs, feasibility)
    x, names = question.fidelity.at_targets(snapshot.x[[run.id]]), question.variables.outputs
    (position,) = question.goal.outputs
    lower, upper = (end.item() for end in models[position].predict(x).interval(probability))
    values = run.outputs
    if is_estimated:
        values = {names[j]: model.mean(x).item() for j, model in models.items()}
    mean, rivals = values[names[position]], Rivals.of(x[0], outputs, failures, rng)
    shortlist, chances = rivals.short_list(question)
    (place,) = snapshot.problem.places(x)
    return Best(
        x=question.variables.inputs.decoded(x[0]),
        inputs=place["inputs"],
        position=place["position"],
        name=place["name"],
        run=copy_of(run) if ledger.is_top(run) else None,
        mean=mean,
        interval=(min(lower, mean), max(upper, mean)),
        interval_probability=probability,
        limited={name: values[name] for name in ledger.limits},
        margins={k: min(values[k] - a, b - values[k]) for k, (a, b) in ledger.limits.items()},
        feasibility=chance,
        at_bounds=_at_bounds(x[0], question),
        expected_gain=rivals.expected_gain,
        shortlist=question.variables.inputs.decoded(shortlist),
        shortlist_mean=np.r_[mean, models[position].mean(shortlist)[1:]],
        shortlist_chance=chances,
        output=names[position],
        is_estimated=is_estimated,
    )


def _chosen(
    snapshot: Snapshot, outputs: GaussianOutputs, feasibility: float
) -> tuple[Run, float, bool]:
    """The run of the best design, its chance of being feasible, and whether the model chose it.

    That is so if results are noisy, or if no run has had the target fidelity.
    """
    ledger = snapshot.ledger
    made = [snapshot.runs[i] for i in snapshot.ids(snapshot.levels[-1], "done")]
    if not (runs := [run for run in made if run.is_allowed]):
        raise ValueError("No top-level run lies within the bounds and limits; make more runs.")
    confirmed = [*filter(ledger.is_top, runs)]
    if confirmed and not ledger.is_noisy:
        if (run := ledger.best_run()) is None:
            raise ValueError(
                f"None of the {len(confirmed)} top-level run(s) met the constraints; spend more, "
                "or widen them."
            )
        return run, 1.0, False
    runs = confirmed or runs
    designs = outputs.question.fidelity.at_targets(snapshot.x[[run.id for run in runs]])
    row, chances = outputs.best_of(designs, feasibility)
    if row is None:
        raise _none_feasible(feasibility, chances.max())
    return runs[row], float(chances[row]), True


def _at_bounds(point: np.ndarray, question: Question) -> dict[str, str]:
    """A wider range of such an input may allow a better design."""
    found = {}
    for own, value in zip(question.region.inputs, point.tolist(), strict=True):
        if own.is_on_a_line and own.lower < own.upper:
            for side, steps in zip(("lower", "upper"), own.reach(value), strict=True):
                if abs(steps) < _AT_A_BOUND:
                    found[own.name] = side
    return found


def _front(
    snapshot: Snapshot,
    outputs: GaussianOutputs,
    failures: Failures | None,
    probability: float,
    feasibility: float,
    rng: np.random.Generator,
) -> ParetoFront:
    """Of the predicted designs that are likely enough to be feasible, and not to fail."""
    question = outputs.question
    made = {tuple(snapshot.x[run.id]) for run in snapshot.runs if snapshot.ledger.is_top(run)}
    by_means = outputs.objectives._replace(goal=outputs.goal_clear_of_ties)

    def shortfall(x: np.ndarray) -> np.ndarray:
        may_fail = np.zeros(len(x), bool) if failures is None else failures.are_likely(x)
        may_fail[may_fail] = [tuple(point) not in made for point in x[may_fail]]
        return np.maximum(feasibility - by_means.feasibility(x), 0) + may_fail

    objectives = by_means._replace(shortfall=shortfall)
    found = best_designs(objectives, question, _FRONT_SIZE, rng)
    if found.excess.any():
        raise _none_feasible(feasibility, by_means.feasibility(found.x).max())
    return described(found.x, objectives, question, probability)


def _none_feasible(wanted: float, best: float) -> ValueError:
    return ValueError(
        f"No design meets the constraints with probability {wanted:g}; the likeliest has "
        f"{best:.2g}. Spend more, or pass a lower feasibility=."
    )
