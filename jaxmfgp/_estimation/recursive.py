"""The recursive estimator: one level at a time, given the posterior of the level below."""

from dataclasses import replace

import jax
import numpy as np

from jaxmfgp._core import densities
from jaxmfgp._core.types import Array, Form, Moments, Params, Rows
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.objectives import ClosedForm, Direct, Objective
from jaxmfgp._estimation.search import Optimum, Task, maximise
from jaxmfgp._estimation.space import Space
from jaxmfgp._runtime import programs, threads
from jaxmfgp._runtime.scheduler import Job

_PAPER_ITERATIONS = 30
_PAPER_TOLERANCE = 1e-10
_WARM_UP_ITERATIONS = 3


def fit_level(
    space: Space, settings: Settings, rng: np.random.Generator, warm: Params | None = None
) -> Job[Optimum]:
    """Estimate one level's parameters; `warm` is an earlier estimate to start from as well."""
    if space.below is None:
        task = level_task(replace(space, closed_form=True), rng)
        return (yield from search(task, space.first_guess(), warm, settings, rng))
    # The coupled estimator needs only a starting point, which EM would be slow to give.
    if settings.paper and settings.method == "recursive":
        return (yield from _paper_em(space, settings, rng, warm or space.first_guess()))
    return (yield from _em_then_direct(replace(space, plausible_starts=True), settings, rng, warm))


def level_task(space: Space, rng: np.random.Generator) -> Task:
    level, kernels = space.level, (space.level.form.kernel,)
    objective: Objective = Direct(kernels, space.paper)
    if space.closed_form:
        objective = ClosedForm(kernels, space.paper, space.rescaled)

    def rows(n: int) -> list[Rows]:
        return [level.rows(space.below, level.subset(n, rng))]

    return Task(f"level {level.index}", objective, [space], rows, len(level))


def search(
    task: Task, guess: Params, warm: Params | None, settings: Settings, rng: np.random.Generator
) -> Job[Optimum]:
    starts = task.box.starts(settings.n_starts, rng)
    starts[0] = task.encode([guess])
    seeds = starts[:0] if warm is None else task.encode([warm])[None]
    return (yield from maximise(task, starts, seeds, race=settings.search == "race"))


def _em_then_direct(
    space: Space, settings: Settings, rng: np.random.Generator, warm: Params | None
) -> Job[Optimum]:
    """EM gains most in its first closed-form steps and then crawls, so direct search finishes."""
    params, rows, history = space.first_guess(), space.level.rows(space.below), []
    for _ in range(_WARM_UP_ITERATIONS):
        value, _, updated = _iterate(space, params, rows)
        if not all(np.isfinite(leaf).all() for leaf in (value, *updated)):
            break
        history.append(value)
        params = updated
    optimum = yield from search(level_task(space, rng), params, warm, settings, rng)
    history.append(optimum.report.log_likelihood)
    return optimum._replace(report=optimum.report._replace(em_history=tuple(history)))


def _paper_em(
    space: Space, settings: Settings, rng: np.random.Generator, params: Params
) -> Job[Optimum]:
    rows, race = space.level.rows(space.below), settings.search == "race"
    value, latent, _ = _iterate(space, params, rows)
    history = [value]
    for _ in range(_PAPER_ITERATIONS):
        task = level_task(replace(space, below=latent, closed_form=True), rng)
        # With the current point among the starts, Q cannot fall, and so neither can the likelihood.
        starts, current = task.box.starts(settings.n_starts - 1, rng), task.encode([params])[None]
        (params,), report = yield from maximise(task, starts, current, race=race)
        value, latent, _ = _iterate(space, params, rows)
        history.append(value)
        # The stopping rule is relative, so it reads the standardised likelihood.
        last = np.array(history[-2:]) + len(space.level) * np.log(space.level.spread)
        settled = bool(np.ptp(last) < _PAPER_TOLERANCE * max(*np.abs(last), 1))
        if settled:
            break
    return Optimum(
        [params], report._replace(log_likelihood=value, converged=settled, em_history=(*history,))
    )


def _iterate(space: Space, params: Params, rows: Rows) -> tuple[float, Moments, Params]:
    rescale = not space.level.known_noise.any()
    with threads.sized_for(len(rows.z)):
        program = programs.compiled(_em_iteration)
        value, latent, updated = jax.device_get(program(space.level.form, params, rows, rescale))
    n = len(space.level)
    return float(value), Moments(latent.mean[:n], latent.covariance[:n, :n]), updated


def _em_iteration(
    form: Form, params: Params, rows: Rows, rescale: Array
) -> tuple[Array, Moments, Params]:
    """The log-likelihood, the E-step, and the M-step's closed-form part."""
    value, latent = densities.e_step(form.kernel, params, rows)
    _, updated = densities.m_step(form.kernel, params, rows._replace(below=latent), rescale=True)
    variance = jax.numpy.where(rescale, updated.variance, params.variance)
    return value, latent, updated._replace(variance=variance)
