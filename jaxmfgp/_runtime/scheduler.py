"""Run fits side by side, so that they share their vmapped calls and their solvers' arithmetic.

A fit is written for one data set, as a generator (a `Job`) that yields what it needs done on a
target. The optimisers and the sampler therefore stay on the host, only the objective is ever
compiled, and a finished start gives up its lane at once instead of waiting for the slowest.
"""

from collections import Counter
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmfgp._runtime.lanes import Layout, Stack, Target

T = TypeVar("T")


class Request(NamedTuple):
    """`serve(stack, requests)` answers all such requests on same-shaped targets at once."""

    serve: Callable[[Stack, Sequence["Request"]], Sequence[Any]]
    target: Target
    arguments: Any

    @property
    def kind(self) -> Hashable:
        return self.serve, self.target.signature


Job: TypeAlias = Generator[Request, Any, T]


def ask(target: Target, points: np.ndarray) -> Job[Any]:
    """The target's function at each point, evaluated along with other jobs' points."""
    return (yield Request(_evaluate, target, points))


def run(jobs: Sequence[Job[T]], layout: Layout) -> list[T | Exception]:
    """Each job's result, or the exception that ended it."""
    results: dict[int, T | Exception] = {}
    waiting: dict[int, Request] = {}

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
        served = _most_alike(waiting)[: layout.datasets]
        requests = [waiting.pop(job) for job in served]
        try:
            answers = requests[0].serve(_stack_of(requests, layout), requests)
        except Exception as error:  # from a user's function, which these jobs share
            results.update(dict.fromkeys(served, error))
            continue
        for job, answer in zip(served, answers, strict=True):
            advance(job, answer)
    return [results[job] for job in range(len(jobs))]


def run_all(jobs: Sequence[Job[T]]) -> list[T]:
    """Each job's result; the first failure is raised."""
    results = []
    for result in run(jobs, Layout()):
        if isinstance(result, Exception):
            raise result
        results.append(result)
    return results


def _most_alike(waiting: dict[int, Request]) -> list[int]:
    """The largest set of jobs whose requests one compiled program can answer together.

    Jobs whose data is already stacked on the device keep that stack.
    """
    kinds = {job: (request.kind, request.target.stack) for job, request in waiting.items()}
    counts = Counter(kinds.values())
    best = max(counts, key=lambda kind: (kind[1] is not None, counts[kind]))
    return [job for job, kind in kinds.items() if kind == best]


def _stack_of(requests: Sequence[Request], layout: Layout) -> Stack:
    return requests[0].target.stack or Stack([request.target for request in requests], layout)


def _evaluate(stack: Stack, requests: Sequence[Request]) -> list[Any]:
    points = [request.arguments for request in requests]
    indices = np.repeat([request.target.index for request in requests], list(map(len, points)))
    leaves, structure = jax.tree.flatten(stack.evaluate(np.concatenate(points), indices))
    own = (indices == request.target.index for request in requests)
    return [jax.tree.unflatten(structure, [leaf[mine] for leaf in leaves]) for mine in own]
