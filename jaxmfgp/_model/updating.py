"""Add rows to a model's state: to fit it again, or to keep its parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._data import gradients
from jaxmfgp._data.concerns import CheckContext, refuse_slips, rows_look_wrong
from jaxmfgp._data.dataset import CheckedRows, with_outputs
from jaxmfgp._data.functions import as_given, checked_basis
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.preparing import outside_domain, prepared, rows_with_codes, transform_name
from jaxmfgp._fitting.describing import check_fits, describe_feasible
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel, stacked
from jaxmfgp._math.output_transforms import IN_WORDS
from jaxmfgp._model.checking.diagnostics import Refitted, warnings_about
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.predictive import in_chunks


def grown_levels(state: State, rows: CheckedRows) -> tuple[LevelData, ...]:
    """The observed levels with these rows, which have one output."""
    levels = [_with_rows(level.observed, rows) for level in state.levels]
    inputs = state.inputs.fitted_to([level.x for level in levels])
    levels = [replace(level, inputs=inputs) for level in levels]
    return with_outputs(levels, [level.z for level in levels])


def described_anew(
    levels: Sequence[LevelData], settings: Settings
) -> tuple[tuple[Description, ...], Settings]:
    """As `fit` would describe the levels, so one that has outgrown its solver gets another.

    Where `fit` would refuse that solver, a model that was exact stays exact while memory allows.
    """
    refuse_slips(levels, settings)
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
        bad = {*old.data.outliers, *rows_with_codes(level, state.settings)}
        _check_domain(level, old.data, bad)
        data = prepared(level, transform_name(old.data), sorted(bad), old.data.transform)
        fitted.append(old.changed(data=data))
    return State(stacked(fitted), state.output_name, state.settings, warnings=state.warnings)


def _check_domain(level: LevelData, old: LevelData, bad: set[int]) -> None:
    """Refuse new outputs that a transform which the fit chose cannot take."""
    name = transform_name(old)
    rows = [row for row in np.flatnonzero(outside_domain(name, level.z)) if row not in bad]
    if rows and level.options.output_transform != name:
        raise ValueError(
            f"Row {rows[0]} of level {level.index} has the output {level.z[rows[0]]:g}, but the "
            f"fit chose to model that level's {IN_WORDS[name]}; correct it, or update with "
            "refit=True, which chooses again."
        )


def _without_new_bad_rows(state: State, before: State) -> State:
    """The state with no weight for the new rows that contradict the others, where a fit would."""
    done: list[FittedLevel] = []
    for fitted, old in zip(state.fitted, before.levels, strict=True):
        fitted, level = replace(fitted, description=fitted.description.on(done)), fitted.data
        first = len(old.observed)
        is_checked = len(level.observed) > first and state.settings.finds_bad_rows(level.options)
        if is_checked and (new := [row for row in fitted.outliers() if row >= first]):
            bad = [*level.outliers, *new]
            fitted = fitted.changed(
                data=prepared(level, transform_name(level), bad, level.transform)
            )
        done.append(fitted)
    return replace(state, top=done[-1])


def _about_new_bad_rows(state: State, before: State) -> Iterator[str]:
    """They are judged at the old parameters, to which a real surprise also looks wrong."""
    for level, old in zip(state.levels, before.levels, strict=True):
        if new := sorted({*level.outliers} - {*old.outliers}):
            yield (
                f"{rows_look_wrong(level, new)}: far from what the other rows predict. Such rows "
                "have no weight until an update with refit=True judges them again."
            )


def without_refit(state: State, rows: CheckedRows) -> State:
    """The state with these further rows at the same parameters, checked as a fit would be.

    It keeps its warnings, and gains those on a new subject, which is the words before the colon.
    """
    before = state
    state = _without_new_bad_rows(_with_suitable_solvers(at_same_parameters(state, rows)), before)
    subjects = {text.partition(":")[0] for text in state.warnings}
    context = CheckContext(state.settings, is_first_design=False, is_estimated=False)
    found = [*_about_new_bad_rows(state, before), *warnings_about(state, context, Refitted({}, {}))]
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
    suitable = {each.name for each in (solver, fresh.other_solver) if each is not None}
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
