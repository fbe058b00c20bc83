"""The way in: users' tables become checked, named arrays here, and nothing later reads them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data import checks
from jaxmfgp._data.column_roles import check_no_counter, check_same_output
from jaxmfgp._data.columns import Outputs, inputs_of, outputs_of
from jaxmfgp._data.functions import checked_basis, checked_kernel
from jaxmfgp._data.gradients import Gradients, TableShape, as_one_row, checked_gradients
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.periodic import with_periods
from jaxmfgp._data.level import Level, Priors, in_order
from jaxmfgp._data.level_data import LevelData, first_equal_rows
from jaxmfgp._data.options import LEVEL_OPTIONS, STRUCTURE_OPTIONS, LevelOptions
from jaxmfgp._data.scalars import level_index, resolve, switch
from jaxmfgp._math.bases import BASES, zero


class CheckedRows(NamedTuple):
    """Rows as numbers, with the model's own inputs and its m outputs."""

    x: np.ndarray  # (n, d)
    z: np.ndarray  # (n, m), with NaN where a row lacks an output
    noises: tuple[np.ndarray | None, ...]  # for all outputs or for each; None if it is not given
    levels: np.ndarray  # (n,), the level of each row
    gradients: tuple[Gradients | None, ...] = (None,)  # for each output, or None for all

    def of_output(self, j: int) -> "CheckedRows":
        """The rows that have this output."""
        has = ~np.isnan(self.z[:, j])
        rows: Any = slice(None) if has.all() else np.flatnonzero(has)  # a slice copies nothing
        noise, slopes = self.noises[j % len(self.noises)], self.gradients[j % len(self.gradients)]
        noise = noise[rows] if noise is not None and noise.ndim else noise
        z, levels = self.z[rows, j, None], self.levels[rows]
        return CheckedRows(self.x[rows], z, (noise,), levels, (slopes and slopes.take(rows),))


@dataclass(frozen=True, eq=False)
class Dataset:
    """All that a fit is given.

    Attributes:
        levels: each level's inputs and options, with its first output.
        rows: each level's rows, with all outputs.
        transforms: by output, the one that it takes wherever a level names none.
    """

    levels: tuple[LevelData, ...]
    rows: tuple[CheckedRows, ...]
    outputs: Outputs
    transforms: Mapping[int, str] = field(default_factory=dict)

    def on(self, inputs: Inputs) -> "Dataset":
        """The same rows, with these ranges of the inputs."""
        return replace(self, levels=tuple(replace(level, inputs=inputs) for level in self.levels))

    @property
    def tables(self) -> list[np.ndarray]:
        """Each level's outputs, (n, m)."""
        return [rows.z for rows in self.rows]

    def output_name(self, j: int) -> str | None:
        is_unnamed = self.outputs.size == 1 and self.outputs.names is None
        return None if is_unnamed else self.outputs.labels[j]

    def of_output(self, j: int) -> tuple[LevelData, ...]:
        """The observed levels of a model of this output alone."""
        alone = [rows.of_output(j) for rows in self.rows]
        levels = [
            replace(lv, x=r.x, noise=r.noises[0], gradients=r.gradients[0])
            for lv, r in zip(self.levels, alone, strict=True)
        ]
        if j in self.transforms:
            named = {"output_transform": self.transforms[j]}
            options = (LevelOptions.first_given(vars(lv.options), named) for lv in levels)
            levels = [replace(lv, options=own) for lv, own in zip(levels, options, strict=True)]
        for level, rows in zip(self.levels, alone, strict=True):
            _check_enough(level, len(rows.x), f"rows with {self.outputs.labels[j]}")
        return with_outputs(levels, [rows.z[:, 0] for rows in alone])


def checked_dataset(
    levels: Any,
    categorical: Any = None,
    *,
    periodic: Any = None,
    ordered: bool = True,
    allow_missing: bool | None = None,
    **shared: Any,
) -> Dataset:
    """`shared` holds the options for the levels that do not set their own."""
    given = as_levels(levels)
    columns = outputs_of(given)._replace(
        may_be_missing=bool(switch("allow_missing", allow_missing))
    )
    inputs = inputs_of([level.x for level in given], categorical, ordered=ordered)
    return dataset_of(given, with_periods(inputs, periodic), columns, shared, ordered)


def dataset_of(
    given: Sequence[Level],
    inputs: Inputs,
    columns: Outputs,
    shared: Mapping[str, Any],
    ordered: bool,
    *,
    is_coded: bool = False,
) -> Dataset:
    """With `is_coded` the inputs are the model's own, as a saved file has them."""
    rows: list[CheckedRows] = []
    options = [LevelOptions.first_given(vars(level), shared) for level in given]
    for k, level in enumerate(given):
        tables = _in_models_order(replace(level, noise=options[k].noise), inputs, columns)
        rows.append(_checked_rows(f"level {k}", tables, k, inputs, columns, is_coded))
    inputs = inputs.fitted_to([each.x for each in rows])
    levels = (_checked_level(k, rows, own, inputs, ordered) for k, own in enumerate(options))
    return Dataset(tuple(levels), tuple(rows), columns)


