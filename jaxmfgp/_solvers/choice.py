"""The one place that knows which solvers there are, and which suits a level."""

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._solvers.exact import Exact
from jaxmfgp._solvers.inducing import Inducing
from jaxmfgp._solvers.solver import Solver
from jaxmfgp._solvers.vecchia import Vecchia

SOLVERS: dict[str, type[Solver]] = {solver.name: solver for solver in (Exact, Inducing, Vecchia)}
EXACT_ROWS = 5000


def choose_solver(level: LevelData, settings: Settings) -> Solver:
    """Only the lowest level can be approximated."""
    asked = settings.asked_approximation
    if level.index > 0 or asked == "exact" or (asked == "auto" and level.size <= EXACT_ROWS):
        return Exact()
    is_noise_free = level.noise is not None and not level.noise.all()
    if asked == "vecchia" or (asked == "auto" and is_noise_free):
        return Vecchia(settings.n_neighbors or Vecchia.n_neighbors)
    return Inducing(settings.n_inducing)


def rival_of(solver: Solver, settings: Settings) -> Solver | None:
    """The solver that takes this one's place if it predicts held-out rows better."""
    is_open = settings.asked_approximation == "auto" and isinstance(solver, Inducing)
    return Vecchia() if is_open else None


def for_small_problems() -> Solver:
    """The solver for a subset of a level's rows, on which rival models are compared."""
    return Exact()
