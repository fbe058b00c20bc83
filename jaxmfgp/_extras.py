"""Name the extra that brings a missing optional dependency."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def requires(extra: str) -> Iterator[None]:
    """Wrap the imports that belong to an extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, from jaxmfgp's '{extra}' extra; in the project's folder, "
            f'run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