def checked_new_rows(
    new: Level,
    level: Any,
    *,
    of: Sequence[LevelData],
    columns: Outputs,
) -> CheckedRows:
    """The rows that `update` adds to the levels `of` a model. One row may lack its first axis."""
    inputs = of[0].inputs
    new = _in_models_order(new, inputs, columns)
    x: Any = new.x
    z: Any = new.z
    noise, gradients = new.noise, new.gradients
    if columns.size == 1:
        z = z if checks.shape_of(z) or isinstance(z, list | tuple) else np.atleast_1d(z)
    elif isinstance(z, Mapping) or len(checks.shape_of(z)) == 1:
        z = np.array([checks.per_input("z", z, columns.names)], dtype=object)
    highest = max((level_index(k, len(of)) for k in np.ravel(level).tolist()), default=0)
    width = len(inputs)
    used, shape = inputs.used(highest), checks.shape_of(x)
    size = len(x) if isinstance(x, Mapping) else math.prod(shape)
    if len(shape) < 2 and checks.shape_of(z)[:1] == (1,) and size in (width, len(used)):
        labels = inputs.names if size == width else [inputs[i].name for i in used]
        is_named = isinstance(x, Mapping) or (inputs.given_names and size > 1)
        point = checks.per_input("x", x, labels if is_named else None)
        x = np.array(point, dtype=object).reshape(1, -1)
        z = np.asarray(z) if columns.size == 1 else z
        gradients = as_one_row(gradients, inputs, columns.size)
    else:
        *_, level, noise = checks.aligned({"x": x, "z": z, "level": level, "noise": noise})
    noise = "estimate" if noise is None else noise
    new = replace(new, x=x, z=z, noise=noise, gradients=gradients)
    rows = _checked_rows("the new rows", new, highest, inputs, columns)
    inputs.check("the new rows", rows.x)
    return rows._replace(levels=level_of_each(level, len(rows.x), len(of)))


def level_of_each(level: Any, rows: int, count: int) -> np.ndarray:
    """Each row's level from 0, given one level for all rows or one for each."""
    if np.ndim(level) and (rows or len(level)):
        checks.vector("level", level, rows)
    return np.array([level_index(k, count) for k in np.resize(level, rows).tolist()])


def as_levels(levels: Any) -> list[Level]:
    """Pairs and DataFrames as `Level`s. A frame's last column is the output, or a new input."""
    if not isinstance(levels, list | tuple) or not levels:
        raise ValueError("Pass the levels as a list, cheapest first: [(x_low, z_low), (x, z)].")
    given, first, remedy = [], None, "pass each level as a pair (x, z)"
    for index, level in enumerate(levels):
        if hasattr(level, "iloc") and hasattr(level, "columns"):
            columns, last = checks.column_names(level), -1
            if first and columns:
                (last,) = checks.positions(first[-1:], columns, f"Level {index}")
                if checks.shares_names(columns[-1:], first):
                    check_same_output("One level", first[-1], f"level {index}", columns[-1], remedy)
            first = first or columns
            others = np.delete(np.arange(level.shape[1]), last)
            level = (level.iloc[:, others], level.iloc[:, last])
            check_no_counter(level[:1], remedy, by_name_only=True)
        if isinstance(level, tuple | list) and len(level) == 2:
            level = Level(*level)
        if not isinstance(level, Level):
            raise ValueError(
                f"Level {index} is not an (x, z) pair, a Level or a DataFrame. Pass a list of "
                "those, even for one level: [(x, z)]."
            )
        given.append(level)
    return given


def _in_models_order(given: Level, inputs: Inputs, columns: Outputs) -> Level:
    """Arrays of gradients and noises follow the columns of the tables that they come with."""

    def ordered(array: Any) -> Any:
        if isinstance(array, Mapping) and columns.size > 1:  # a table for each output
            return {
                name: checks.in_order_of(given.x, inputs.names, own, -1)
                for name, own in array.items()
            }
        array = checks.in_order_of(given.x, inputs.names, array, -1)
        has_outputs = len(checks.shape_of(array)) > max(len(checks.shape_of(given.x)), 1)
        return checks.in_order_of(given.z, columns.names, array, -2) if has_outputs else array

    if len(checks.shape_of(noise := given.noise)) == 2:  # a column for each output
        noise = checks.in_order_of(given.z, columns.names, noise, -1)
    slopes = {name: ordered(getattr(given, name)) for name in ("gradients", "gradient_noise")}
    return replace(given, noise=noise, **slopes)


