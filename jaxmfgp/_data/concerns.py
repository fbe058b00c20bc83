"""Warnings about data that is allowed, but probably not meant."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Label, Names, listed, spelling
from jaxmfgp._data.options import Settings
from jaxmfgp._math.kernels import KERNELS

_FEW_VALUES = 4
_SAMPLED_ROWS = 20_000


class Occasion(NamedTuple):
    """When the data is being checked.

    Attributes:
        is_first_design: false once `update` has added rows. A design loop may favour any level and
            crowd its rows anywhere, so their number and spread then earn no warning.
        is_estimated: false if those rows were added without a new fit.
    """

    settings: Settings
    is_first_design: bool = True
    is_estimated: bool = True

    def is_left_open(self, option: object) -> bool:
        """Whether neither the user nor the preset has seen to an option."""
        return option is None and self.settings.preset != "auto"

    def outlier_remedy(self, level: LevelData) -> str | None:
        """None if the fit has dealt with the level's outliers, or the user wants them kept."""
        if level.gradients is not None:
            return "pass robust=False to keep them" if level.options.robust is None else None
        if self.is_left_open(level.options.robust):
            return "fit with preset='auto' or robust=True"
        is_pending = not self.is_estimated and level.options.robust in (None, True)
        return "update with refit=True, which gives them no weight" if is_pending else None


def concerns(levels: Sequence[LevelData], names: Names, occasion: Occasion) -> Iterator[str]:
    yield from _sizes(levels, check_order=occasion.is_first_design)
    for level in levels:
        yield from _outputs(level, occasion)
    yield from _inputs(levels, names, occasion)
    if occasion.is_first_design:
        yield from _spellings(levels, names)


def has_plain_fault(level: LevelData, occasion: Occasion) -> bool:
    """Whether its outputs alone earn it a warning, or did so when it was first fitted."""
    return any(_outputs(level, occasion._replace(is_first_design=True)))


def _spellings(levels: Sequence[LevelData], names: Names) -> Iterator[str]:
    for column, labels in names.categories.items():
        first: dict[Label, int] = {}
        for code, label in enumerate(labels):
            other = first.setdefault(key := spelling(label), code)
            # One table that has both "1.1" and "1.10" means two versions. Two tables may only
            # have been saved by two programs.
            is_meant = other == code or (
                not isinstance(key, str)
                and any(np.isin([other, code], lv.observed.x[:, column]).all() for lv in levels)
            )
            if not is_meant:
                yield (
                    f"The input {names.of_input(column)} has both {labels[other]!r} and {label!r}, "
                    "which count as two categories. If they are one, spell them alike."
                )


def stray_rows(values: np.ndarray) -> np.ndarray:
    """The rows far beyond all others, if they are few or all alike, as codes for failure are."""
    distinct, rows = np.unique(values), np.zeros(0, int)
    for low, high in sorted(product(range(4), repeat=2), key=sum)[1:]:
        if len(bulk := distinct[low : len(distinct) - high]) < 6:
            continue
        ends = np.r_[-np.inf, distinct, np.inf][[low, len(distinct) - high + 1]]
        if min(bulk[0] - ends[0], ends[1] - bulk[-1]) > 8 * (bulk[-1] - bulk[0]):
            rows = np.flatnonzero((values < bulk[0]) | (values > bulk[-1]))
    return rows if 2 * len(rows) < len(values) else rows[:0]


def outlier_message(level: LevelData, rows: Iterable[int], why: str, remedy: str) -> str:
    rows = sorted(rows)
    subject = "Row {} of level {} looks" if len(rows) == 1 else "Rows {} of level {} look"
    return (
        f"{subject.format(listed(rows), level.index)} wrong: {why}, which can spoil the whole fit. "
        f"Correct or remove such rows, or {remedy}."
    )


def _outputs(level: LevelData, occasion: Occasion) -> Iterator[str]:
    observed, z = level.observed, level.observed.z
    is_exact = level.noise is not None and not level.noise.any()
    if observed.has_copied_rows and level.replicates is None and not is_exact:
        first = np.flatnonzero(observed.copies != np.arange(len(z)))
        yield (
            f"Level {level.index} has {len(first)} exact copies of rows, such as row {first[0]} of "
            f"row {observed.copies[first[0]]}. They make its outputs look more precise than they "
            "are. Remove them, or pass noise=0 if the level has no noise."
        )
    transform = level.options.output_transform
    is_scale_open = occasion.is_first_design and occasion.is_left_open(transform)
    if is_scale_open and (decades := decades_spanned(z, crowding=0.06)):
        yield (
            f"The outputs of level {level.index} span {decades:.0f} decades, so the largest "
            "rule the fit. Fit with preset='auto', or output_transform='log'."
        )
    elif (remedy := occasion.outlier_remedy(level)) and len(rows := stray_rows(level.z)):
        rows = level.good_rows[np.isin(level.sites, rows)]
        why = f"the output {z[rows[0]]:g} is far beyond the others"
        yield outlier_message(level, rows, why, remedy)


