"""The designs that a model predicts to be the best trade-offs between several outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data import scalars
from jaxmfgp._data.words import in_words
from jaxmfgp._decisions.arguments import QuestionArguments, checked_question
from jaxmfgp._decisions.objectives import Objectives, best_designs
from jaxmfgp._decisions.question import Question, variables_of
from jaxmfgp._model.model import Model, parts_of


@dataclass(frozen=True, eq=False, kw_only=True)
class ParetoFront:
    """k designs, none of which the model expects another to beat in all m objectives.

    They are in order of the first objective, best first. All values are in the outputs' units.

    Attributes:
        x: (k, d), the inputs. With categories it is an array of objects, which holds their labels.
        mean: (k, m), the predicted objectives at the top level, in the order of the goal.
        sd: (k, m), their standard deviations, without the noise of a run.
        interval: the lower and the upper ends, each (k, m), of their confidence intervals.
        interval_probability: of each of those.
        feasibility: (k,), the probability that a design meets all the constraints.
        goal: "minimize" or "maximize", by each objective's name.
        input_names: one for each column of `x`.
    """

    x: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    interval_probability: float
    feasibility: np.ndarray
    goal: dict[str, str]
    input_names: tuple[str, ...] = field(repr=False)

    def __str__(self) -> str:
        count = len(self.x)
        lines = [f"{count} design(s) on the predicted Pareto front, with standard deviations:"]
        for point, means, sds in zip(self.x, self.mean, self.sd, strict=True):
            values = zip(self.goal, means, sds, strict=True)
            outputs = ", ".join(f"{name} = {mean:.4g} +- {sd:.2g}" for name, mean, sd in values)
            lines.append(f"  {outputs} at {in_words(self.input_names, point)}")
        return "\n".join(lines)


def pareto_front(
    model: Model,
    goal: Mapping[Any, str],
    *,
    bounds: Any = None,
    candidates: ArrayLike | None = None,
    allowed: Any = None,
    integer: Sequence[int | str] | int | str | None = None,
    fidelity: Mapping[Any, Any] | None = None,
    constraints: Mapping[Any, tuple[float | None, float | None]] | None = None,
    n: int = 50,
    probability: float = 0.95,
    seed: int = 0,
) -> ParetoFront:
    """The best trade-offs between outputs, by the top level's predicted means.

    The search favours points where the model errs on the good side, so the true values tend to be
    a little worse than the means. Wide intervals show where `suggest` should be run further.

    Args:
        model: a fit of several outputs.
        goal: "minimize" or "maximize" for up to four outputs, by name or position.
        bounds: the box to search. It and the next four arguments are as in `suggest`.
        candidates: inputs to pick from instead; only those within any `bounds` count.
        allowed: limits on the inputs.
        integer: inputs that take whole numbers only.
        fidelity: inputs such as a mesh size, with the values at which the front is wanted.
        constraints: the (lower, upper) limits of outputs, which the means must meet.
        n: the most designs to return. They are spread evenly over the front.
        probability: of the intervals.
        seed: fixes the result.

    Returns:
        The designs, with their predicted objectives and the uncertainty of those.

    Raises:
        ValueError: an argument is wrong, or no point is predicted to meet the constraints.
    """
    rng, count = np.random.default_rng(scalars.integer("seed", seed, 0)), scalars.integer("n", n)
    probability, parts = scalars.probability_of(probability), parts_of(model)
    given = QuestionArguments(
        bounds=bounds,
        candidates=candidates,
        allowed=allowed,
        integer=integer,
        fidelity=fidelity,
        goal=goal,
        constraints=constraints,
    )
    question = checked_question(variables_of(parts), given, is_front=True)
    objectives = Objectives.of(question, {j: parts.output(j) for j in question.modelled})
    front = best_designs(objectives, question, count, rng)
    if front.excess.any():
        raise ValueError(
            "No point is predicted to meet the constraints; widen them or the bounds, or let "
            "suggest look for a feasible point."
        )
    return described(front.x, objectives, question, probability)


def described(
    x: np.ndarray, objectives: "Objectives", question: Question, probability: float
) -> ParetoFront:
    """These coded points, with all that is predicted of them."""
    chosen = [objectives.outputs[j].predict(x) for j in question.goal.outputs]
    lower, upper = np.stack([p.interval(probability) for p in chosen], axis=-1)
    return ParetoFront(
        x=question.variables.inputs.decoded(x),
        mean=np.column_stack([p.mean for p in chosen]),
        sd=np.column_stack([p.sd for p in chosen]),
        interval=(lower, upper),
        interval_probability=probability,
        feasibility=objectives.feasibility(x),
        goal=question.goal.arguments(question.variables.outputs)["goal"],
        input_names=question.variables.inputs.names,
    )
