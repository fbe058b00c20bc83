"""Data that is allowed, but probably not meant: the warnings about it, and the refusals."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.labels import Label, spelling
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.screening import are_far_beyond, decades_spanned, failure_codes, stray_rows
from jaxmfgp._data.words import listed
from jaxmfgp._math.kernels import KERNELS

_SAMPLED_ROWS = 20_000
_ISOLATED = 8  # times the gap between the most crowded quarter of the rows


class CheckContext(NamedTuple):
    """What decides which checks apply, and which remedies they advise.

    Attributes:
        is_first_design: false in a campaign, and once `update` has added rows. A design loop may
            favour any level and crowd its rows anywhere, which then earns no warning.
        is_estimated: false if those rows were added without a new fit.
    """

    settings: Settings
    is_first_design: bool = True
    is_estimated: bool = True

    def is_neglected(self, option: str, level: LevelData) -> bool:
        """Whether neither the user nor the preset has seen to one of a level's options."""
        is_given = getattr(level.options, option) is not None
        return not is_given and not self.settings.is_open(option, level.options)

    def outlier_remedy(self, level: LevelData) -> str | None:
        """None if the fit has dealt with the level's outliers, or the user wants them kept."""
        is_neglected = self.is_neglected("robust", level)
        return "fit with the default preset or robust=True" if is_neglected else None

    def comparable(self, level: LevelData, rows: Iterable[int]) -> list[int]:
        """Of some observed rows that stand out, those that should be like the others.

        Where a search has crowded its rows together, any row far from them stands out.
        """
        if self.is_first_design or not (rows := [*rows]):
            return [*rows]
        x, sites = np.unique(level.observed.x / level.span, axis=0, return_inverse=True)
        gaps = KDTree(x).query(x, k=2)[0][:, 1]
        return [row for row in rows if gaps[sites[row]] <= _ISOLATED * np.quantile(gaps, 0.25)]


def concerns(levels: Sequence[LevelData], context: CheckContext) -> Iterator[str]:
    inputs = levels[0].inputs
    yield from _sizes(levels, check_order=context.is_first_design)
    for level in levels:
        yield from _outputs(level, context)
    yield from _inputs(levels, inputs, context)
    if context.is_first_design:
        yield from _spellings(levels, inputs)


def has_plain_fault(level: LevelData, context: CheckContext) -> bool:
    """Whether its outputs alone earn it a warning, or did so when it was first fitted."""
    return any(_outputs(level, context._replace(is_first_design=True)))


def _spellings(levels: Sequence[LevelData], inputs: Inputs) -> Iterator[str]:
    for column, labels in inputs.categories.items():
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
                    f"The input {inputs[column].name} has both {labels[other]!r} and {label!r}, "
                    "which count as two categories. If they are one, spell them alike."
                )


def rows_look_wrong(level: LevelData, rows: Iterable[int]) -> str:
    rows = sorted(rows)
    subject = "Row {} of level {} looks" if len(rows) == 1 else "Rows {} of level {} look"
    return f"{subject.format(listed(rows), level.index)} wrong"


def outlier_message(level: LevelData, rows: Iterable[int], why: str, remedy: str) -> str:
    return (
        f"{rows_look_wrong(level, rows)}: {why}, which can spoil the whole fit. Correct or remove "
        f"such rows, or {remedy}."
    )


def _outputs(level: LevelData, context: CheckContext) -> Iterator[str]:
    observed, z = level.observed, level.observed.z
    is_exact = level.noise is not None and not level.noise.any()
    if observed.has_copied_rows and level.replicates is None and not is_exact:
        first = np.flatnonzero(observed.copies != np.arange(len(z)))
        yield (
            f"Level {level.index} has {len(first)} exact copies of rows, such as row {first[0]} of "
            f"row {observed.copies[first[0]]}. They make its outputs look more precise than they "
            "are. Remove them, or pass noise=0 if the level has no noise."
        )
    is_scale_open = context.is_first_design and context.is_neglected("output_transform", level)
    if is_scale_open and (decades := decades_spanned(z)):
        yield (
            f"The outputs of level {level.index} span {decades:.0f} decades, so the largest "
            "rule the fit. Fit with the default preset, or output_transform='log'."
        )
    elif (remedy := context.outlier_remedy(level)) and len(rows := stray_rows(level.z)):
        stray = context.comparable(level, level.good_rows[np.isin(level.sites, rows)])
        if stray:
            why = f"the output {z[stray[0]]:g} is far beyond the others"
            yield outlier_message(level, stray, why, remedy)


