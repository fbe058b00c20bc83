"""From a saved file to a model, of one output or of several."""

import os
from collections.abc import Sequence

from jaxmfgp._math.types import Basis, Kernel
from jaxmfgp._model.model import Model
from jaxmfgp._model.outputs import field
from jaxmfgp._model.outputs.separate import Separate
from jaxmfgp._model.saving import archive, layout


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Kernel | Sequence[Kernel | None] | None = None,
    trend: Basis | Sequence[Basis | None] | None = None,
    scaling: Basis | Sequence[Basis | None] | None = None,
) -> Model:
    """Read a model that `Model.save` wrote, in this release or in any earlier one.

    A file holds no code, so pass again each function of your own that the model used: one for all
    the levels that need it, or a list with one entry per level.

    Args:
        path: the `.npz` file.
        kernel: your own kernel, if the model had one.
        trend: your own basis of the trend, if it had one.
        scaling: your own basis of rho, if it had one.

    Returns:
        The model, which predicts as it did before it was saved.

    Raises:
        ValueError: the file is damaged, foreign or newer, or a function is missing or different.
        OSError: the file cannot be opened.

    >>> import jaxmfgp as mf
    >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
    >>> model.save("sine.npz")
    >>> mf.load("sine.npz")
    <jaxmfgp.Model: recursive, 80/10 rows>
    """
    functions = {"kernel": kernel, "trend": trend, "scaling": scaling}
    with archive.reading(path) as arrays:
        saved, names, shared = archive.split(arrays)
        parts = [Model(layout.from_arrays(each, functions)) for each in saved]
        if saved[0] is arrays:
            return parts[0]
        model = field.from_arrays(parts, names, shared) if shared else Separate(parts, names)
        shapes = {tuple(each.observed.x.shape for each in part._state.levels) for part in parts}
        if len(shapes) > 1 or len(model._labels) != model._count:
            raise ValueError("its parts do not belong together")
        return model
