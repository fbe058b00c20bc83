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

from jaxmfgp._runtime import programs, threads
from jaxmfgp._runtime.precision import float64
from jaxmfgp._runtime.progress import tick

T = TypeVar("T")
Job: TypeAlias = Generator[tuple["Target", np.ndarray], Any, T]


class Layout(NamedTuple):
    places: int = 1  # data sets run together; the stack is padded to this, so it compiles once
    devices: tuple[Any, ...] = ()  # lanes are sharded over them, if there are several


class Target:
    """A pure `function(point, data)`, with data whose largest matrix has `rows` rows.

    `breadth` multiplies the lanes of a call, for a function that is always asked for many points.
    """

    def __init__(
        self, function: Callable[..., Any], data: Any, rows: int, stage: str, breadth: int = 1
    ) -> None:
        self.function, self.data, self.rows, self.stage = function, data, rows, stage
        self.breadth = breadth
        self.signature = (function, *(np.shape(leaf) for leaf in jax.tree.leaves(data)))
        self.seat: tuple[_Stack, int] | None = None

    def ask(self, points: np.ndarray) -> Job[Any]:
        """The function at each point, evaluated along with other jobs' points."""
        return (yield self, points)

    def at(self, point: np.ndarray) -> Any:
        """The function at one point, at once, for optimisers that cannot yield."""
        if self.seat is None:
            _Stack([self], Layout())
        assert self.seat is not None
        stack, place = self.seat
        return jax.tree.map(lambda leaf: leaf[0], stack.evaluate(point[None], np.array([place])))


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
        members = members[: layout.places]
        stack = _Stack([t for _, t in members], layout)
        while asking := {
            place: job
            for place, (job, target) in enumerate(members)
            if job in waiting and waiting[job][0] is target
        }:
            points = [waiting.pop(job)[1] for job in asking.values()]
            places = np.repeat(list(asking), list(map(len, points)))
            try:
                leaves, tree = jax.tree.flatten(stack.evaluate(np.concatenate(points), places))
            except Exception as error:  # from a user's function, which these jobs share
                results.update(dict.fromkeys(asking.values(), error))
                break
            for place, job in asking.items():
                mine = places == place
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
    """The compiled program: lane i evaluates point i on the data set at place i."""

    function: Callable[..., Any]
    mesh: Mesh | None

    def __call__(self, points: Any, places: Any, data: Any) -> Any:
        if self.mesh is None:
            return self._local(points, places, data)
        split, whole = PartitionSpec("lanes"), PartitionSpec()
        specs: dict[str, Any] = {"in_specs": (split, split, whole), "out_specs": split}
        sharded = jax.shard_map(self._local, mesh=self.mesh, check_vma=False, **specs)
        return sharded(points, places, data)

    def _local(self, points: Any, places: Any, data: Any) -> Any:
        def lane(point: Any, place: Any) -> Any:
            own = jax.tree.map(lambda leaf: leaf[place if len(leaf) > 1 else 0], data)
            return self.function(point, own)

        if len(points) == 1:
            return jax.tree.map(lambda leaf: leaf[None], lane(points[0], places[0]))
        return jax.vmap(lane)(points, places)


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
        self._program = programs.compiled(_Lanes(first.function, mesh), small=first.rows < 200)
        # A batch fills the cores with its groups, and a large matrix with BLAS threads.
        self._is_spread = size == 1 and first.rows < threads.THREADED_ROWS
        self._rows, self._stage, self._is_warm = first.rows, first.stage, False
        # Enough lanes to hide the cost of a call, and few enough to stay in the CPU's cache.
        self._width = int(np.clip(2**14 // first.rows**2, 1, 16)) * first.breadth
        self._width *= max(len(devices), 1)
        for place, target in enumerate(targets):
            target.seat = (self, place)

    def evaluate(self, points: np.ndarray, places: np.ndarray) -> Any:
        count = len(points)
        lanes = np.minimum(np.arange(count + -count % self._width), count - 1)

        def call(chunk: np.ndarray) -> Any:
            with float64():
                return jax.tree.map(
                    np.asarray, self._program(points[chunk], places[chunk], self._data)
                )

        with threads.sized_for(self._rows):
            # The first call compiles, which two threads would do twice.
            spread: Any = threads.helpers().map if self._is_spread and self._is_warm else map
            work = lanes.reshape(-1, self._width)
            chunks = list(spread(call, work)) if len(work) > 1 else [call(lanes)]
        self._is_warm = True
        tick(f"{self._stage}, {self._rows} rows", count)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)
