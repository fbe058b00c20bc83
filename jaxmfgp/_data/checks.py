"""From what the user passed to checked levels, or to an error with a remedy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import finite, vector
from jaxmfgp._checks.labels import aligned, check_same_rows, column_names, positions
from jaxmfgp._checks.scalars import resolve
from jaxmfgp._data import inputs
from jaxmfgp._data.functions import checked_basis, checked_kernel
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData, Requested
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LEVEL_OPTIONS, STRUCTURE_OPTIONS, Default, LevelOptions
from jaxmfgp._data.preparation import prepared
from jaxmfgp._data.priors import Priors, in_order
from jaxmfgp._data.rows import Bases
from jaxmfgp._math.bases import BASES, zero


def checked_levels(
    levels: Any, preset: str | None = None, categorical: Any = None, **shared: Any
) -> tuple[tuple[LevelData, ...], Names]:
    """`shared` holds the options for the levels that do not set their own."""
    described = as_levels(levels)
    output = next((own[0] for d in described[::-1] if (own := column_names(d.z))), None)
    names = replace(inputs.describe([level.x for level in described], categorical), output=output)
    coded: list[Level] = []
    for index, level in enumerate(described):
        width = np.shape(coded[0].x)[1] if coded else None
        x, z = checked_rows(f"level {index}", level.x, level.z, names, width, index)
        options = LevelOptions.first_given(vars(level), shared)
        *_, noise = aligned({"x": level.x, "z": level.z, f"noise of level {index}": options.noise})
        options = replace(options, noise=noise, priors=in_order(options.priors, names.inputs))
        coded.append(Level(x, z, **vars(options)))
    return from_coded(coded, names, preset), names


def from_coded(levels: Sequence[Level], names: Names, preset: str | None) -> tuple[LevelData, ...]:
    """From levels that hold the model's own inputs and one output, as checked arrays."""
    arrays = [np.asarray(level.x) for level in levels]
    corners = np.vstack([(x.min(0), x.max(0)) for x in arrays])
    for index, lacking in names.lacking.items():
        corners[2 * index : 2 * index + 2, lacking] = corners[-1, lacking]
    corner, span = (
        corners.min(0),
        np.where(np.ptp(corners, axis=0) > 0, np.ptp(corners, axis=0), 1.0),
    )
    corner[[*names.categories]], span[[*names.categories]] = 0.0, 1.0
    data = [
        _level_data(
            k, x, np.asarray(own.z), corner, span, LevelOptions.first_given(vars(own)), names
        )
        for k, (own, x) in enumerate(zip(levels, arrays, strict=True))
    ]
    if preset == "auto" or names.categories or any(level.requested.needs_search for level in data):
        data = [replace(level, is_structured=True) for level in data]
    return tuple(map(as_asked, data))


def with_outputs(
    levels: Sequence[LevelData], outputs: Sequence[np.ndarray]
) -> tuple[LevelData, ...]:
    """The same inputs and options, with other outputs."""
    observed = [
        replace(level.observed, z=z.copy()) for level, z in zip(levels, outputs, strict=True)
    ]
    for level in observed:
        _check_repeats(level)
    return tuple(map(as_asked, observed))


def checked_rows(
    where: str, x: Any, z: Any, names: Names, width: int | None, level: int = -1
) -> tuple[np.ndarray, np.ndarray]:
    coded = inputs.encoded(f"x of {where}", x, names, width, level)
    outputs = vector(f"z of {where}", z, len(coded))
    check_same_rows({"x": x, f"z of {where}": z})
    for name, array in (("x", coded), ("z", outputs)):
        if (size := np.abs(array).max()) > 1e100 or 0 < size < 1e-100:
            raise ValueError(f"{name} of {where} is of size {size:.0e}; use units nearer to 1.")
    return coded, outputs


