"""Where runs may be made, and which points the user cares about."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data import scalars
from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.columns import encoded
from jaxmfgp._data.names import codes_of
from jaxmfgp._decisions.extent import Extent
from jaxmfgp._decisions.limits import Limits
from jaxmfgp._decisions.region import Region


class Fidelity(NamedTuple):
    """The inputs that only set a run's accuracy, such as a mesh size, and their target values."""

    is_fidelity: np.ndarray  # (d,)
    targets: np.ndarray  # (d,), coded; 0 for the other inputs

    @classmethod
    def checked(cls, fidelity: Any, extent: Extent) -> "Fidelity":
        if not isinstance(fidelity := {} if fidelity is None else fidelity, Mapping):
            raise ValueError("fidelity must be a dict, such as {'mesh_size': 0.1}.")
        width, labels = len(extent.lower), extent.names.categories
        is_fidelity, targets = np.zeros(width, bool), np.zeros(width)
        columns = chosen_columns("fidelity", [*fidelity], extent.input_names)
        for i, value in zip(columns, fidelity.values(), strict=True):
            place = f"The fidelity of {extent.input_names[i]}"
            if is_fidelity[i]:
                raise ValueError(f"{place} is given twice; give it once.")
            is_fidelity[i] = True
            targets[i] = (
                codes_of([value], labels[i], place)[0]
                if i in labels
                else scalars.number(place, value)
            )
        return cls(is_fidelity, targets)

    def at_targets(self, x: Any) -> Any:
        """The points with their fidelities at the targets. NumPy in gives NumPy out."""
        return x.__array_namespace__().where(self.is_fidelity[None], self.targets[None], x)


@dataclass(frozen=True, eq=False)
class Scope:
    """The part of a question that `suggest` and `pareto_front` share.

    Attributes:
        candidates: the allowed ones, coded; None if the region is to be searched.
        is_spanned: whether the region is only the box round the candidates or the samples.
    """

    region: Region
    candidates: np.ndarray | None
    fidelity: Fidelity
    is_spanned: bool

    @classmethod
    def checked(
        cls,
        extent: Extent,
        *,
        bounds: Any,
        candidates: Any,
        allowed: Any,
        integer: Any,
        fidelity: Any,
        samples: np.ndarray | None = None,
        is_at_targets: bool = False,
    ) -> "Scope":
        """`samples` of the inputs' distribution give the box, if nothing else does.

        With `is_at_targets`, all points have the target fidelity, and must be allowed there.
        """
        names, width = extent.names, len(extent.lower)
        whole = chosen_columns("integer", integer, extent.input_names)
        limits = Limits.checked(allowed, names, width, for_candidates=candidates is not None)
        targets = Fidelity.checked(fidelity, extent)
        moved = targets.at_targets if is_at_targets else np.asarray
        options = None if candidates is None else moved(_candidates(candidates, extent, whole))
        if options is not None and limits and not len(options := options[limits.allow(options)]):
            raise ValueError("No candidate is allowed; check the limits, or pass other candidates.")
        spanned = None if bounds is not None else samples if options is None else options
        if spanned is not None:
            region = Region.spanned(spanned, names, whole)
        elif bounds is None and len(names.categories) < width:
            raise ValueError("Say where to look: pass bounds=[(lower, upper), ...] or candidates=.")
        else:
            region = Region.checked(bounds, names, width, whole)
        if is_at_targets:
            region = region.holding(np.flatnonzero(targets.is_fidelity).tolist(), targets.targets)
        region = region.within(limits, is_searched=options is None or bounds is not None)
        return cls(region, options, targets, spanned is not None)

    def allowed_designs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Runs moved into the region and to the target fidelity, and whether each is allowed."""
        moved = self.region.nearest(rows)
        return self.fidelity.at_targets(moved), self.region.allows(moved)


def _candidates(given: Any, extent: Extent, whole: list[int]) -> np.ndarray:
    options = encoded("x", given, extent.names, len(extent.lower))
    if not len(options):
        raise ValueError("candidates is empty; pass at least one row.")
    if (broken := np.argwhere(options[:, whole] % 1)).size:
        row, name = broken[0, 0], extent.input_names[whole[broken[0, 1]]]
        raise ValueError(f"Row {row} of candidates has no integer for {name}; round or drop it.")
    return options
