"""Add rows to a model's state: to fit it again, or to keep its parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._data import gradients
from jaxmfgp._data.concerns import Occasion
from jaxmfgp._data.dataset import CheckedRows, input_box, with_outputs
from jaxmfgp._data.functions import as_given, checked_basis
from jaxmfgp._data.level_data import LevelData, prepared, transform_name
from jaxmfgp._data.options import Settings
from jaxmfgp._fitting.describing import check_fits, describe_feasible
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._model.checking.diagnostics import Refitted, warnings_about
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.predictive import in_chunks


def grown_levels(state: State, rows: CheckedRows) -> tuple[LevelData, ...]:
    """The observed levels with these rows, which have one output."""
    levels = [_with_rows(level.observed, rows) for level in state.levels]
    box = input_box([level.x for level in levels], state.names)
    levels = [replace(level, **box._asdict()) for level in levels]
    return with_outputs(levels, [level.z for level in levels])


def described_anew(
    levels: Sequence[LevelData], settings: Settings
) -> tuple[tuple[Description, ...], Settings]:
    """As `fit` would describe the levels, so one that has outgrown its solver gets another.

    Where `fit` would refuse that solver, a model that was exact stays exact while memory allows.
    """
    try:
        return describe_feasible(levels, settings), settings
    except ValueError:
        if settings.asked_approximation != "auto":
            raise
    exact = replace(settings, approximation="exact")
    return describe_feasible(levels, exact), exact


def at_same_parameters(state: State, rows: CheckedRows) -> State:
    """The state with these further rows, and with all that its fit chose."""
    fitted = []
    for old, level in zip(state.fitted, grown_levels(state, rows), strict=True):
        if level.gradients is not None and old.data.gradients is None:
            raise ValueError(
                f"Level {level.index} was fitted without gradients, so its parameters say nothing "
                "of their noise; update with refit=True."
            )
        data = prepared(level, transform_name(old.data), old.data.outliers, old.data.transform)
        fitted.append(old.changed(data=data))
    return State(stacked(fitted), state.names, state.settings, warnings=state.warnings)


def without_refit(state: State, rows: CheckedRows) -> State:
    """The state with these further rows at the same parameters, checked as a fit would be.

    It keeps its warnings, and gains those on a new subject, which is the words before the colon.
    """
    state = _with_suitable_solvers(at_same_parameters(state, rows))
    subjects = {text.partition(":")[0] for text in state.warnings}
    occasion = Occasion(state.settings, is_first_design=False, is_estimated=False)
    found = warnings_about(state, occasion, Refitted({}, {}))
    new = (text for text in found if text.partition(":")[0] not in subjects)
    return replace(state, warnings=(*state.warnings, *new))


def as_if_run(state: State, point: np.ndarray, level: int) -> State:
    """The state once it has also seen its own mean at a coded point, for planning a batch."""
    known = state.levels[level].observed.noise
    z = in_chunks(predictive.moments, state.chain(level), point[None])[0]
    noise = None if known is None else np.asarray(known.mean())
    row = CheckedRows(point[None], z[:, None], (noise,), np.array([level]))
    return at_same_parameters(state, row)


def _with_suitable_solvers(state: State) -> State:
    """The state with the solvers that `fit` would choose for its rows."""
    descriptions, settings = described_anew([lv.observed for lv in state.levels], state.settings)
    rng = np.random.default_rng(settings.seed)
    pairs = zip(state.fitted, descriptions, strict=True)
    top = stacked(_with_solver_of(fresh, old, rng) for old, fresh in pairs)
    return replace(state, top=top, settings=settings)


def _with_solver_of(fresh: Description, old: FittedLevel, rng: np.random.Generator) -> FittedLevel:
    description, solver = old.description, fresh.solver
    needs_rows = bool(description.covariance.in_use(old.draws).white.terms)
    suitable = {each.name for each in (solver, fresh.rival_solver) if each is not None}
    if description.solver.name in suitable or (needs_rows and solver.why_no_roughness(old.data)):
        return old
    if description.parents:  # nearest neighbours would need a parameter that was never estimated
        check_fits(description, "update with refit=True")
        return old
    data = description.solved_by(solver).data  # but the covariance stays as it was estimated
    description = replace(description, data=data, solver=solver, n_draws=1)
    return FittedLevel.at(description, old.params, rng)


def _with_rows(level: LevelData, rows: CheckedRows) -> LevelData:
    if not (mine := rows.levels == level.index).any():
        return level
    x, (noise,) = rows.x[mine] * level.uses, rows.noises
    variances = None if noise is None else np.broadcast_to(noise, len(mine))[mine]
    for role, basis in vars(level.bases).items():
        checked_basis(role, f"level {level.index}", as_given(basis), x)
    new = rows.gradients[0] and rows.gradients[0].take(np.flatnonzero(mine))
    if new is not None and (lacking := np.flatnonzero(new.is_observed.any(0) & ~level.uses)).size:
        raise ValueError(
            f"Level {level.index} lacks input {lacking[0]}, so it has no derivative by it; pass "
            "NaN there."
        )
    return replace(
        level,
        gradients=gradients.joined(level.index, level.gradients, new, (len(level), *x.shape)),
        x=np.vstack([level.x, x]),
        z=np.append(level.z, rows.z[mine]),
        noise=_grown_noise(level, variances),
    )


def _grown_noise(level: LevelData, variances: np.ndarray | None) -> np.ndarray | None:
    if level.noise is None and variances is not None:
        raise ValueError(f"Level {level.index} estimates its noise; add its rows without noise=.")
    if variances is not None:
        return np.append(level.known_noise, variances)
    if level.noise is not None and level.noise.ndim:
        raise ValueError(f"Level {level.index} has a noise variance per row; pass noise= too.")
    return level.noise
