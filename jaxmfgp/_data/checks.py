"""Put checked arrays and options together into an observed level, or refuse with a remedy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmfgp._checks.scalars import resolve
from jaxmfgp._data.functions import checked_basis, checked_kernel
from jaxmfgp._data.level_data import LevelData, Requested
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LEVEL_OPTIONS, STRUCTURE_OPTIONS, Default, LevelOptions
from jaxmfgp._data.priors import Priors
from jaxmfgp._data.rows import Bases
from jaxmfgp._math.bases import BASES, zero


class InputBox(NamedTuple):
    """Each input's range over all levels. A category's, or a constant input's, has length 1."""

    corner: np.ndarray
    span: np.ndarray


def input_box(inputs: Sequence[np.ndarray], names: Names) -> InputBox:
    corners = np.vstack([(x.min(0), x.max(0)) for x in inputs])
    for index, lacking in names.lacking.items():
        corners[2 * index : 2 * index + 2, lacking] = corners[-1, lacking]
    corner, span = corners.min(0), np.ptp(corners, axis=0)
    span[span == 0] = 1.0
    corner[[*names.categories]], span[[*names.categories]] = 0.0, 1.0
    return InputBox(corner, span)


def parent_indices(index: int, count: int, *, ordered: bool) -> tuple[int, ...]:
    """The levels that one of `count` is built on. Unordered sources feed only the top level."""
    if ordered:
        return (index - 1,) if index else ()
    return tuple(range(index)) if index == count - 1 else ()


def checked_level(
    index: int,
    parents: tuple[int, ...],
    x: np.ndarray,
    z: np.ndarray,
    noise: np.ndarray | None,
    options: LevelOptions,
    names: Names,
    box: InputBox,
) -> LevelData:
    """Check the options against the inputs. `with_outputs` checks the outputs."""
    where, width = f"level {index}", x.shape[1]
    is_kernel_open = isinstance(options.kernel, Default)
    if not parents:  # it has no use for rho, but a misspelt name is still an error
        resolve(f"scaling of {where}", options.scaling, BASES)
    kernel = checked_kernel(where, options.kernel() if is_kernel_open else options.kernel, width)
    bases = Bases(
        checked_basis("trend", where, options.trend, x),
        checked_basis("scaling", where, options.scaling, x) if parents else zero,
    )
    priors = Priors() if options.priors is None else options.priors
    if not isinstance(priors, Priors) or np.size(np.array(priors.length_scale)) not in (1, width):
        raise ValueError(f"priors of {where} must be a Priors with 1 or {width} length scales.")
    structure = {
        name: LEVEL_OPTIONS[name].checked(f"{name} of {where}", getattr(options, name))
        for name in STRUCTURE_OPTIONS
    }
    requested, lacking = (
        Requested(kernel, is_kernel_open, **structure),
        names.lacking.get(index, ()),
    )
    counts = {i: len(labels) for i, labels in names.categories.items() if i not in lacking}
    level = LevelData(
        index, x, z, noise, bases, priors, box.span, box.corner, requested, parents, counts, lacking
    )
    if len(z) < (needed := max(level.n_coefficients + 1, 2)):
        raise ValueError(
            f"Level {index} has too few rows: {len(z)}, where its trend and scaling bases need at "
            f"least {needed}. Add rows, or choose smaller bases."
        )
    return level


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
    if (size := np.abs(array).max()) > 1e100 or 0 < size < 1e-100:
        raise ValueError(f"{name} is of size {size:.0e}; use units nearer to 1.")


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
