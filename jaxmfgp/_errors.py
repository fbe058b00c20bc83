"""What a fit raises, and what it warns with."""


class FitError(RuntimeError):
    """`fit` found no parameters with a finite likelihood.

    The usual causes are a kernel of your own that is not positive definite, and `noise=0` with rows
    that nearly coincide.
    """


class FitWarning(UserWarning):
    """The call ran, but something about the data or the result deserves a look.

    The message names the level, the rows or the input, and a remedy. `print(model)` repeats it.
    """
