"""Warnings about data that is allowed, but probably not meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxmfgp._data.level_data import LevelData


def concerns(levels: Sequence[LevelData], *, check_order: bool) -> Iterator[str]:
    for lower, level in zip([None, *levels[:-1]], levels, strict=True):
        if check_order and lower is not None and len(level.observed) > len(lower.observed):
            yield (
                f"Level {level.index} has more rows ({len(level.observed)}) than the level below "
                f"({len(lower.observed)}). Check the order: the cheapest level comes first."
            )
        if len(level) < level.n_coefficients + 3:
            yield (
                f"Level {level.index} has {len(level)} rows for {level.n_coefficients} "
                "coefficients, too few to identify its noise and length scales. Add rows."
            )
        for name, design in (("trend", level.trend), ("scaling", level.scaling)):
            if len(unused := np.flatnonzero(~design.whitener.any(axis=0))):
                yield (
                    f"The data of level {level.index} cannot identify columns {unused.tolist()} of "
                    f"its {name} basis, so they are left out. An input may be constant there, or "
                    "so far from 0 that it needs centring."
                )
