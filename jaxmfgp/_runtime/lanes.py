"""Evaluate a pure function at many points, of several data sets, in vmapped calls."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef
from scipy.linalg import lapack, solve_triangular

from jaxmfgp._math.linalg import Solution, at_once, is_on_cpu
from jaxmfgp._math.types import SMALL_ROWS
from jaxmfgp._runtime import programs, threads
from jaxmfgp._runtime.threads import check_not_stopped, float64, tick

_IN_PLACE_ROWS = 1000  # with fewer, `InPlace` saves less than its further program takes to compile
_ALIGNMENT = 64  # bytes; XLA copies an argument that is not aligned so


class Layout(NamedTuple):
    datasets: int = 1  # that run together; a stack is padded to this many, so it compiles once
    devices: tuple[Any, ...] = ()  # lanes are sharded over them, if there are several


def lanes_for(rows: int) -> int:
    """How many points to evaluate in one call.

    They are enough to hide the overhead of a call, and few enough to stay in the CPU's cache.
    """
    return int(np.clip(at_once(2**14) // rows**2, 1, 16))


class Target:
    """A pure `function(point, data)`, evaluated at `lanes` points a call.

    A point has `size` coordinates, and the data has `rows` rows. So has the largest matrix that it
    works on, unless `matrix_rows` says otherwise.

    Attributes:
        system: like `function`, but gives the linear system that it solves. A large one is then
            solved `InPlace`, and `function` gets the solution as a third argument.
        later: targets that will follow. If this one has to compile, they do so on another core.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        *,
        size: int,
        rows: int,
        lanes: int,
        stage: str,
        matrix_rows: int | None = None,
        system: Callable[..., Any] | None = None,
    ) -> None:
        self.function, self.data, self.matrix_rows = function, data, matrix_rows or rows
        self.size, self.rows, self.lanes, self.stage = size, rows, lanes, stage
        leaves, structure = jax.tree.flatten(data)
        self.signature = (function, lanes, structure, *map(np.shape, leaves))
        self.system, self.later = system, list[Target]()
        self.stack: Stack | None = None
        self.index = 0  # of its data in the stack

    def prepare(self) -> None:
        """Compile its program before it is needed."""
        _ = Stack([self], Layout()).program

    def unpack(self, packed: np.ndarray) -> Any:
        assert self.stack is not None
        return self.stack.unpack(packed)

    def at(self, point: np.ndarray) -> Any:
        """The function at one point, at once, for optimisers that cannot yield."""
        stack = self.stack or Stack([self], Layout())
        return stack.unpack(stack.evaluate_packed(point[None], np.array([self.index]))[0])


