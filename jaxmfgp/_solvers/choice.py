"""The one place that knows which solvers there are, and which suits a level."""

import math
from dataclasses import replace

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._runtime.machine import memory
from jaxmfgp._solvers.exact import Exact, WithGradients
from jaxmfgp._solvers.inducing import Inducing
from jaxmfgp._solvers.solver import MATRICES_HELD, Solver
from jaxmfgp._solvers.vecchia import Vecchia

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver for solver in (Exact, WithGradients, Inducing, Vecchia)
}
EXACT_ROWS = 5000
# An upper level cannot have inducing points, and neighbours suit smooth data less, so it waits.
EXACT_ROWS_ABOVE = 10_000
# Above nearest neighbours, each entry of an exact level's covariance takes 441 kernel values.
EXACT_ROWS_ABOVE_NEIGHBOURS = 1000


def choose_solver(level: LevelData, settings: Settings) -> Solver:
    """Inducing points serve only a level without parents, and nearest neighbours any."""
    asked = settings.asked_approximation
    vecchia = Vecchia(settings.n_neighbors or Vecchia.n_neighbors)
    if level.gradients is not None and (level.parents or asked in ("auto", "exact")):
        return WithGradients()
    if level.parents:
        most = EXACT_ROWS_ABOVE_NEIGHBOURS if asked == "vecchia" else EXACT_ROWS_ABOVE
        most = min(most, math.isqrt(memory() // (8 * MATRICES_HELD)))
        return vecchia if _may_approximate_above(settings) and level.size > most else Exact()
    if asked == "exact" or (asked == "auto" and level.size <= EXACT_ROWS):
        return Exact()
    is_noise_free = level.noise is not None and not level.noise.all()
    if asked == "vecchia" or (asked == "auto" and is_noise_free):
        return vecchia
    return Inducing(settings.n_inducing)


def alternative_to(solver: Solver, level: LevelData, settings: Settings) -> Solver | None:
    """The solver that the fit may put in this one's place, for what it finds in the data."""
    if settings.asked_approximation != "auto" or isinstance(solver, Vecchia):
        return None
    if not level.parents:
        return Vecchia() if isinstance(solver, Inducing) else None
    is_large = level.size > EXACT_ROWS_ABOVE_NEIGHBOURS and len(level.parents) == 1
    return Vecchia() if is_large and _may_approximate_above(settings) else None


def _may_approximate_above(settings: Settings) -> bool:
    is_allowed = settings.asked_approximation in ("auto", "vecchia")
    return is_allowed and not settings.needs_whole_covariance


def for_level_alone(solver: Solver, settings: Settings) -> Settings:
    """The settings under which an upper level, fitted without the others, is solved alike."""
    if isinstance(solver, Vecchia):
        return settings
    return replace(settings, approximation="exact", n_inducing=None, n_neighbors=None)


def for_small_problems(level: LevelData) -> Exact:
    """The solver for a subset of a level's rows, on which rival models are compared."""
    return Exact() if level.gradients is None else WithGradients()
