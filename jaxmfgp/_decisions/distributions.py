"""Uncertain inputs: how they vary, whether a model has data there, and sampled statistics."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from jaxmfgp._data.checks import finite, per_input, positions, shares_names
from jaxmfgp._data.labels import Label, codes_of
from jaxmfgp._data.words import listed
from jaxmfgp._decisions.question import Variables, variables_of
from jaxmfgp._errors import FitWarning
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp._model.parts import Parts

_MUCH = 0.1  # of the points
_MOST_ROWS = 4096

QuantileFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]
FEWEST_SAMPLES = 32
_FORMS = "a SciPy distribution, a (lower, upper) pair or a number"

SAMPLES = 512
BATCHES = 8  # independent parts of the large design, whose differences show its error


class Extent:
    """Where a model has data. Each input's range is that of all the levels that have it."""

    def __init__(self, variables: Variables, x_by_level: Sequence[np.ndarray]) -> None:
        self.variables, self.inputs, self.x_by_level = variables, variables.inputs, x_by_level
        seen = [*map(self._seen, range(len(self.inputs)))]
        self.lower, self.upper = np.array([(own.min(), own.max()) for own in seen]).T
        self._counts = np.array([*map(len, seen)])

    @staticmethod
    def of(model: Model) -> "Extent":
        parts = parts_of(model)
        return Extent(variables_of(parts), [*map(parts.x_of, range(len(parts.levels)))])

    def _seen(self, index: int) -> np.ndarray:
        lacking = self.inputs.lacking
        return np.concatenate(
            [x[:, index] for k, x in enumerate(self.x_by_level) if index not in lacking.get(k, ())]
        )

    def warn_if_outside(self, x: np.ndarray) -> None:
        """A few rows fall short of their region's edges, so the margin allows for that."""
        margin = (self.upper - self.lower) * np.clip(3 / self._counts, 0.05, 0.25)
        is_beyond = (x < self.lower - margin) | (x > self.upper + margin)
        is_beyond &= [own.is_on_a_line for own in self.inputs]
        share = np.mean(is_beyond.any(1) | self._is_in_a_gap(x))
        if share > _MUCH:
            beyond = [self.inputs.names[i] for i in np.flatnonzero(is_beyond.mean(0) > share / 4)]
            where = f"beyond the range of {listed(beyond)}" if beyond else "far from every row"
            warnings.warn(
                f"{share:.0%} of the input distribution lies outside the data, {where}, where the "
                "model can only extrapolate. Add runs there, or narrow the inputs.",
                FitWarning,
                stacklevel=3,
            )

    def _is_in_a_gap(self, x: np.ndarray) -> np.ndarray:
        """Several times further from any row than the rows are from each other."""
        used = [i for i in self.inputs.used(0) if i not in self.inputs.categories]
        rows = np.vstack([own[:: -(-len(own) // _MOST_ROWS)] for own in self.x_by_level])
        if not used or len(rows := np.unique(self.inputs.unit_places(rows, used), axis=0)) < 2:
            return np.zeros(len(x), bool)
        tree = KDTree(rows)
        spacing = tree.query(rows, 2)[0][:, 1].max()
        return tree.query(self.inputs.unit_places(x, used))[0] > max(2 * spacing, 0.1)


@dataclass(frozen=True)
class Independent:
    quantile_functions: Sequence[QuantileFunction]
    names: Sequence[str]

    def sample(self, n: int, rng: np.random.Generator, copies: int = 1) -> np.ndarray:
        """n rows, a power of 2, of a scrambled Sobol sequence, with copies of each input."""
        laws = [*zip(self.quantile_functions, self.names, strict=True)] * copies
        unit = qmc.Sobol(len(laws), rng=rng).random(n) + 2.0**-31  # never exactly 0
        return np.column_stack([_values(*law, u) for law, u in zip(laws, unit.T, strict=True)])

    def batches(self, n: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Independent designs of at least n rows in all. Each one's first rows are even too."""
        return [self.sample(power_of_two(n / count), rng) for _ in range(count)]


@dataclass(frozen=True)
class Samples:
    rows: np.ndarray

    def batches(self, n: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        return np.array_split(rng.permutation(self.rows), count)


def power_of_two(n: float) -> int:
    return 2 ** int(np.ceil(np.log2(n)))


def checked(inputs: Any, extent: Extent) -> Independent | Samples:
    """An input that is left out, or None, is uniform over the data's range or categories."""
    names = extent.inputs.names
    if not _is_table(inputs, extent):
        laws = (_law(entry, extent, i) for i, entry in enumerate(_entries(inputs, names)))
        return Independent([*laws], names)
    rows = extent.inputs.coded("inputs", inputs)
    if len(rows) < FEWEST_SAMPLES:
        raise ValueError(
            f"inputs has {len(rows)} rows; pass one entry for each of the {len(names)} inputs, "
            f"or a table of at least {FEWEST_SAMPLES} samples."
        )
    return Samples(rows)


def _is_table(inputs: Any, extent: Extent) -> bool:
    """Two columns and d rows are pairs, as are a DataFrame's two rows."""
    width = len(extent.inputs.names)
    if inputs is None or isinstance(inputs, Mapping) or not hasattr(inputs, "__len__"):
        return False
    if hasattr(inputs, "columns"):
        return len(inputs) not in (2, width)
    if len(inputs) == width or (width == 1 and (len(inputs) == 2 or extent.inputs.categories)):
        return len(inputs) >= FEWEST_SAMPLES and np.shape(inputs[0]) == (width,)
    return all(np.ndim(row) == 1 or (width == 1 and np.isscalar(row)) for row in list(inputs[:9]))


def _entries(inputs: Any, names: Sequence[str]) -> list[Any]:
    entries: list[Any] = [None] * len(names)
    if isinstance(inputs, Mapping):
        if unknown := [str(key) for key in inputs if not shares_names([str(key)], names)]:
            raise ValueError(f"inputs has {unknown[0]!r}, which is no input; use {[*names]}.")
        order = positions([*map(str, inputs)], names, "The model")
        for i, entry in zip(order, inputs.values(), strict=True):
            entries[i] = entry
    elif inputs is not None:
        given = per_input("inputs", inputs, names)
        given = np.asarray(given) if hasattr(given, "iloc") else given
        is_list = hasattr(given, "__len__") and not isinstance(given, str)
        entries = list(given) if is_list and (len(names) > 1 or len(given) == 1) else [given]
    if len(entries) != len(names):
        raise ValueError(
            f"inputs has {len(entries)} entries; pass {len(names)}, each {_FORMS}, or a dict by "
            "name."
        )
    return entries


def _law(entry: Any, extent: Extent, index: int) -> QuantileFunction:
    where = f"inputs for {extent.inputs.names[index]}"
    if index in extent.inputs.categories:
        return _categorical_law(entry, extent.inputs.categories[index], where)
    if quantile_function := getattr(entry, "ppf", None) or getattr(entry, "icdf", None):
        return quantile_function
    if entry is None:
        entry = extent.lower[index], extent.upper[index]
    ends: Any = (entry, entry) if isinstance(entry, numbers.Real) else entry
    if np.shape(ends) != (2,):
        raise ValueError(f"{where} is {entry!r}; pass {_FORMS}.")
    lower, upper = finite(where, ends)
    if lower > upper:
        raise ValueError(f"{where} is reversed; pass (lower, upper).")
    return lambda unit: lower + unit * (upper - lower)


def _categorical_law(entry: Any, labels: Sequence[Label], where: str) -> QuantileFunction:
    """A label, a list of equally likely ones, or a dict of their weights."""
    if not isinstance(entry, Mapping):
        chosen = labels if entry is None else np.ravel(np.array(entry, object)).tolist()
        entry = dict.fromkeys(chosen, 1.0)
    codes = codes_of([*entry] or [None], labels, where)
    weights = finite(where, [*entry.values()])
    if weights.min() < 0 or not weights.any():
        raise ValueError(f"{where} has the weights {weights.tolist()}; pass positive ones.")
    return lambda unit: codes[np.searchsorted(np.cumsum(weights), unit * weights.sum())]


def _values(quantile_function: QuantileFunction, name: str, unit: np.ndarray) -> np.ndarray:
    try:
        values = np.asarray(quantile_function(unit), dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != unit.shape or not np.isfinite(values).all():
        raise ValueError(
            f"The distribution of {name} gives no finite numbers; give it valid scalar "
            "parameters, as in scipy.stats.norm(0, 1)."
        )
    return values


class Surrogate:
    """One output's top level, as functions of coded points, for `sensitivity` and `propagate`.

    Function samples are costly, so they are evaluated on a small design, and the posterior mean on
    a large one too. A statistic of the samples is then corrected by the mean's own error on the
    small design, and what error the large one leaves is added to their spread.
    """

    def __init__(self, output: Parts, rng: np.random.Generator) -> None:
        self.output = output
        self._functions = output.sample_functions(SAMPLES, -1, int(rng.integers(2**62)))

    def samples(self, x: np.ndarray) -> np.ndarray:
        return self._functions(self.output.inputs.decoded(x))


def integration_errors(by_batch: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
    """For each sample, a likely error of the whole design, given each batch's statistics."""
    deviation = np.std(by_batch, axis=0, ddof=1) / np.sqrt(len(by_batch))
    return np.multiply.outer(rng.standard_t(len(by_batch) - 1, SAMPLES), deviation)


def central_interval(samples: np.ndarray, probability: float) -> tuple[Any, Any]:
    lower, upper = np.quantile(samples, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    return lower, upper


def thinned(
    importance: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` rows, taken by their importance, and their weights in a mean over all rows."""
    chances = importance / importance.sum()
    for _ in range(20):  # none can be taken twice, so what is over 1 goes to the others
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0))
    return taken, 1 / (chances[taken] * len(chances))
