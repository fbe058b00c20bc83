"""What a fit is asked to do, and what it reports."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

from jaxmfgp._arguments import finite


class FitError(RuntimeError):
    """No parameters with a finite likelihood were found."""


class FitWarning(UserWarning):
    """The fit ran, but something about the data or the result deserves a look."""


@dataclass(frozen=True)
class Settings:
    """The checked options of `fit` that concern all levels."""

    method: str = "recursive"
    preset: str | None = None
    inference: str = "averaged"
    search: str = "race"
    approximation: str = "auto"
    n_inducing: int | None = None
    n_starts: int = 20
    n_draws: int = 64
    seed: int = 0

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def averaged(self) -> bool:
        return self.inference == "averaged"


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent priors on a level's parameters. What is left as None follows the data.

    Centres are medians in the user's units. The priors are log-normal, and a width is the standard
    deviation of the natural logarithm; rho's is normal, and its width is in rho's own units.

    Attributes:
        length_scale: one for all inputs, or one for each.
        amplitude: the standard deviation of the level's own process.
        noise_sd: the standard deviation of the noise, where it is estimated.
        rho: the scaling of the level below.
    """

    length_scale: float | Sequence[float] | None = None
    length_scale_width: float | None = None
    amplitude: float | None = None
    amplitude_width: float | None = None
    noise_sd: float | None = None
    noise_sd_width: float | None = None
    rho: float | None = None
    rho_width: float | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if (value := getattr(self, name)) is None:
                continue
            array = finite(f"Priors.{name}", value)
            if array.ndim > (name == "length_scale") or (name != "rho" and (array <= 0).any()):
                raise ValueError(f"Priors.{name} is {value!r}; pass one positive number, or None.")
            plain = float(value) if isinstance(value, numbers.Real) else array.tolist()
            object.__setattr__(self, name, tuple(plain) if isinstance(plain, list) else plain)


class Start(NamedTuple):
    """How one start ended.

    Attributes:
        status: "converged"; "merged" with a better start; "outrun", too far behind to go on;
            "limit", out of evaluations; or "failed", with no finite likelihood.
        log_likelihood: the objective at its end, on the rows that it last ran on.
        rows: how many those were. Values compare only at equal rows.
        evaluations: of the objective and its gradient.
    """

    status: str
    log_likelihood: float
    rows: int
    evaluations: int


class Report(NamedTuple):
    """One optimisation: of a level, or of all levels together.

    Attributes:
        stage: "level 0", "level 1", ... or "coupled".
        log_likelihood: what it reached; for a level, of its data given those below.
        converged: whether it met its stopping rule.
        at_bounds: (level, parameter, input index or None) for each parameter on a bound.
        starts: every start's outcome; for the paper's EM, those of the last M-step.
        em_history: the level's log-likelihood before each EM iteration, and at the end.
    """

    stage: str
    log_likelihood: float
    converged: bool
    at_bounds: tuple[tuple[int, str, int | None], ...]
    starts: tuple[Start, ...]
    em_history: tuple[float, ...] = ()
