"""Sequential design against a one-shot design, and optimisation against high-level runs alone."""

import argparse
import time
import warnings

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.stats import norm, qmc

import jaxmfgp as mf
from benchmarks.functions import PROBLEMS
from benchmarks.trade_offs import park

COSTS = (1, 10)
# The first design, the budget, and the one-shot design of the same total cost.
SURROGATES = {"park": ((40, 8), 200, (140, 18)), "sine": ((20, 5), 100, (70, 10))}
# The first design, a high-only one of the same cost, and the regret that counts as the minimum.
OPTIMA = {"forrester": ((10, 4), 5, 0.1), "branin": ((20, 5), 7, 0.5)}
MOST_SPENT = 250


def loop(problem, levels, budget, goal, rng, **aim):
    """Yield the cost so far and the model. Cheap runs refit only now and then, to save time."""
    costs, spent, since_refit = np.array(COSTS[-len(levels) :], float), 0, 0
    model = mf.fit(levels, preset=None)
    yield spent, model
    while spent + costs[0] <= budget:
        affordable = np.where(spent + costs <= budget, costs, np.inf)
        seed = int(rng.integers(2**31))
        pick = mf.suggest(
            model, bounds=problem.bounds, costs=affordable, goal=goal, seed=seed, **aim
        )
        spent, since_refit = spent + costs[pick.level], since_refit + costs[pick.level]
        refit = since_refit >= COSTS[1] or spent + costs[0] > budget
        z = problem.observe([pick.x], level=pick.level - len(levels), seed=rng)
        model = model.update(pick.x, z, level=pick.level, refit=refit)
        since_refit *= not refit
        yield spent, model


def surrogate(name, seeds):
    problem, (first, budget, one_shot) = getattr(mf.problems, name), SURROGATES[name]
    test, rows = problem.test_set(2000), []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        for _, model in loop(problem, problem.sample(first, seed=rng), budget, "surrogate", rng):  # noqa: B007
            pass
        models = model, mf.fit(problem.sample(one_shot, seed=rng), preset=None)
        errors = [1 - mf.metrics.q2(test.truth, m.predict_mean(test.x)) for m in models]
        rows.append([*errors, *(len(level.z) for level in model.levels)])
    ours, rival, low, high = np.median(rows, axis=0)
    print(f"{name}: 1 - Q2 {ours:.4f} with {low:g}/{high:g} rows; one-shot {rival:.4f}", flush=True)


def optimum(name, seeds):
    problem, (first, high_only, regret) = PROBLEMS[name], OPTIMA[name]
    grid = qmc.Sobol(len(problem.bounds), seed=0).random(4096)
    truth = problem.functions[-1](grid)
    for label, sizes in (("both levels", first), ("high only", (2, high_only))):
        totals = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            levels = problem.sample(sizes, seed=rng)[label == "high only" :]
            reached = (
                spent
                for spent, model in loop(problem, levels, MOST_SPENT, "minimize", rng)
                if truth[model.predict_mean(grid).argmin()] < truth.min() + regret
            )
            totals.append(np.dot(first, COSTS) + next(reached, np.inf))
        missed = np.isinf(totals).sum()
        print(
            f"{name}, {label}: median total cost {np.median(totals):g}, {missed} missed", flush=True
        )


def step(name):
    problem, times = getattr(mf.problems, name), []
    for seed in range(11):
        levels, start = (
            problem.sample(np.subtract(SURROGATES[name][2], 1), seed=seed),
            time.perf_counter(),
        )
        model, middle = mf.fit(levels, preset=None), time.perf_counter()
        pick = mf.suggest(model, bounds=problem.bounds, costs=COSTS)
        model.update(pick.x, problem.observe([pick.x], level=pick.level), level=pick.level)
        times.append((middle - start, time.perf_counter() - middle))
    print("{}: warm fit {:.2f} s, suggest and update {:.2f} s".format(name, *np.median(times, 0)))


def steps_by_goal():
    """A warm `suggest` on Park 150/20 with two outputs, for each kind of request."""
    rng, problem = np.random.default_rng(0), mf.problems.park
    levels = problem.sample((150, 20), seed=rng)
    model = mf.fit(
        [(x, np.c_[z, rng.normal(park(x, k)[:, 1], 0.01)]) for k, (x, z) in enumerate(levels)],
        preset=None,
    )
    optimum, threshold = {"goal": "minimize", "output": 0}, {"goal": "threshold", "threshold": 15}
    requests = {
        "surrogate": {"output": 0},
        "optimum": optimum,
        "threshold": {**threshold, "output": 0, "inputs": [norm(0.5, 0.1)] * 4},
        "two objectives": {"goal": {0: "minimize", 1: "minimize"}},
        "optimum of a mixture": {**optimum, "allowed": LinearConstraint(np.ones(4), 1, 1)},
        "optimum with a fidelity": {
            **optimum,
            "fidelity": {3: 1.0},
            "costs": [lambda x, c=c: c * (0.1 + x[:, 3]) for c in COSTS],
        },
    }
    for label, request in requests.items():
        options, seconds = {"bounds": problem.bounds, "costs": COSTS} | request, []
        for seed in range(6):
            start = time.perf_counter()
            mf.suggest(model, seed=seed, **options)
            seconds.append(time.perf_counter() - start)
        print(f"{label}: first {seconds[0]:.2f} s, warm {np.median(seconds[1:]):.2f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*SURROGATES, *OPTIMA, "step"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mf.FitWarning)  # the first designs are tiny on purpose
    for part in args.parts:
        if part == "step":
            step("park"), step("sine"), steps_by_goal()
        else:
            (surrogate if part in SURROGATES else optimum)(part, args.seeds)


if __name__ == "__main__":
    main()
