"""What a fit raises, what it warns with, and the error for a missing extra."""

from collections.abc import Iterator
from contextlib import contextmanager


class FitError(RuntimeError):
    """`fit` found no parameters with a finite likelihood.

    The usual causes are a kernel of your own that is not positive definite, and `noise=0` with rows
    that nearly coincide.
    """


class FitWarning(UserWarning):
    """The call ran, but something about the data or the result deserves a look.

    The message names the level, the rows or the input, and a remedy. `print(model)` repeats it.
    """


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
