"""A search for the nearest points that runs inside JAX's transformations, as SciPy's cannot.

It is a balanced k-d tree, held as arrays of bounding boxes. A search keeps a fixed number of the
nearest boxes at each depth. With few inputs those hold all the nearest points, and with many they
hold most of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmfgp._math.types import Array, Points

_LEAF_POINTS = 16  # at most
_SPLITS_A_STEP = 3  # so a box has 8 boxes within it
_CANDIDATES = 4  # for each point that is wanted


class BoxTree(NamedTuple):
    points: Points  # leaf by leaf; infinite where they only fill a leaf up
    boxes: tuple[Float[Array, "boxes 2 d"], ...]  # lower and upper corners, from the top down


def build(points: np.ndarray) -> tuple[BoxTree, np.ndarray]:
    """The tree, and the position in `points` of each of its own. Fillers have n or more."""
    n, d = points.shape
    depth = ((n - 1) // _LEAF_POINTS).bit_length()
    order = np.arange(n + -n % 2**depth)
    for splits in range(depth):
        columns = points.T[:, order % n].reshape(d, 2**splits, -1)
        widest = columns[np.ptp(columns, axis=2).argmax(0), np.arange(2**splits)]
        halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
        order = np.take_along_axis(order.reshape(halves.shape), halves, 1).ravel()
    ordered = points[order % n]
    by_depth = (ordered.reshape(2**k, -1, d) for k in range(depth, -1, -_SPLITS_A_STEP))
    boxes = [np.stack([part.min(1), part.max(1)], 1) for part in by_depth]
    return BoxTree(np.where(order[:, None] < n, ordered, np.inf), tuple(boxes[::-1])), order


def nearest(tree: BoxTree, point: Float[Array, " d"], count: int) -> Int[Array, " count"]:
    """The positions in the tree of the nearest points, nearest first. Fillers come last."""
    sizes = [*map(len, tree.boxes), len(tree.points)]
    kept = max(-(-_CANDIDATES * count * sizes[-2] // sizes[-1]), 8)
    candidates, point = jnp.arange(sizes[0]), jax.lax.stop_gradient(point)[None]
    for boxes, size_below in zip(tree.boxes, sizes[1:], strict=True):
        if len(candidates) > kept:
            lower, upper = jnp.asarray(boxes)[candidates].swapaxes(0, 1)
            candidates = candidates[_shortest(point - jnp.clip(point, lower, upper), kept)]
        within = size_below // len(boxes)
        candidates = (candidates[:, None] * within + jnp.arange(within)[None]).ravel()
    gaps = jnp.asarray(tree.points)[candidates] - point
    return candidates[_shortest(gaps, min(count, len(candidates)))]


def _shortest(gaps: Points, count: int) -> Int[Array, " count"]:
    # XLA has a fast selection only for float32, which is enough to rank distances.
    return jax.lax.top_k(-jnp.sqrt((gaps**2).sum(1)).astype(jnp.float32), count)[1]
