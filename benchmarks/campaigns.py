"""Whole searches for a minimum: how near to it is the best costly run, for a given budget?

Every method first spends the same on a random design. Regret is the distance of the best costly
run from the true minimum, as a share of that of the median. A search's score is the geometric mean
of its regret after a third, two thirds and all of the remaining budget.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

import jaxmfgp as mf
from benchmarks import resumable, search_problems

FLOOR = 1e-3  # a smaller regret counts as this
MARKS = np.arange(13) / 12  # shares of the budget after the first design, at which it is recorded
SCORED = [4, 8, 12]
CLAIMS = ["chance", "is_best", "rivals_chance", "rival_is_best", "expected_gain", "true_gain"]
COLUMNS = [*range(len(MARKS)), "cheap", "seconds", *CLAIMS]


class Pick(NamedTuple):
    x: np.ndarray
    level: int
    run: Any = None


def question(problem):
    where = {"candidates": problem.candidates}
    where = {"bounds": [(0, 1)] * problem.d} if problem.candidates is None else where
    limited = {"output": 0, "constraints": {1: (None, 0)}} if problem.constraint else {}
    return {"goal": "minimize", **where, **limited}


class ByCampaign:
    """A `Campaign` on its defaults, with the first design and what is left of the budget."""

    def __init__(self, problem, levels, seed):
        costs = problem.costs[-len(levels) :]
        left = problem.budget - np.dot(costs, [len(x) for x, _ in levels]) + 1e-6
        self.campaign = mf.Campaign(costs=costs, budget=left, seed=seed + 1, **question(problem))
        for level, (x, z) in enumerate(levels):
            self.campaign.add(x, z, level=level)

    def ask(self, costs, pending):
        return (run := self.campaign.ask()) and Pick(run.x, run.level, run)

    def tell(self, pick, z):
        self.campaign.tell(pick.run, z[0])

    def claims(self, problem):
        """The `CLAIMS` of its answer among candidates. Gains are in the unit of regret."""
        best = self.campaign.best()
        regrets = (problem.functions[-1](best.shortlist) - problem.minimum) / problem.spread
        is_best, chances = regrets == 0, best.shortlist_chance
        rivals = chances[1:].sum(), is_best[1:].any()
        return chances[0], is_best[0], *rivals, best.expected_gain / problem.spread, regrets[0]


class BySuggest:
    """A loop of `suggest` and `update`, on the plain model."""

    def __init__(self, problem, levels, seed):
        self.problem, self.model, self.seed = problem, mf.fit(levels, preset=None), seed

    def ask(self, costs, pending):
        self.seed += 1
        options = {"costs": costs, "pending": [pick.run for pick in pending], "seed": self.seed}
        pick = mf.suggest(self.model, **options, **question(self.problem))
        return Pick(pick.x, int(pick.level), pick)

    def tell(self, pick, z):
        self.model = self.model.update(pick.x[None], z, level=pick.level)


class ByBoTorch:
    """For one or two levels, one output and one worker."""

    def __init__(self, problem, levels, seed):
        self.problem, self.levels, self.seed = problem, [*levels], seed

    def ask(self, costs, pending):
        from benchmarks.baselines.botorch_search import next_run

        self.seed += 1
        return Pick(*next_run(self.problem, self.levels, costs, self.seed))

    def tell(self, pick, z):
        x, before = self.levels[pick.level]
        self.levels[pick.level] = np.vstack([x, pick.x]), np.append(before, z)


SEARCHES = {"campaign": ByCampaign, "suggest": BySuggest, "botorch": ByBoTorch}
METHODS = [*SEARCHES, *(f"{name}_top" for name in SEARCHES)]  # those have the top level alone


def first_design(problem, has_cheap, rng):
    """Each level's inputs. Three quarters of the cost goes to costly runs, which are nested."""
    top = round(0.75 * problem.first) if has_cheap else problem.first
    cheapest = max(top, int((problem.first - top) / problem.costs[0] + 1e-9))
    if problem.candidates is None:
        x = qmc.Sobol(problem.d, seed=rng).random(64)
    else:
        x = rng.permutation(problem.candidates)
    sizes = [cheapest, *[top] * (len(problem.costs) - 1)] if has_cheap else [top]
    return [x[:size] for size in sizes]


