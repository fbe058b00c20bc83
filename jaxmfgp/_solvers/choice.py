"""The one place that knows which solvers there are, and which suits a level."""

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._solvers.exact import Exact
from jaxmfgp._solvers.inducing import Inducing
from jaxmfgp._solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {solver.name: solver for solver in (Exact, Inducing)}
EXACT_ROWS = 5000


def choose_solver(level: LevelData, settings: Settings) -> Solver:
    """Only the lowest level can be approximated."""
    is_wanted = settings.approximation == "inducing" or settings.n_inducing is not None
    is_needed = settings.approximation == "auto" and level.size > EXACT_ROWS
    if level.index == 0 and (is_wanted or is_needed):
        return Inducing(settings.n_inducing)
    return Exact()


def for_small_problems() -> Solver:
    """The solver for a subset of a level's rows, on which rival models are compared."""
    return Exact()