def _inputs(levels: Sequence[LevelData], names: Names, occasion: Occasion) -> Iterator[str]:
    lowest, coarse = levels[0], []
    may_warp = lowest.kernel in KERNELS.values() and occasion.is_left_open(lowest.options.warp)
    for i in range(len(levels[0].span)):
        having = [level for level in levels if i not in level.lacking]
        column = np.concatenate([lv.x[:: -(-len(lv) // _SAMPLED_ROWS), i] for lv in having])
        name, count = names.of_input(i), len(np.unique(column))
        if i in names.logarithmic:
            continue
        if i in names.categories:
            if occasion.is_first_design and count > 0.9 * sum(len(lv.observed) for lv in having):
                yield (
                    f"Nearly every row has its own category of {name}, so nothing can be learned "
                    "of it. If it identifies the rows, leave it out."
                )
        elif 1 < count <= min(_FEW_VALUES, len(having[0]) / 2):
            count = len(np.unique(np.concatenate([level.x[:, i] for level in having])))
            coarse += [f"{name} takes only {count} values"] * (count <= _FEW_VALUES)
        elif not may_warp or not (decades := decades_spanned(column, crowding=0.05)):
            yield from _stray_inputs(having, i, name)
        elif occasion.is_first_design:
            yield (
                f"The input {name} spans {decades:.0f} decades in level 0 and any above it, "
                "which one length scale cannot follow. Fit with preset='auto' or warp=True, or "
                "pass its logarithm."
            )
    if coarse and occasion.is_first_design:
        yield (
            f"In level 0 and any above it, the input {listed(coarse)}. The fit cannot know what "
            "lies between them, and its intervals there may be far too narrow. Predict only at "
            "those values, add rows between them, or name a switch in categorical=."
        )


def _stray_inputs(levels: Sequence[LevelData], column: int, name: str) -> Iterator[str]:
    values = [level.observed.x[:, column] for level in levels]
    if len(rows := stray_rows(np.concatenate(values))):
        starts = np.cumsum([0, *map(len, values)])
        k = int(np.searchsorted(starts, rows[0], side="right")) - 1
        rows = rows[rows < starts[k + 1]] - starts[k]
        yield (
            f"In row {listed(rows.tolist())} of level {levels[k].index}, the input {name} is "
            f"{values[k][rows[0]]:g}, far beyond its other values. If that marks a missing value "
            "or is a slip, correct or remove such rows."
        )


def decades_spanned(values: np.ndarray, crowding: float) -> float:
    """How many the values span, if half are crowded near 0 and yet spread over decades; else 0."""
    sizes = np.abs(values[values != 0])
    if len(np.unique(sizes[:_SAMPLED_ROWS])) < 6 or values.min() < 0 < values.max():
        return 0.0
    least, median, large, most = np.quantile(sizes, [0, 0.5, 0.9, 1])
    is_spread = most > 300 * least and large > 4 * median and median < crowding * most
    return float(np.log10(most / least)) if is_spread else 0.0


def _sizes(levels: Sequence[LevelData], *, check_order: bool) -> Iterator[str]:
    for level in levels:
        below = max((len(levels[k].observed) for k in level.parents), default=np.inf)
        if check_order and len(level.observed) > below:
            yield (
                f"Level {level.index} has more rows ({len(level.observed)}) than "
                f"{'any source' if level.parents[1:] else 'the level below'} ({below}). Check the "
                "order: the cheapest level comes first."
            )
        if len(level) < level.n_coefficients + 3:
            yield (
                f"Level {level.index} has {len(level)} rows for {level.n_coefficients} "
                "coefficients, too few to identify its noise and length scales. Add rows."
            )
        for name, design in (("trend", level.trend), ("scaling", level.scaling)):
            is_meant = design.values.any(axis=0) | (not (level.categories or level.lacking))
            if len(unused := np.flatnonzero(~design.whitener.any(axis=0) & is_meant)):
                yield (
                    f"The data of level {level.index} cannot identify columns {unused.tolist()} of "
                    f"its {name} basis, so they are left out. An input may be constant there, or "
                    "so far from 0 that it needs centring."
                )