def searched(problem, method, seed):
    """The regret at the `MARKS`, the share spent on cheap runs, the seconds a step, and claims."""
    rng, spread = np.random.default_rng(seed), problem.spread
    designs = first_design(problem, not method.endswith("_top"), rng)
    functions, costs = problem.functions[-len(designs) :], np.array(problem.costs[-len(designs) :])
    spent, made = costs @ [*map(len, designs)], []

    def results(x, level, spent):
        """Each costly run is recorded by its cost so far, its result, and its true regret."""
        truth = functions[level](x)
        z = truth + problem.noise * spread * rng.normal(size=len(x))
        excess = problem.constraint(x) if problem.constraint else np.zeros(len(x))
        if level == len(designs) - 1:
            regrets = (truth - problem.minimum) / spread
            made.extend(np.c_[np.full(len(x), spent), z, regrets][excess <= 0])
        return np.c_[z, excess] if problem.constraint else z

    levels = [(x, results(x, level, 0)) for level, x in enumerate(designs)]
    search = SEARCHES[method.removesuffix("_top")](problem, levels, 1000 * seed)
    first, now, pending, picks, start = spent, 0.0, [], [], time.process_time()
    while True:
        left = problem.budget - spent - sum(costs[pick.level] for _, pick in pending) + 1e-9
        # A cheap run is allowed only while a costly one can still follow it.
        ask = partial(search.ask, np.where((costs == 1) | (costs + 1 <= left), costs, np.inf))
        if len(pending) < problem.workers and left >= 1 and (pick := ask([p for _, p in pending])):
            pending.append((now + costs[pick.level], pick))  # a run takes as long as it costs
        elif pending:
            now, pick = pending.pop(np.argmin([end for end, _ in pending]))
            spent, picks = spent + costs[pick.level], [*picks, costs[pick.level]]
            search.tell(pick, results(pick.x[None], pick.level, spent))
        else:
            break
    made = np.array([(0, np.inf, 1), *made])  # with no feasible run, the regret is the median's
    marks = problem.first + MARKS * (problem.budget - problem.first) + 1e-6
    best = [np.where(made[:, 0] <= mark, made[:, 1], np.inf).argmin() for mark in marks]
    cheap = sum(cost for cost in picks if cost < 1) / max(spent - first, 1e-9)
    seconds = (time.process_time() - start) / max(len(picks), 1)
    has_claims = isinstance(search, ByCampaign) and problem.candidates is not None
    claims = search.claims(problem) if has_claims else []
    return *made[best, 2].clip(FLOOR), cheap, seconds, *claims


def summary(table):
    """Geometric means over the seeds, with the worst seed's score in brackets."""
    mean, cells = resumable.mean_and_worst(table, np.exp(np.log(table[SCORED]).mean(axis=1)))
    cells.loc["all"] = np.exp(np.log(mean).mean(skipna=False)).map("{:.3g}".format)
    cells.loc["seconds a step"] = table.groupby("method").seconds.median().map("{:.2g}".format)
    return cells


def calibration(table):
    """What campaigns among candidates claimed of their answers, beside what was so."""
    claims = table.dropna(subset=CLAIMS)
    return claims[CLAIMS].groupby(claims.method).mean()


def plot(table, problems, path):
    from matplotlib.figure import Figure

    problems = {name: problems[name] for name in table.problem.unique()}
    columns = 3 if len(problems) % 3 == 0 else 5
    rows = -(-len(problems) // columns)
    figure = Figure(figsize=(3.2 * columns, 2.6 * rows + 0.4), layout="constrained")
    for i, (name, make) in enumerate(problems.items()):
        problem, ax = make(), figure.add_subplot(rows, columns, i + 1, title=name, yscale="log")
        cost = problem.first + MARKS * (problem.budget - problem.first)
        for method, own in table[table.problem == name].groupby("method"):
            colour = f"C{METHODS.index(method) % len(SEARCHES)}"
            regret = np.exp(np.log(own[[*range(len(MARKS))]].astype(float)).mean())
            ax.plot(cost, regret, "--" if method.endswith("_top") else "-", c=colour, label=method)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(METHODS))
    figure.supxlabel("cost, in costly runs")
    figure.supylabel("regret")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the measured data sets")
    resumable.add_arguments(parser, METHODS, seeds=10)
    suites = ["development", "held_out", "variations"]
    parser.add_argument("--suite", choices=suites, default="development")
    parser.add_argument("--plot", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = getattr(search_problems, given.suite)(given.data)
    table = resumable.results(given, problems, lambda make, *key: searched(make(), *key), COLUMNS)
    print(summary(table).to_string())
    if table.chance.notna().any():
        print(calibration(table).to_string())
    if given.plot:
        plot(table, problems, given.plot)


if __name__ == "__main__":
    main()
