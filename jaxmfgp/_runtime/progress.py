"""Progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_bar: ContextVar[tqdm | None] = ContextVar("progress bar", default=None)


def progress_bar(show: bool | None, **options: Any) -> tqdm:
    """A bar on standard error; by default only on a terminal, and only once the work is long."""
    disable = None if show is None else not show
    return tqdm(disable=disable, delay=0 if show else 2, leave=False, **options)


@contextmanager
def counting_evaluations(show: bool | None) -> Iterator[None]:
    with progress_bar(show, unit=" evaluations") as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick(stage: str, count: int = 1) -> None:
    if (bar := _bar.get()) is not None:
        bar.set_description_str(stage, refresh=False)
        bar.update(count)
