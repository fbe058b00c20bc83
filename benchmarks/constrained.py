"""Whole searches for the lightest design within limits. Each method makes its own first design.

The excess is how much heavier a design is than the true optimum, as a share of the optimum. It is
at least 0.001 and at most 1, and is 1 if a true output passes its limit by more than 0.001. The
best run is the top-level run with the least excess, and the answer is the design that the method
names.
"""

import argparse
import time
import warnings

import numpy as np

from benchmarks import resumable
from benchmarks.constrained_problems import CHEAP_COST, SUITES, least

FLOOR, TOLERANCE = 1e-3, 1e-3
CLAIMS = ["feasibility", "is_feasible", "is_in_interval", "expected_gain", "true_gain"]
COLUMNS = ["best_run", "answer", "seconds", "cheap_runs", *CLAIMS]


def excess(problem, z):
    if z[1:].max() > problem.limit + TOLERANCE:
        return 1.0
    return float(np.clip((z[0] - least(problem)) / abs(least(problem)), FLOOR, 1))


def by_campaign(problem, solvers, seed):
    """Its answer, and what it claims of that."""
    import jaxmfgp as mf

    count = len(problem.fine([ends[0] for ends in problem.bounds]))
    campaign = mf.Campaign(
        bounds=problem.bounds,
        integer=[len(problem.ranges)] if problem.whole else None,
        costs=[CHEAP_COST, 1][-len(solvers) :],
        budget=problem.budget,
        output=0,
        constraints=dict.fromkeys(range(1, count), (None, problem.limit)),
        seed=seed,
    )
    while run := campaign.ask():
        campaign.tell(run, solvers[run.level](run.x))
    try:
        best = campaign.best()
    except ValueError:
        return None, []
    z, (lower, upper), size = problem.fine(best.x), best.interval, abs(least(problem))
    claims = [best.feasibility, z[1:].max() <= problem.limit, lower <= z[0] <= upper]
    return best.x, [*claims, best.expected_gain / size, (z[0] - least(problem)) / size]


def by_egobox(problem, solvers, seed):
    from benchmarks.baselines.constrained_searches import egobox_answer

    return egobox_answer(problem, solvers[-1], seed), []


def by_botorch(problem, solvers, seed):
    from benchmarks.baselines.constrained_searches import botorch_answer

    return botorch_answer(problem, solvers[-1], seed), []


# Each with its number of levels.
METHODS = {
    "campaign": (by_campaign, 2),
    "campaign_top": (by_campaign, 1),
    "egobox": (by_egobox, 1),
    "botorch": (by_botorch, 1),
}


def searched(problem, method, seed):
    """A row of `COLUMNS`."""
    (search, n_levels), rng, cheap_runs = METHODS[method], np.random.default_rng(seed), []
    excesses = [1.0]
    least(problem)  # before the clock starts

    def coarse(x):
        cheap_runs.append(x)
        return problem.observed(problem.coarse(x), rng)

    def fine(x):
        excesses.append(excess(problem, z := problem.fine(x)))
        return problem.observed(z, rng)

    start = time.process_time()
    x, claims = search(problem, [coarse, fine][-n_levels:], seed)
    answer = 1.0 if x is None else excess(problem, problem.fine(x))
    return min(excesses), answer, time.process_time() - start, len(cheap_runs), *claims


def summary(table):
    """The answers' excess: its geometric mean over the seeds, and in brackets the worst."""
    logs = table.set_index(["problem", "method"])[["best_run", "answer", "seconds"]].map(np.log)
    _, cells = resumable.mean_and_worst(table, table.answer)
    for name, values in np.exp(logs.groupby("method").mean()).items():
        cells.loc[f"all: {name}"] = values.map("{:.2g}".format)
    cells.loc["answers with an excess of 1"] = (table.answer == 1).groupby(table.method).sum()
    return cells


def calibration(table):
    """What campaigns claimed of their answers, beside what was so."""
    claims = table.dropna(subset=CLAIMS)
    is_within = claims.true_gain <= 3 * claims.expected_gain + FLOOR
    return claims[CLAIMS].assign(true_gain_within_3_times=is_within).groupby(claims.method).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=SUITES, nargs="+", default=["structures"])
    resumable.add_arguments(parser, METHODS, seeds=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = {name: own for suite in given.suite for name, own in SUITES[suite].items()}
    table = resumable.results(given, problems, searched, COLUMNS)
    print(summary(table).to_string(), calibration(table).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