def checked_noise(where: str, noise: Any, n: int) -> np.ndarray | None:
    name = f"noise of {where}"
    if isinstance(noise, str | bool):
        if noise != "estimate":
            raise ValueError(f"{name} is {noise!r}; pass 'estimate' or the known variance.")
        return None
    variances = finite(name, noise) if np.ndim(noise) == 0 else vector(name, noise, n)
    if variances.min() < 0:
        row = f" in row {variances.argmin()}" if variances.ndim else ""
        raise ValueError(f"{name} is negative{row}; pass variances of 0 or more.")
    return variances


def as_levels(levels: Any) -> list[Level]:
    if not isinstance(levels, list | tuple) or not levels:
        raise ValueError("Pass the levels as a list, cheapest first: [(x_low, z_low), (x, z)].")
    described, output = [], None
    for index, level in enumerate(levels):
        if hasattr(level, "iloc") and hasattr(level, "columns"):
            columns = column_names(level)
            last = positions([output], columns, f"Level {index}")[0] if output and columns else -1
            output = output or (columns and columns[-1])
            others = np.delete(np.arange(level.shape[1]), last)
            level = (level.iloc[:, others], level.iloc[:, last])
        if isinstance(level, tuple | list) and len(level) == 2:
            level = Level(*level)
        if not isinstance(level, Level):
            raise ValueError(
                f"Level {index} is not an (x, z) pair, a Level or a DataFrame. Pass a list of "
                "those, even for one level: [(x, z)]."
            )
        described.append(level)
    return described


def _level_data(
    index: int,
    x: np.ndarray,
    z: np.ndarray,
    corner: np.ndarray,
    span: np.ndarray,
    options: LevelOptions,
    names: Names,
) -> LevelData:
    where, priors = f"level {index}", Priors() if options.priors is None else options.priors
    any_kernel = isinstance(options.kernel, Default)
    if index == 0:  # it has no use for rho, but a misspelt name is still an error
        resolve(f"scaling of {where}", options.scaling, BASES)
    kernel = checked_kernel(where, options.kernel() if any_kernel else options.kernel, len(span))
    bases = Bases(
        checked_basis("trend", where, options.trend, x),
        checked_basis("scaling", where, options.scaling, x) if index else zero,
    )
    if not isinstance(priors, Priors) or np.size(np.array(priors.length_scale)) not in (
        1,
        len(span),
    ):
        raise ValueError(f"priors of {where} must be a Priors with 1 or {len(span)} length scales.")
    structure = {
        name: LEVEL_OPTIONS[name].checked(f"{name} of {where}", getattr(options, name))
        for name in STRUCTURE_OPTIONS
    }
    noise, asked = (
        checked_noise(where, options.noise, len(z)),
        Requested(kernel, any_kernel, **structure),
    )
    lacking = names.lacking.get(index, ())
    counts = {i: len(labels) for i, labels in names.categories.items() if i not in lacking}
    level = LevelData(index, x, z, noise, bases, priors, span, corner, asked, counts, lacking)
    if len(z) < (needed := max(level.n_coefficients + 1, 2)):
        raise ValueError(
            f"Level {index} has too few rows: {len(z)}, where its trend and scaling bases need at "
            f"least {needed}. Add rows, or choose smaller bases."
        )
    _check_repeats(level)
    return level


def as_asked(level: LevelData) -> LevelData:
    transform = level.requested.output_transform
    return prepared(level, transform if transform in ("log", "sqrt") else "none")


def _check_repeats(level: LevelData) -> None:
    if level.noise is None:
        return
    exact = np.flatnonzero(level.known_noise == 0)
    _, first, groups = np.unique(level.x[exact], axis=0, return_index=True, return_inverse=True)
    twins = exact[first[groups.ravel()]]
    conflicts = np.abs(level.z[exact] - level.z[twins]) > 1e-9 * level.spread
    if conflicts.any():
        at = conflicts.argmax()
        raise ValueError(
            f"Rows {twins[at]} and {exact[at]} of level {level.index} repeat an input with "
            "different outputs, which noise=0 rules out; let the noise be estimated, or average "
            "the repeats."
        )
