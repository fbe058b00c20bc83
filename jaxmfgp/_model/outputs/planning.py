"""Choose between a fit for each output and components that they share."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

from jaxmfgp._data.dataset import CheckedRows, Dataset
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import TRANSFORM_NAMES, Settings
from jaxmfgp._fitting.feasibility import describe_feasible
from jaxmfgp._model import batch
from jaxmfgp._model.model import fitting
from jaxmfgp._model.outputs import components, field
from jaxmfgp._model.outputs.separate import Separate

# Up to this many outputs are fitted separately after all, if components would miss so much.
_FEW_ENOUGH, _NOTABLY_MISSED = 64, 0.01


def plan(dataset: Dataset, settings: Settings) -> batch.Plan:
    """The fits that make a model of the dataset, whatever its number of outputs."""
    count, tables = dataset.outputs.size, dataset.tables
    obstacles = [*filter(None, map(_obstacle, dataset.levels, dataset.rows))]
    is_asked = settings.outputs == "components" or settings.n_components is not None
    is_open = settings.outputs == "auto" and count > components.MOST
    if count > 1 and (is_asked or (is_open and (count > _FEW_ENOUGH or not obstacles))):
        if obstacles:
            raise field.refusal(obstacles[0])
        levels = [  # scores have both signs, so the preset must not try a transform
            replace(level, requested=replace(level.requested, output_transform="none"))
            for level in dataset.levels
        ]
        found = field.components_of(levels, tables, settings)
        missed = max(found.missed_share(z, k) for k, z in enumerate(tables))
        if is_asked or count > _FEW_ENOUGH or missed < _NOTABLY_MISSED:
            return field.plan(levels, dataset.names, settings, dataset.outputs.names, tables, found)
    jobs = [
        fitting(describe_feasible(observed, settings), names, settings)
        for observed, names in map(dataset.of_output, range(count))
    ]
    assemble = partial(Separate, names=dataset.outputs.names) if count > 1 else itemgetter(0)
    return batch.Plan(jobs, sum(map(len, tables)), assemble)


def _obstacle(level: LevelData, rows: CheckedRows) -> str | None:
    """What only an output of its own can have."""
    if obstacle := field.obstacle_in(rows):
        return obstacle
    if level.requested.output_transform in TRANSFORM_NAMES:
        return "have both signs, and so no output transform; transform the outputs beforehand"
    if level.priors.amplitude is not None or level.priors.noise_sd is not None:
        return "each have a size of their own; drop the priors on amplitude and noise"
    return None
