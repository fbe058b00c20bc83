"""Choose between a fit for each output and components that they share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from jaxmfgp._checks.labels import aligned
from jaxmfgp._data import checks, outputs
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LevelOptions, Settings
from jaxmfgp._fitting.feasibility import check_feasible
from jaxmfgp._model import batch
from jaxmfgp._model.model import fitting
from jaxmfgp._model.outputs import components, field
from jaxmfgp._model.outputs.separate import Separate

# Up to this many outputs are fitted separately after all, if components would miss so much.
_FEW_ENOUGH, _NOTABLY_MISSED = 64, 0.01


def plan(levels: Sequence[Level], settings: Settings, shared: dict[str, Any]) -> batch.Plan:
    tables, names = outputs.checked_tables(levels)
    count, given = (
        tables[0].shape[1],
        [LevelOptions.first_given(vars(own), shared) for own in levels],
    )
    noises = [
        aligned({"x": level.x, "z": level.z, f"noise of level {k}": options.noise})[-1]
        for k, (level, options) in enumerate(zip(levels, given, strict=True))
    ]

    def checked(j: int, **changes: Any) -> tuple[tuple[LevelData, ...], Names]:
        own = [
            replace(level, z=z[:, j], noise=outputs.noise_of(noise, j, names, count), **changes)
            for level, z, noise in zip(levels, tables, noises, strict=True)
        ]
        data, columns = checks.checked_levels(own, settings.preset, **shared)
        check_feasible(data, settings)
        return data, replace(columns, output=(names or outputs.default_names(count))[j])

    is_asked = settings.outputs == "components" or settings.n_components is not None
    is_open = settings.outputs == "auto" and count > components.MOST
    if is_asked or (is_open and (count > _FEW_ENOUGH or not any(map(_obstacle, given)))):
        for reason in filter(None, map(_obstacle, given)):
            raise ValueError(f"The components of a field {reason}, or fit with outputs='separate'.")
        template, columns = checked(0, output_transform="none")
        found = field.components_of(template, tables, settings)
        missed = max(found.missed_share(z, k) for k, z in enumerate(tables))
        if is_asked or count > _FEW_ENOUGH or missed < _NOTABLY_MISSED:
            return field.plan(template, columns, settings, names, tables, found)
    jobs = [fitting(*checked(j), settings) for j in range(count)]
    return batch.Plan(jobs, sum(map(len, tables)), partial(Separate, names=names))


def _obstacle(options: LevelOptions) -> str | None:
    """What only an output of its own can have."""
    if outputs.is_per_output(options.noise):
        return "need one noise variance for all outputs; pass one, or one per row"
    if options.output_transform in ("log", "sqrt"):
        return "have both signs, and so no output transform; transform the outputs beforehand"
    if any(getattr(options.priors, name, None) is not None for name in ("amplitude", "noise_sd")):
        return "each have a size of their own; drop the priors on amplitude and noise"
    return None
