"""Results that are a solver's code for a failure, or its penalty. Nothing here imports JAX."""

import math
from dataclasses import replace

import numpy as np

from jaxmfgp._campaign.ledger import Ledger, Run, measured
from jaxmfgp._data.screening import failure_codes, penalties


def screened(ledger: Ledger) -> Ledger:
    """A copy, with each run that gave such a result as failed. It keeps that result.

    No event records this, since only other results can show a number to be a code.
    """
    runs, done = [*ledger.runs], ledger.having("done")
    robust = ledger.statement["arguments"].get("robust")
    robust = robust if isinstance(robust, list) else [robust] * ledger.n_levels
    done = [run for run in done if robust[run.level] is not False]
    for name in measured(ledger.statement):
        codes = _codes(done, name, _bad_side(ledger, name))
        for run in (run for run in done if run.outputs[name] in codes):
            message = f"{name} = {run.outputs[name]:g} is taken for a code for failure."
            runs[run.id] = replace(run, status="failed", message=message)
    return replace(ledger, runs=runs, budgets=[*ledger.budgets])


def _codes(runs: list[Run], name: str, bad_side: float) -> set[float]:
    """Each level is judged apart, since it may have its own units. Its codes then hold for all."""
    codes = set[float]()
    for level in {run.level for run in runs}:
        values = np.array([run.outputs[name] for run in runs if run.level == level])
        codes.update(values[failure_codes(values)].tolist())
        if bad_side:
            codes.update(values[penalties(values, bad_side)].tolist())
    return codes


def _bad_side(ledger: Ledger, name: str) -> float:
    """1 if the output's large values are bad, -1 if its small ones are, and otherwise 0."""
    if name in ledger.objectives:
        return 1.0 if ledger.objectives[name] == "minimize" else -1.0
    lower, upper = ledger.limits.get(name, (-math.inf, math.inf))
    return float(math.isfinite(upper)) - float(math.isfinite(lower))
