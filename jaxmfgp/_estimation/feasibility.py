"""Refuse a fit that cannot work, before it starts."""

from collections.abc import Sequence

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import sparse
from jaxmfgp._runtime.machine import check_memory

_MATRICES_HELD = 10


def check_feasible(levels: Sequence[LevelData], settings: Settings) -> None:
    """Refuse options that do not go together, and sizes that cannot fit in memory."""
    sizes = {f"Level {level.index}": len(level) for level in levels}
    if sparse.is_used(levels[0], settings):
        why = f"Level 0 ({len(levels[0])} rows) would use inducing points"
        if settings.method == "coupled" and len(levels) > 1:
            raise ValueError(
                f"{why}, but the coupled likelihood needs its exact covariance in memory; "
                "use method='recursive', or approximation='exact'."
            )
        if levels[0].noise is not None and not levels[0].noise.all():
            raise ValueError(
                f"{why}, which cannot interpolate rows with noise 0; let the noise be estimated, "
                "or use approximation='exact' if memory allows."
            )
        sizes["Level 0"] = min(settings.n_inducing or sparse.MAX_POINTS, len(levels[0]))
    elif settings.method == "coupled":
        sizes["The coupled likelihood"] = sum(sizes.values())
    for name, n in sizes.items():
        remedy = "use fewer rows; level 0 can also use approximation='inducing'"
        check_memory(name, n, _MATRICES_HELD, remedy)
