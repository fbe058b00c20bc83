"""What a fit raises, and what it warns with."""


class FitError(RuntimeError):
    """No parameters with a finite likelihood were found."""


class FitWarning(UserWarning):
    """The fit ran, but something about the data or the result deserves a look."""
