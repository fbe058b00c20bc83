"""What each optimisation reports."""

from typing import NamedTuple


class Start(NamedTuple):
    """How one start ended.

    Attributes:
        status: "converged"; "merged" with a better start; "outrun", too far behind to go on;
            "limit", out of evaluations or stopped on a slope by a likelihood that is not finite
            further on; or "failed", with no finite likelihood.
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
        starts: every start's outcome; for the paper's EM, those of the last M-step. There are
            none at a level that the preset only samples, whose estimate is its likeliest draw.
        em_history: the level's log-likelihood before each EM iteration, and at the end.
    """

    stage: str
    log_likelihood: float
    converged: bool
    at_bounds: tuple[tuple[int, str, int | None], ...]
    starts: tuple[Start, ...]
    em_history: tuple[float, ...] = ()
