"""Run fits side by side, vmapping their evaluations over starts and data sets.

A fit is written for one data set, as a generator (a `Job`) that yields the points it needs
evaluated. The optimisers and the sampler therefore stay on the host, only the objective is ever
compiled, and a finished start gives up its lane at once instead of waiting for the slowest.
"""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmfgp._core.shapes import SMALL_ROWS
from jaxmfgp._runtime import programs, threads
from jaxmfgp._runtime.precision import float64
from jaxmfgp._runtime.progress import tick

T = TypeVar("T")
Job: TypeAlias = Generator[tuple["Target", np.ndarray], Any, T]


class Layout(NamedTuple):
    datasets: int = 1  # that run together; a stack is padded to this many, so it compiles once
    devices: tuple[Any, ...] = ()  # lanes are sharded over them, if there are several


def lanes_for(rows: int) -> int:
    """Enough points a call to hide the call's cost, and few enough to stay in the CPU's cache."""
    return int(np.clip(2**14 // rows**2, 1, 16))


class Target:
    """A pure `function(point, data)`, evaluated at `lanes` points a call.

    The largest matrix that it works on has `rows` rows.
    """

    def __init__(
        self, function: Callable[..., Any], data: Any, *, rows: int, lanes: int, stage: str
    ) -> None:
        self.function, self.data = function, data
        self.rows, self.lanes, self.stage = rows, lanes, stage
        leaves, structure = jax.tree.flatten(data)
        self.signature = (function, lanes, structure, *map(np.shape, leaves))
        self.stack: _Stack | None = None
        self.index = 0  # of its data in the stack

    def ask(self, points: np.ndarray) -> Job[Any]:
        """The function at each point, evaluated along with other jobs' points."""
        return (yield self, points)

    def at(self, point: np.ndarray) -> Any:
        """The function at one point, at once, for optimisers that cannot yield."""
        stack = self.stack or _Stack([self], Layout())
        results = stack.evaluate(point[None], np.array([self.index]))
        return jax.tree.map(lambda leaf: leaf[0], results)


def run(jobs: Sequence[Job[T]], layout: Layout) -> list[T | Exception]:
    """Each job's result, or the exception that ended it."""
    results: dict[int, T | Exception] = {}
    waiting: dict[int, tuple[Target, np.ndarray]] = {}

    def advance(job: int, answer: Any) -> None:
        try:
            waiting[job] = jobs[job].send(answer)
        except StopIteration as stop:
            results[job] = stop.value
        except Exception as error:
            results[job] = error

    for job in range(len(jobs)):
        advance(job, None)
    while waiting:
        signature = Counter(target.signature for target, _ in waiting.values()).most_common(1)[0][0]
        members = [(j, t) for j, (t, _) in waiting.items() if t.signature == signature]
        members = members[: layout.datasets]
        stack = _Stack([t for _, t in members], layout)
        while asking := {
            index: job
            for index, (job, target) in enumerate(members)
            if job in waiting and waiting[job][0] is target
        }:
            points = [waiting.pop(job)[1] for job in asking.values()]
            indices = np.repeat(list(asking), list(map(len, points)))
            try:
                leaves, tree = jax.tree.flatten(stack.evaluate(np.concatenate(points), indices))
            except Exception as error:  # from a user's function, which these jobs share
                results.update(dict.fromkeys(asking.values(), error))
                break
            for index, job in asking.items():
                mine = indices == index
                advance(job, jax.tree.unflatten(tree, [leaf[mine] for leaf in leaves]))
    return [results[job] for job in range(len(jobs))]


def run_all(jobs: Sequence[Job[T]]) -> list[T]:
    """Each job's result; the first failure is raised."""
    results = []
    for result in run(jobs, Layout()):
        if isinstance(result, Exception):
            raise result
        results.append(result)
    return results


@dataclass(frozen=True)
class _Lanes:
    """The compiled program: lane i evaluates point i on data set `indices[i]`."""

    function: Callable[..., Any]
    mesh: Mesh | None

    def __call__(self, points: Any, indices: Any, data: Any) -> Any:
        if self.mesh is None:
            return self._local(points, indices, data)
        split, whole = PartitionSpec("lanes"), PartitionSpec()
        specs: dict[str, Any] = {"in_specs": (split, split, whole), "out_specs": split}
        sharded = jax.shard_map(self._local, mesh=self.mesh, check_vma=False, **specs)
        return sharded(points, indices, data)

    def _local(self, points: Any, indices: Any, data: Any) -> Any:
        def lane(point: Any, index: Any) -> Any:
            own = jax.tree.map(lambda leaf: leaf[index if len(leaf) > 1 else 0], data)
            return self.function(point, own)

        if len(points) == 1:
            return jax.tree.map(lambda leaf: leaf[None], lane(points[0], indices[0]))
        return jax.vmap(lane)(points, indices)


class _Stack:
    """Same-shaped targets, with their data stacked on the devices."""

    def __init__(self, targets: Sequence[Target], layout: Layout) -> None:
        first, (size, devices) = targets[0], layout
        mesh = Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None
        data = [target.data for target in targets] + [first.data] * (size - len(targets))
        with float64():
            self._data = jax.device_put(
                jax.tree.map(lambda *leaves: np.stack(leaves), *data),
                None if mesh is None else NamedSharding(mesh, PartitionSpec()),
            )
        self._program = programs.compiled(
            _Lanes(first.function, mesh), small=first.rows < SMALL_ROWS
        )
        # A batch fills the cores with its groups, and a large matrix with BLAS threads.
        self._is_spread = size == 1 and first.rows < threads.THREADED_ROWS
        self._rows, self._stage, self._is_warm = first.rows, first.stage, False
        self._width = first.lanes * max(len(devices), 1)
        for index, target in enumerate(targets):
            target.stack, target.index = self, index

    def evaluate(self, points: np.ndarray, indices: np.ndarray) -> Any:
        count = len(points)
        lanes = np.minimum(np.arange(count + -count % self._width), count - 1)

        def call(chunk: np.ndarray) -> Any:
            with float64():
                return jax.tree.map(
                    np.asarray, self._program(points[chunk], indices[chunk], self._data)
                )

        with threads.sized_for(self._rows):
            # The first call compiles, which two threads would do twice.
            spread: Any = threads.helpers().map if self._is_spread and self._is_warm else map
            work = lanes.reshape(-1, self._width)
            chunks = list(spread(call, work)) if len(work) > 1 else [call(lanes)]
        self._is_warm = True
        tick(f"{self._stage}, {self._rows} rows", count)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)
