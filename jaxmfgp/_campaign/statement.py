"""A campaign's question: checked once, and written as plain values that a file can hold."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.spatial import KDTree

from jaxmfgp._campaign.ledger import Run
from jaxmfgp._campaign.modelling import Table, dataset_for
from jaxmfgp._data import checks, scalars
from jaxmfgp._data.columns import default_names, inputs_of
from jaxmfgp._data.dataset import Dataset, level_of_each
from jaxmfgp._data.formulas import checked_formulas, known_values
from jaxmfgp._data.inputs.categorical import CategoricalInput
from jaxmfgp._data.inputs.input import Input
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.listed import ListedInput
from jaxmfgp._data.inputs.logarithmic import LogarithmicInput
from jaxmfgp._data.inputs.periodic import Circles, with_periods
from jaxmfgp._data.labels import Label, is_missing, labels_of
from jaxmfgp._data.level import Priors, in_order
from jaxmfgp._data.options import LEVEL_OPTIONS, SETTINGS, Settings, split
from jaxmfgp._data.presets import PRESET_FOR_AN_OPTIMUM
from jaxmfgp._data.words import in_words
from jaxmfgp._decisions import distributions
from jaxmfgp._decisions.arguments import QuestionArguments, checked_question
from jaxmfgp._decisions.goals.threshold import TAIL_POOL
from jaxmfgp._decisions.question import Question, Variables
from jaxmfgp._decisions.region import Region
from jaxmfgp._model.fitting import fits_for

_POOL = 2**10  # points of a box, from which a first design is taken
_NEARBY = 0.01  # in the unit box; far more than a sheet's rounding
_PROBES = 32  # points at which a user's function is recognised
_MOST_LEVELS = 12  # more costs than this were surely meant for the candidates


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `Campaign`, other than its path and its budget, and what they amount to.

    Attributes:
        arguments: with one entry of `costs` for each level, and the options of the fit among them.
        question: as a search takes it, with the costs that were stated.
    """

    arguments: Mapping[str, Any]
    question: Question

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Problem":
        arguments = {**given, "allowed": _limits(given.get("allowed"))}
        arguments["costs"] = _costs_by_level(given.get("costs"))
        inputs = with_periods(_inputs(arguments), given.get("periodic"))
        if not isinstance(known := given.get("known") or {}, Mapping):
            raise ValueError("known must be a dict, such as {'mass': lambda span: 3 * span}.")
        measured = [name for name in _outputs(arguments) if name not in known]
        formulas = checked_formulas(known, inputs.names, measured)
        count = len(arguments["costs"])
        variables = Variables(inputs, [*measured, *formulas], count, formulas=formulas)
        costs = [_for_candidates(cost, variables, arguments) for cost in arguments["costs"]]
        asked = replace(_question_in(arguments), costs=costs)
        region = checked_question(variables, asked).region
        inputs = _with_logarithms(variables.inputs, given.get("log"), region)
        variables, samples = variables._replace(inputs=inputs), None
        if (law := given.get("inputs")) is not None:
            corners = np.array([region.lower, region.upper])
            extent = distributions.Extent(variables, [corners] * variables.n_levels)
            rng = np.random.default_rng(given["seed"])
            (samples,) = distributions.checked(law, extent).batches(TAIL_POOL, 1, rng)
        problem = cls(arguments, checked_question(variables, asked, samples))
        if formulas:
            problem._check_formulas()
        return problem

    def _check_formulas(self) -> None:
        variables, goal = self.variables, self.question.goal
        if not variables.measured or (goal.outputs and not self.question.modelled):
            raise ValueError(
                "The goal and the constraints concern only formulas of the inputs, so there is "
                "nothing to run; add an output that a solver gives."
            )
        if not goal.seeks_designs and any(j >= len(variables.measured) for j in goal.outputs):
            raise ValueError("This goal needs an output that a solver gives, not a known one.")
        x = self.pool[:_PROBES]
        columns = variables.inputs.columns(x) | dict.fromkeys(variables.measured, np.ones(len(x)))
        for name, values in known_values(variables.formulas, columns).items():
            if not variables.formulas[name].needs and np.isnan(values).any():
                point = self.by_name(x[np.isnan(values).argmax()])
                raise ValueError(
                    f"The formula of {name} has no value at {in_words([*point], [*point.values()])}"
                    "; correct it, or narrow the bounds."
                )

    @property
    def variables(self) -> Variables:
        return self.question.variables

    @cached_property
    def settings(self) -> Settings:
        """A search for an optimum has its own preset, unless the user has chosen one."""
        default = {"preset": PRESET_FOR_AN_OPTIMUM} if self.question.goal.seeks_designs else {}
        return split({**default, **self.arguments})[0]

    @cached_property
    def front_question(self) -> Question:
        """The question about designs rather than runs, which have the target fidelity."""
        asked = replace(_question_in(self.arguments), goal=self._goal["goal"])
        return checked_question(self.variables, asked, is_front=True)

    @cached_property
    def pool(self) -> np.ndarray:
        return self.pool_for(self.question)

    def pool_for(self, question: Question) -> np.ndarray:
        """Allowed points in a fixed order, of which any number of the first are spread evenly."""
        rng = np.random.default_rng(self.settings.seed)
        if question.candidates is None:
            return question.region.sample(_POOL, rng)
        return rng.permutation(question.candidates)

    def holding(self, hold: Any) -> Question:
        """The question with the inputs in this dict fixed at its values."""
        if not isinstance(hold, Mapping):
            raise ValueError("hold must be a dict, such as {'span': 1.5}.")
        inputs, point = self.question.region.inputs, self.pool[0].copy()
        columns = checks.chosen_columns("hold", [*hold], inputs.names)
        for i, value in zip(columns, hold.values(), strict=True):
            if i not in inputs.categories:
                value = scalars.number(f"hold of {inputs[i].name}", value)
            (point[i],) = values = (
                inputs[i].coded(np.array([value], object), "hold", i).astype(float)
            )
            if not inputs[i].holds(values).all() or (inputs[i].is_whole and point[i] % 1):
                raise ValueError(
                    f"hold has {inputs[i].name} = {value}, which its bounds do not allow; widen "
                    "them, or queue that run."
                )
        return self.question.holding(columns, point)

    @cached_property
    def fewest(self) -> np.ndarray:
        """How many results each level needs. Planning a fit of made-up rows checks the options."""
        x = np.resize(self.pool, (_POOL // 4, self.pool.shape[1]))
        z = np.tile(0.5 + np.sin(x.sum(1, keepdims=True)) / 4, len(self.variables.measured))
        dataset = self.dataset([(x, z, np.full(z.shape, np.nan))] * self.variables.n_levels)
        fits_for(dataset, self.settings)
        return np.array([max(level.fewest_rows, 3) for level in dataset.levels])

    def dataset(self, tables: list[Table]) -> Dataset:
        return dataset_for(tables, self.question, self.settings, self.arguments)

    def rows(self, x: Any, z: Any, level: Any, cost: Any) -> tuple[Any, ...]:
        """What `Campaign.add` is given, as coded inputs, and a result, level and cost for each."""
        inputs, outputs, count = (
            self.variables.inputs,
            self.variables.measured,
            self.variables.n_levels,
        )
        shape = checks.shape_of(x)
        if isinstance(x, Mapping) or not shape or (len(shape) == 1 and len(inputs) > 1):
            names = inputs.names if isinstance(x, Mapping) else inputs.given_names
            point = checks.per_input("x", x, names)
            x, z = np.array(point, object).reshape(1, -1), [z]
        checks.check_same_rows({"x": x, "z": z})
        *_, level, cost = checks.aligned({"x": x, "level": level, "cost": cost})
        coded = self.variables.inputs.coded("x", x)
        inputs.check("x", coded)
        has_names = hasattr(z, "columns") and checks.column_names(z)
        if isinstance(z, Mapping) and len(coded) > 1:  # a column for each output
            z = [dict(zip(z, row, strict=True)) for row in zip(*z.values(), strict=True)]
        elif has_names and outputs != default_names(z.shape[1]):
            z = z.to_dict("records")
        z = [z] if isinstance(z, Mapping) or not np.iterable(z) else [*getattr(z, "values", z)]
        if len(z) != len(coded):
            raise ValueError(f"x has {len(coded)} row(s), and z {len(z)}; pass a result for each.")
        costs = checks.vector("cost", cost, len(z)) if np.ndim(cost) else [cost] * len(z)
        return coded, z, level_of_each(level, len(z), count), costs

    def by_name(self, point: np.ndarray) -> dict[str, Any]:
        """A coded point as a `Run` holds it."""
        values = self.variables.inputs.decoded(point).tolist()
        for i in self.question.region.inputs.whole:
            values[i] = int(values[i]) if values[i] % 1 == 0 else values[i]
        return dict(zip(self.variables.inputs.names, values, strict=True))

    def points_of(self, runs: Sequence[Run]) -> np.ndarray:
        """Their coded inputs."""
        rows = np.array([[*run.inputs.values()] for run in runs], object)
        return self.variables.inputs.coded("the runs", rows.reshape(-1, len(self.variables.inputs)))

    def places(self, x: np.ndarray) -> list[dict[str, Any]]:
        """For each coded point, the fields of a `Run` that say where it is."""
        places, names = [], self._candidate_names
        for point, is_allowed in zip(x, self.question.offers(x).tolist(), strict=True):
            position = self.question.position_of(point)
            name = None if position is None or names is None else names[position]
            place = {"inputs": self.by_name(point), "is_allowed": is_allowed}
            places.append(place | {"position": position, "name": name})
        return places

    def nearby(self, x: np.ndarray, runs: Sequence[Run]) -> list[list[int]]:
        """For each coded point, the ids of the runs near it."""
        inputs = self.question.region.inputs
        tree = KDTree(inputs.unit_places(self.points_of(runs)))
        return [*map(sorted, tree.query_ball_point(inputs.unit_places(x), _NEARBY, p=np.inf))]

    def labels_lacked(self, runs: Sequence[Run]) -> dict[str, list[Label]]:
        """By input, the categories that these runs have, and that this problem knows nothing of."""
        lacked = {}
        for i, labels in self.variables.inputs.categories.items():
            name = self.variables.inputs[i].name
            found = dict.fromkeys(run.inputs[name] for run in runs if name in run.inputs)
            if others := [label for label in found if label not in labels]:
                lacked[name] = others
        return lacked

    @cached_property
    def _candidate_names(self) -> list[Any] | None:
        """A saved statement has them apart from the candidates."""
        given = self.arguments
        return given.get("candidate_names") or checks.row_names(given.get("candidates"))

    def statement(self) -> dict[str, Any]:
        """All of it as JSON, in one form however it was put. Its "arguments" give it again.

        A file holds no code, so an argument with a function in it is listed as "unsaved".
        """
        question, given = self.question, self.arguments
        inputs, outputs = self.variables.inputs, self.variables.outputs
        fidelity = question.fidelity
        targets = self.by_name(fidelity.targets)
        arguments = {name: given[name] for name in given.keys() & {*SETTINGS, *LEVEL_OPTIONS}}
        arguments = {n: own for n, own in arguments.items() if own is not None} | {
            "preset": self.settings.preset,
            "input_names": inputs.given_names,
            "bounds": None if given.get("bounds") is None else self._bounds(),
            "candidates": None if question.offered is None else inputs.decoded(question.offered),
            "candidate_names": self._candidate_names,
            "categorical": sorted(inputs.categories),
            "former_labels": given.get("former_labels"),
            "integer": sorted(question.region.inputs.whole),
            "log": inputs.positions_of(LogarithmicInput),
            "periodic": {inputs[i].name: p for i, p in Circles.of(inputs).periods} or None,
            "allowed": given["allowed"],
            "fidelity": {
                name: targets[name] for name in compress(inputs.names, fidelity.is_fidelity)
            },
            "costs": given["costs"],
            "output_names": None if _are_only_mentioned(given) else self.variables.measured,
            "known": given.get("known") or None,
            "inputs": given.get("inputs"),
            **self._goal,
        }
        unsaved = set[str]()
        for name, value in arguments.items():
            plain = partial(self._plain, note=partial(unsaved.add, name))
            arguments[name] = json.loads(json.dumps(value, default=plain))
        return {
            "arguments": arguments,
            "unsaved": sorted(unsaved),
            "probes": self._probes(unsaved),
            "inputs": [*inputs.names],
            "outputs": [*outputs],
        }

    @property
    def _goal(self) -> dict[str, Any]:
        return self.question.goal.arguments(self.variables.outputs)

    def _bounds(self) -> list[Any]:
        bounds: list[Any] = []
        for own in self.question.region.inputs:
            if isinstance(own, CategoricalInput):
                bounds.append(own.decoded(own.codes))
            elif isinstance(own, ListedInput):
                bounds.append({"values": own.values})
            else:
                bounds.append((own.lower, own.upper))
        return bounds

    def _plain(self, value: Any, note: Any) -> Any:
        """For what JSON has no form of. `note` is called if the value cannot be saved."""
        if isinstance(value, LinearConstraint):
            matrix = value.A.toarray() if sparse.issparse(value.A) else value.A
            return {"A": matrix, "lb": value.lb, "ub": value.ub}
        if isinstance(value, Priors):
            return asdict(in_order(value, self.variables.inputs.given_names))
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if hasattr(value, "columns") and len(value) >= distributions.FEWEST_SAMPLES:
            return self.variables.inputs.decoded(self.variables.inputs.coded("inputs", value))
        note()
        return [value.dist.name, value.args, value.kwds] if hasattr(value, "dist") else "code"

    def _probes(self, unsaved: set[str]) -> dict[str, Any]:
        """What the user's limits and costs are at a few points, so that a change in them shows."""
        region, costs = replace(self.question.region, polytope=None), self.question.costs
        shares = np.outer(np.arange(1, _PROBES + 1), np.log(np.arange(len(region.lower)) + 2.5)) % 1
        x = region.nearest(region.lower + shares * (region.upper - region.lower))
        x = x if self.question.candidates is None else self.question.candidates[:_PROBES]
        is_allowed = region.allows(x)
        probes: dict[str, Any] = {"allowed": is_allowed.tolist()}
        if is_allowed.any():
            values = np.concatenate([costs.at(x[is_allowed], k) for k in costs.levels])
            probes["costs"] = [f"{value:.6g}" for value in values]
        return {name: probes[name] for name in unsaved & probes.keys()}


def _question_in(arguments: Mapping[str, Any]) -> QuestionArguments:
    return QuestionArguments(**{f.name: arguments.get(f.name) for f in fields(QuestionArguments)})


def _with_logarithms(inputs: Inputs, log: Any, region: Region) -> Inputs:
    """With the inputs that `log` names made logarithmic, over their ranges in the region."""
    changed: dict[int, Input] = {}
    for i in checks.chosen_columns("log", log, inputs.names):
        own = region.inputs[i]
        if not own.is_on_a_line or own.lower <= 0:
            raise ValueError(f"log has {own.name}, whose range must then be positive numbers.")
        if own.lower < own.upper:
            changed[i] = LogarithmicInput.of(own)
    return inputs.changed(changed)


def _inputs(given: Mapping[str, Any]) -> Inputs:
    """Their names and categories. A list of words as bounds is a category's."""
    bounds, candidates, categorical = map(given.get, ("bounds", "candidates", "categorical"))
    if bounds is None and candidates is None:
        raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
    entries, named = checks.bounds_by_name(bounds)
    named = _distinct("input_names", given.get("input_names")) or named
    if candidates is not None:
        columns = checks.column_names(candidates)
        width = int(np.prod(checks.shape_of(candidates)[1:]))
        if columns and given.get("input_names") and [*columns] != [*given["input_names"]]:
            raise ValueError("The candidates' columns have names already; drop input_names=.")
        named = columns or named
    else:
        width = len(entries)
    if named is not None and len(named) != width:
        raise ValueError(f"There are {width} inputs, but {len(named)} names; name each of them.")
    inputs = Inputs.real(width, _distinct("The inputs' names", named))
    labels = inputs.names
    asked = checks.chosen_columns("categorical", categorical, labels)
    if candidates is not None:
        found = inputs_of([candidates], asked or None, ordered=True).categories
        return _with_labels(inputs, {i: np.array(own, object) for i, own in found.items()}, given)
    entries = checks.per_input("bounds", bounds, named) if isinstance(bounds, Mapping) else entries
    cells = [np.ravel(np.array(entry, object)) for entry in entries]
    asked += [i for i, own in enumerate(cells) if any(isinstance(cell, str) for cell in own)]
    if empty := [labels[i] for i in asked if all(map(is_missing, cells[i]))]:
        raise ValueError(f"The input {empty[0]} is categorical; list its labels in the bounds.")
    return _with_labels(inputs, {i: cells[i] for i in asked}, given)


def _with_labels(inputs: Inputs, cells: dict[int, np.ndarray], given: Mapping[str, Any]) -> Inputs:
    """A category that is no longer allowed stays known, since its runs still inform the model."""
    former, labels = given.get("former_labels") or {}, {}
    for i, own in cells.items():
        name = inputs[i].name
        labels[i] = labels_of([own, np.array(former.get(name, []), object)], name)
    return inputs.with_labels(labels)


def _mentioned(given: Mapping[str, Any]) -> list[Any]:
    """The outputs that the goal and the constraints refer to, by name or position."""
    goal, output, constraints = map(given.get, ("goal", "output", "constraints"))
    first = [*goal] if isinstance(goal, Mapping) else [0 if output is None else output]
    return [*dict.fromkeys([*first, *(constraints if isinstance(constraints, Mapping) else ())])]


def _are_only_mentioned(given: Mapping[str, Any]) -> bool:
    """Whether the outputs have names, but no order."""
    return given.get("output_names") is None and isinstance(_mentioned(given)[0], str)


def _outputs(given: Mapping[str, Any]) -> list[str]:
    if names := _distinct("output_names", given.get("output_names")):
        return [*names]
    if (keys := _mentioned(given)) and all(isinstance(key, str) for key in keys):
        return keys
    if not keys or any(isinstance(key, str) for key in keys):
        raise ValueError(
            "The goal and the constraints must all name their outputs, as in "
            "goal={'drag': 'minimize'}, or all give positions; or list them in output_names=."
        )
    return default_names(1 + max(scalars.integer("An output's position", key, 0) for key in keys))


def _distinct(what: str, names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    checks.positions(names, names, what)
    return names


def _limits(allowed: Any) -> list[Any]:
    """As a list, with a `LinearConstraint` for each that a file holds as a dict."""
    if allowed is None:
        return []
    entries = allowed if isinstance(allowed, list | tuple) else [allowed]
    return [LinearConstraint(**own) if isinstance(own, dict) else own for own in entries]


def _costs_by_level(costs: Any) -> list[Any]:
    """A DataFrame has a column for each level."""
    costs = costs.to_numpy().T if hasattr(costs, "columns") else 1 if costs is None else costs
    entries = [costs] if callable(costs) or np.isscalar(costs) else [*costs]
    if not 0 < len(entries) <= _MOST_LEVELS:
        raise ValueError(
            f"costs has {len(entries)} entries; pass one for each level, cheapest first. An entry "
            "may be an array with a cost for each candidate, as in costs=[hours]."
        )
    return [own if callable(own) else np.asarray(own, float)[()] for own in entries]


def _for_candidates(cost: Any, variables: Variables, given: Mapping[str, Any]) -> Any:
    """An array of the candidates' costs as a function: a point costs what the nearest one does."""
    if not np.ndim(cost):
        return cost
    if given.get("candidates") is None or cost.shape != (len(given["candidates"]),):
        raise ValueError(
            f"costs has an entry of shape {cost.shape}; for each level, pass a number, a function, "
            "or an array with one cost for each candidate."
        )
    coded = partial(variables.inputs.coded, "x")
    x = coded(given["candidates"])
    span = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    tree = KDTree(x / span)
    return lambda points: cost[tree.query(coded(points) / span)[1]]
