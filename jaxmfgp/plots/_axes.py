"""What all plots do with their axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmfgp._extras import requires

with requires("plot"):
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_MARKERS = 3000


def new_axes(count: int) -> Any:
    import matplotlib.pyplot as plt  # chooses a backend, so only when no axes are given

    size = (5 * count + 1.4, 4.2)
    return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def labelled(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text:
            setter(text, parse_math=False, usetex=False)  # users' names stay text
    return ax


def name_categories(axis: Axis, labels: Sequence[Any] | None) -> None:
    if labels is not None:
        turn = 90 * (axis is axis.axes.xaxis and sum(len(str(label)) for label in labels) > 40)
        axis.set_ticks(range(len(labels)), [*map(str, labels)], parse_math=False, rotation=turn)


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[:: -(-len(array) // _MOST_MARKERS)] for array in arrays]