class Stack:
    """Same-shaped targets, with their data stacked on the devices."""

    def __init__(self, targets: Sequence[Target], layout: Layout) -> None:
        first = targets[0]
        data = [target.data for target in targets] + [first.data] * (layout.datasets - len(targets))
        self._data = jax.tree.map(lambda *leaves: np.array(leaves), *data)
        mesh = Mesh(np.array(layout.devices), ("lanes",)) if layout.devices[1:] else None
        self._function = _Lanes(first.function, mesh)
        self._shape = first.lanes * max(len(layout.devices), 1), first.size
        self._rows, self._stage = first.matrix_rows, f"{first.stage}, {first.rows} rows"
        self._program: programs.Program | None = None
        # A batch fills the cores with its groups, and a large matrix with BLAS threads.
        self._is_spread = layout.datasets == 1 and self._rows < threads.THREADED_ROWS
        # SciPy's LAPACK holds Python's lock, so the threads of a batch would wait for each other.
        is_alone = layout == Layout()
        is_large = self._rows >= _IN_PLACE_ROWS and is_alone and is_on_cpu()
        self._system = first.system if is_large else None
        self._in_place: InPlace | None = None
        self._later = first.later if is_alone else []
        for index, target in enumerate(targets):
            target.stack, target.index = self, index

    @property
    def program(self) -> programs.Program:
        # On Python 3.11 `cached_property` locks the class, so stacks would compile one at a time.
        if self._program is None:
            arguments = [np.zeros(self._shape), np.zeros(self._shape[0], int), self._data]
            is_small = self._rows < SMALL_ROWS
            with programs.expecting(map(Target.prepare, self._later)):
                if self._system is not None:
                    self._in_place = InPlace(self._system, *arguments)
                    arguments.append(self._in_place.blank)
                self._program = programs.prepare(self._function, *arguments, small=is_small)
        return self._program

    def evaluate(self, points: np.ndarray, indices: np.ndarray) -> Any:
        """The function at each point, on the data of the target at each index."""
        return self.unpack(self.evaluate_packed(points, indices))

    def unpack(self, packed: np.ndarray) -> Any:
        return self.program.result[1].unpack(packed)

    def evaluate_packed(self, points: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Each point's results, side by side in one row."""
        count, width = len(points), self._shape[0]
        executable, leaves = self.program.executable, self._leaves
        work = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)

        def call(lanes: np.ndarray) -> Any:
            check_not_stopped()
            arguments = points[lanes], indices[lanes], *leaves
            with programs.running_compiled():
                if self._in_place is None:
                    return executable(*arguments)[0]
                return np.asarray(executable(*arguments, *self._in_place(*arguments))[0])

        with threads.sized_for(self._rows):
            if self._is_spread and len(work) > 1:
                chunks = list(threads.helpers().map(lambda lanes: np.asarray(call(lanes)), work))
            else:
                chunks = list(map(np.asarray, [*map(call, work)]))
        tick(self._stage, count)
        return np.concatenate(chunks)[:count]

    @cached_property
    def _leaves(self) -> list[jax.Array]:
        leaves = jax.tree.leaves(self._data)
        with float64():
            return jax.device_put(leaves, self.program.shardings[2 : 2 + len(leaves)])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Packing:
    """Results travel side by side in one matrix, since each array costs a transfer."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, packed: np.ndarray) -> Any:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(packed[..., start:stop].reshape(packed.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


@dataclass(frozen=True)
class _Lanes:
    """The compiled program: lane i evaluates point i on data set `indices[i]`."""

    function: Callable[..., Any]
    mesh: Mesh | None

    def __call__(self, points: Any, indices: Any, data: Any, *solution: Any) -> Any:
        evaluate: Any = partial(self._local, solution)
        if self.mesh is not None:
            split, whole = PartitionSpec("lanes"), PartitionSpec()
            specs: dict[str, Any] = {"in_specs": (split, split, whole), "out_specs": split}
            evaluate = jax.shard_map(evaluate, mesh=self.mesh, check_vma=False, **specs)
        leaves, structure = jax.tree.flatten(evaluate(points, indices, data))
        matrix = jnp.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])
        return matrix, _Packing(structure, tuple(leaf.shape[1:] for leaf in leaves))

    def _local(self, solution: Any, points: Any, indices: Any, data: Any) -> Any:
        def lane(point: Any, index: Any) -> Any:
            own = jax.tree.map(lambda leaf: leaf[index if len(leaf) > 1 else 0], data)
            return self.function(point, own, *solution)

        if len(points) == 1:
            return jax.tree.map(lambda leaf: leaf[None], lane(points[0], indices[0]))
        return jax.vmap(lane)(points, indices)


class InPlace:
    """Solves a large system by LAPACK in place, between two compiled programs.

    XLA has no inverse of a positive definite matrix, and its triangular solves take twice as long
    as LAPACK's `potri`. So one program builds the system, this solves it, and another takes the
    gradient. `system(point, data)` gives the matrix and its columns. The other arguments, here and
    in each call, are those of a `Stack` of one target with one lane.

    Attributes:
        blank: a solution of the right shapes.
    """

    def __init__(self, system: Callable[..., Any], *arguments: Any) -> None:
        self._system = programs.prepare(_OfOnlyLane(system), *arguments)
        n, k = self._system.result[1].shape
        memory = np.zeros(n * n + _ALIGNMENT // 8)
        start = -memory.ctypes.data % _ALIGNMENT // 8
        self._matrix = memory[start : start + n * n].reshape(n, n)
        self.blank = Solution(np.zeros(()), np.zeros((k, k)), np.zeros((n, k)), self._matrix)

    def __call__(self, *leaves: Any) -> Solution:
        """Only the inverse's upper triangle is right, and the next call overwrites it."""
        matrix, columns = map(np.asarray, self._system(*leaves))
        self._matrix[:] = matrix
        factor, failed = lapack.dpotrf(self._matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            return self.blank._replace(log_det=np.array(np.nan))
        white = solve_triangular(factor, columns, lower=True, check_finite=False)
        solved = solve_triangular(factor, white, trans="T", lower=True, check_finite=False)
        log_det = np.array(2 * np.log(factor.diagonal()).sum())
        inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
        return Solution(log_det, white.T @ white, solved, inverse.T)


@dataclass(frozen=True)
class _OfOnlyLane:
    system: Callable[..., Any]

    def __call__(self, points: Any, indices: Any, data: Any) -> Any:
        return self.system(*jax.tree.map(lambda leaf: leaf[0], (points, data)))
