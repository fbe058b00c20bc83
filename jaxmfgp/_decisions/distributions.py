"""How the inputs vary, as the user states it: one law for each, or a table of samples."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.stats import qmc

from jaxmfgp._data.checks import finite, per_input, positions, shares_names
from jaxmfgp._data.columns import encoded
from jaxmfgp._data.names import Label, codes_of
from jaxmfgp._decisions.extent import Extent

QuantileFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]
FEWEST_SAMPLES = 32
_FORMS = "a SciPy distribution, a (lower, upper) pair or a number"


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
    names = extent.input_names
    if not _is_table(inputs, extent):
        laws = (_law(entry, extent, i) for i, entry in enumerate(_entries(inputs, names)))
        return Independent([*laws], names)
    rows = encoded("inputs", inputs, extent.names, len(names))
    if len(rows) < FEWEST_SAMPLES:
        raise ValueError(
            f"inputs has {len(rows)} rows; pass one entry for each of the {len(names)} inputs, "
            f"or a table of at least {FEWEST_SAMPLES} samples."
        )
    return Samples(rows)


def _is_table(inputs: Any, extent: Extent) -> bool:
    """Two columns and d rows are pairs, as are a DataFrame's two rows."""
    width = len(extent.input_names)
    if inputs is None or isinstance(inputs, Mapping) or not hasattr(inputs, "__len__"):
        return False
    if hasattr(inputs, "columns"):
        return len(inputs) not in (2, width)
    if len(inputs) == width or (width == 1 and (len(inputs) == 2 or extent.names.categories)):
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
    where = f"inputs for {extent.input_names[index]}"
    if index in extent.names.categories:
        return _categorical_law(entry, extent.names.categories[index], where)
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