def _inputs(levels: Sequence[LevelData], inputs: Inputs, context: CheckContext) -> Iterator[str]:
    lowest, coarse = levels[0], []
    may_warp = lowest.options.kernel in KERNELS.values() and context.is_neglected("warp", lowest)
    for i in range(len(levels[0].span)):
        having = [level for level in levels if i not in level.lacking]
        column = np.concatenate([lv.x[:: -(-len(lv) // _SAMPLED_ROWS), i] for lv in having])
        name, count = inputs[i].name, len(np.unique(column))
        if i in lowest.logarithmic:
            continue
        if i in inputs.categories:
            if context.is_first_design and count > 0.9 * sum(len(lv.observed) for lv in having):
                yield (
                    f"Nearly every row has its own category of {name}, so nothing can be learned "
                    "of it. If it identifies the rows, leave it out."
                )
        elif i in having[0].coarse_inputs:
            if "gaps" not in context.settings.defaults.terms and count <= len(having[0]) / 2:
                coarse.append(f"{name} takes only {count} values")
        elif not may_warp or not (decades := decades_spanned(column)):
            yield from _stray_inputs(having, i)
        elif context.is_first_design:
            yield (
                f"The input {name} spans {decades:.0f} decades in level 0 and any above it, "
                "which one length scale cannot follow. Fit with the default preset or warp=True, "
                "or pass its logarithm."
            )
    if coarse and context.is_first_design:
        yield (
            f"In level 0 and any above it, the input {listed(coarse)}. The fit cannot know what "
            "lies between them, and its intervals there may be far too narrow. Predict only at "
            "those values, add rows between them, fit with the default preset, or name a switch in "
            "categorical=."
        )


def _stray_inputs(levels: Sequence[LevelData], column: int) -> Iterator[str]:
    is_wanted = all(level.options.robust is False for level in levels)
    if not is_wanted and (found := stray_input(levels, column)):
        yield f"{found}. If that marks a missing value or is a slip, correct or remove such rows."


def stray_input(levels: Sequence[LevelData], column: int) -> str | None:
    """Where an input has values far beyond all its others, in words."""
    levels = [level.observed for level in levels if column not in level.lacking]
    values = np.concatenate([level.x[:, column] for level in levels])
    rows = failure_codes(values)
    if not len(rows) and len(rows := stray_rows(values)):
        rows = rows[are_far_beyond(np.delete(values, rows), values[rows])]
    if not len(rows):
        return None
    starts = np.cumsum([0, *map(len, levels)])
    k = int(np.searchsorted(starts, rows[0], side="right")) - 1
    own = rows[rows < starts[k + 1]] - starts[k]
    return (
        f"In row {listed(own.tolist())} of level {levels[k].index}, the input "
        f"{levels[k].inputs[column].name} is {values[rows[0]]:g}, far beyond its other values"
    )


def refuse_slips(levels: Sequence[LevelData], settings: Settings) -> None:
    """Refuse what would spoil a default fit, where only the user can say what was meant.

    A fit can give a row's output no weight. But a stray input stretches the range that all levels
    share, and a table in which every row repeats may be a pasted one or a solver without noise.
    """
    unchecked = [level.observed for level in levels if settings.is_open("robust", level.options)]
    if len(unchecked) == len(levels):
        for column in range(len(levels[0].inputs)):
            if column not in levels[0].inputs.categories and (found := stray_input(levels, column)):
                raise ValueError(
                    f"{found}. If that marks a missing value or is a slip, correct or remove such "
                    "rows. If it is right, fit with robust=False, which keeps every row."
                )
    for level in unchecked:
        has_noise = level.noise is None or level.noise.any()
        if has_noise and np.ptp(level.z) and 1 not in np.bincount(level.copies):
            raise ValueError(
                f"Every row of level {level.index} has an exact copy, as if its table had been "
                "pasted twice; remove the copies. If they are repeated runs of a solver without "
                "noise, pass noise=0. To count each once, pass robust=True."
            )


def refuse_wrong_order(levels: Sequence[LevelData], settings: Settings) -> None:
    """A level with over twice the rows of the one below is far likelier to be the cheaper one."""
    for level in levels:
        below = max((len(levels[k].observed) for k in level.parents), default=np.inf)
        if len(level.observed) > 2 * below and settings.is_open("robust", level.options):
            raise ValueError(
                f"Level {level.index} has {len(level.observed)} rows, and the level below only "
                f"{below}. Put the cheapest level first. If the order is right, pass robust=True, "
                "which skips this check."
            )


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
            is_meant = design.values.any(axis=0) | level.is_on_a_line.all()
            if len(unused := np.flatnonzero(~design.whitener.any(axis=0) & is_meant)):
                yield (
                    f"The data of level {level.index} cannot identify columns {unused.tolist()} of "
                    f"its {name} basis, so they are left out. An input may be constant there, or "
                    "so far from 0 that it needs centring."
                )
