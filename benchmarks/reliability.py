"""A small failure probability against one-shot designs, and a constrained minimum."""

import argparse
import warnings

import numpy as np
from scipy import stats

import jaxmfgp as mf
from benchmarks.functions import PROBLEMS, branin, branin_low
from benchmarks.sequential import COSTS, loop


def four_branches(x):
    """The usual four-branch series system, with the sign such that it fails above 0."""
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return -np.minimum(3.2 + 0.1 * across**2 - abs(along), 7.5 / np.sqrt(2) - abs(across))


BRANCHES = mf.problems.Problem(
    name="four branches",
    functions=(lambda x: 0.9 * four_branches(x + 0.1) + 0.05 * x[:, 0] - 0.3, four_branches),
    noise_sds=(0.03, 0.01),
    bounds=[(-5.0, 5.0)] * 2,
)
# The problem, its inputs, and a threshold that about one point in a thousand passes.
FAILURES = {
    "branin": (PROBLEMS["branin"], [stats.beta(6, 6)] * 2, 141.0),
    "branches": (BRANCHES, [stats.norm()] * 2, 0.0),
}
FIRST, BUDGET = (20, 4), 120


def true_probability(problem, laws, threshold):
    unit = stats.qmc.Sobol(len(laws), rng=0).random(2**23)
    x = np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T, strict=True)])
    return np.mean(problem.functions[-1](x) > threshold)


def failure(name, seeds):
    problem, laws, threshold = FAILURES[name]
    truth, first_cost = true_probability(problem, laws, threshold), np.dot(FIRST, COSTS)
    print(f"{name}: the true probability is {truth:.3g}")

    def graded(model):
        found = mf.propagate(model, laws, threshold=threshold)
        lower, upper = found.tail_probability_interval
        return abs(found.tail_probability / truth - 1), lower <= truth <= upper

    def show(label, cost, grades):
        errors, covers = np.transpose(grades)
        print(
            f"  {label}, cost {cost}: median error {np.median(errors):.1%}, within 10% in "
            f"{np.mean(errors <= 0.1):.0%}, coverage {covers.mean():.0%}",
            flush=True,
        )

    grades, aim = [], {"inputs": laws, "threshold": threshold}
    for rng in map(np.random.default_rng, seeds):
        first = problem.sample(FIRST, seed=rng)
        *_, (_, model) = loop(problem, first, BUDGET - first_cost, "threshold", rng, **aim)
        grades.append(graded(model))
    show("suggested", BUDGET, grades)
    for cost in (BUDGET, 2 * BUDGET, 4 * BUDGET):
        sizes = cost // 2, cost // 20
        show(
            "one shot",
            cost,
            [graded(mf.fit(problem.sample(sizes, seed=s), preset=None)) for s in seeds],
        )


def constrained_outputs(x, level):
    """Branin's function, and a wavy limit that rules out all three of its minima."""
    a, b = x.T
    limit = 0.55 - b + 0.15 * np.sin(7 * a) + 0.8 * np.maximum(0.4 - a, 0)
    return np.c_[branin(x), limit] if level else np.c_[branin_low(x), 0.8 * limit + 0.1 * a]


def constrained_cost(sizes, seed, grid, most=300):
    """Until the best feasible point by the means is within 1 of the least, 0.01 of feasible."""
    rng, truth = np.random.default_rng(seed), constrained_outputs(grid, 1)
    least, bounds, lowest = truth[truth[:, 1] <= 0, 0].min(), [(0, 1)] * 2, 2 - len(sizes)

    def observe(x, level):
        noise = (1.0, 0.005) if level + lowest else (2.0, 0.01)
        return rng.normal(constrained_outputs(np.atleast_2d(x), level + lowest), noise)

    inputs = [mf.designs.lhs(n, bounds, seed=rng) for n in sizes]
    model = mf.fit([(x, observe(x, level)) for level, x in enumerate(inputs)], preset=None)
    costs, aim = COSTS[lowest:], {"goal": "minimize", "output": 0, "constraints": {1: (None, 0)}}
    spent = np.dot(sizes, costs)
    while spent <= most:
        means = model.predict_mean(grid)
        value, limit = truth[np.where(means[:, 1] <= 0, means[:, 0], np.inf).argmin()]
        if value < least + 1 and limit < 0.01:
            return spent
        pick = mf.suggest(model, bounds=bounds, costs=costs, seed=int(rng.integers(2**31)), **aim)
        model = model.update(pick.x, observe(pick.x, pick.level), level=pick.level)
        spent += costs[pick.level]
    return np.inf


def constrained(seeds):
    grid = stats.qmc.Sobol(2, rng=0).random(2**14)
    for label, sizes in (("both levels", (20, 4)), ("high only", (6,))):
        totals = [constrained_cost(sizes, seed, grid) for seed in seeds]
        missed = np.isinf(totals).sum()
        print(
            f"constrained, {label}: median cost {np.median(totals):g}, {missed} missed", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*FAILURES, "constrained"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mf.FitWarning)  # the first designs are tiny on purpose
    for part in args.parts:
        failure(part, range(args.seeds)) if part in FAILURES else constrained(range(args.seeds))


if __name__ == "__main__":
    main()