def _checked_rows(
    where: str,
    given: Level,
    level: int,
    inputs: Inputs,
    columns: Outputs,
    is_coded: bool = False,
) -> CheckedRows:
    x, z, noise = given.x, given.z, given.noise
    coding = Inputs.real(len(inputs)) if is_coded else inputs
    coded = coding.coded(f"x of {where}", x, level)
    table = columns.checked(f"z of {where}", z, len(coded))
    checks.check_same_rows({"x": x, f"z of {where}": z})
    check_size(f"x of {where}", coded)
    *_, noise = checks.aligned({"x": x, "z": z, f"noise of {where}": noise})
    noises = tuple(checked_noise(where, each, len(coded)) for each in columns.noises(noise))
    labelled = z if checks.row_labels(x) is None else x
    layout = TableShape(level, coded.shape, inputs, columns.labels)
    gradients = checked_gradients(where, labelled, given.gradients, given.gradient_noise, layout)
    return CheckedRows(coded, table, noises, np.broadcast_to(level, len(coded)), gradients)


def checked_noise(where: str, noise: Any, n: int) -> np.ndarray | None:
    """The known variance, as () or (n,); None if it is to be estimated."""
    name = f"noise of {where}"
    if isinstance(noise, str | bool):
        if noise != "estimate":
            raise ValueError(f"{name} is {noise!r}; pass 'estimate' or the known variance.")
        return None
    variances = checks.finite(name, noise) if np.ndim(noise) == 0 else checks.vector(name, noise, n)
    if variances.min() < 0:
        row = f" in row {variances.argmin()}" if variances.ndim else ""
        raise ValueError(f"{name} is negative{row}; pass variances of 0 or more.")
    return variances


def _checked_level(
    index: int,
    rows: Sequence[CheckedRows],
    options: LevelOptions,
    inputs: Inputs,
    ordered: bool,
) -> LevelData:
    """Check the options against the inputs. `with_outputs` checks the outputs."""
    x, z, noise = rows[index].x, rows[index].z[:, 0], rows[index].noises[0]
    if ordered:
        parents = tuple(range(index)[-1:])
    else:  # the sources feed only the top level
        parents = tuple(range(index)) if index == len(rows) - 1 else ()
    where, width = f"level {index}", x.shape[1]
    if not parents:  # it has no use for rho, but a misspelt name is still an error
        resolve(f"scaling of {where}", options.scaling, BASES)
    kernel = options.kernel
    functions = {
        "kernel": None if kernel is None else checked_kernel(where, kernel, width),
        "trend": checked_basis("trend", where, options.trend, x),
        "scaling": checked_basis("scaling", where, options.scaling, x) if parents else zero,
    }
    priors = Priors() if options.priors is None else in_order(options.priors, inputs.given_names)
    if not isinstance(priors, Priors) or np.size(np.array(priors.length_scale)) not in (1, width):
        raise ValueError(f"priors of {where} must be a Priors with 1 or {width} length scales.")
    structure = {
        name: LEVEL_OPTIONS[name].checked(f"{name} of {where}", getattr(options, name))
        for name in STRUCTURE_OPTIONS
    }
    options = LevelOptions(priors=priors, **functions, **structure)
    lacking = inputs.lacking.get(index, ())
    level = LevelData(index, x, z, noise, options, inputs, parents, lacking)
    _check_enough(level, len(z), "rows")
    return level


def _check_enough(level: LevelData, count: int, rows: str) -> None:
    if count < level.fewest_rows:
        raise ValueError(
            f"Level {level.index} has too few {rows}: {count}, where its trend and scaling bases "
            f"need at least {level.fewest_rows}. Add rows, or choose smaller bases."
        )


def with_outputs(
    levels: Sequence[LevelData], outputs: Sequence[np.ndarray]
) -> tuple[LevelData, ...]:
    """The observed levels with these outputs, once they are known to suit the inputs and noise."""
    observed = [replace(lv.observed, z=z.copy()) for lv, z in zip(levels, outputs, strict=True)]
    for level in observed:
        check_size(f"z of level {level.index}", level.z)
        if level.gradients is not None:
            check_size(f"gradients of level {level.index}", np.nan_to_num(level.gradients.values))
        _check_repeats(level)
    return tuple(observed)


def check_size(name: str, array: np.ndarray) -> None:
    sizes = np.abs(array).reshape(len(array), -1).max(1)
    if (size := sizes.max()) > 1e100 or 0 < size < 1e-100:
        raise ValueError(
            f"{name} is of size {size:.0e} in row {sizes.argmax()}; use units nearer to 1 or, if "
            "that marks a failed run, remove the row."
        )


def _check_repeats(level: LevelData) -> None:
    if level.noise is None:
        return
    exact = np.flatnonzero(level.known_noise == 0)
    twins = exact[first_equal_rows(level.points[exact])]
    conflicts = np.abs(level.z[exact] - level.z[twins]) > 1e-9 * level.spread
    if conflicts.any():
        at = conflicts.argmax()
        raise ValueError(
            f"Rows {twins[at]} and {exact[at]} of level {level.index} repeat an input with "
            "different outputs, which noise=0 rules out; let the noise be estimated, or average "
            "the repeats."
        )
