"""The cost of finding a Pareto front: with two levels, with the top one alone, and with BoTorch."""

import argparse
import time
import warnings

import numpy as np
from scipy.stats import qmc

import jaxmfgp as mf
from benchmarks.functions import branin, branin_low, currin, currin_low
from benchmarks.isolation import show
from jaxmfgp._decisions.hypervolume import non_dominated

COSTS = (1, 10)
MOST_SPENT = 600
SHARE = 0.95  # of the true hypervolume


def branin_currin(x, level):
    functions = [(branin_low, currin_low), (branin, currin)][level]
    return np.column_stack([function(x) for function in functions])


def park(x, level):
    """The two Park functions of Irshad, Karsch and Döpp (2021), at their fidelities 0 and 1.

    The problem is to maximise them, so they are negated here, as in BoTorch's `MOMFPark`.
    """
    a, b = 1 - 2 * (x[:, 0] - 0.6) ** 2, x[:, 1]
    c, d = 1 - 3 * (x[:, 2] - 0.5) ** 2, 1 - (x[:, 3] - 0.8) ** 2
    scale, offset = 0.9 + 0.1 * level, 0.1 * (1 - level)
    root = (a + offset / 100) / 2 * np.sqrt(1 + (b + c**2) * d / (a**2 + 1e-4))
    first = root + (a + 3 * d) * np.exp(1 + np.sin(c)) - offset
    second = 5 - 2 / 3 * np.exp(a + b) + scale * d * np.sin(c) - c + offset
    return -np.c_[scale * first / 22 - 0.8, scale * second / 4 - 0.7]


# Each one's inputs, its usual reference point, and the sizes of its first two-level design.
PROBLEMS = {branin_currin: (2, (18, 6), (20, 4)), park: (4, (0, 0), (30, 5))}


def hypervolume(values, reference):
    """Of two objectives that are minimised."""
    values = values[(values < reference).all(1)]
    first, second = values[non_dominated(values)].T
    return np.diff(np.append(first, reference[0])) @ (reference[1] - second)


def ours(problem, designs, reference, rng):
    """Yield the cost of the steps so far, the top level's inputs, and its mean as a function."""
    first, costs = 2 - len(designs), COSTS[-len(designs) :]
    model = mf.fit([(x, problem(x, level)) for level, x in enumerate(designs, first)], preset=None)
    options = {"bounds": [(0, 1)] * designs[0].shape[1], "costs": costs}
    options["goal"] = {0: "minimize", 1: "minimize"}
    options["constraints"] = {j: (None, worst) for j, worst in enumerate(reference)}
    spent = since_refit = 0
    while True:
        yield spent, model.levels[-1].x, model.predict_mean
        pick = mf.suggest(model, seed=int(rng.integers(2**31)), **options)
        spent, since_refit = spent + costs[pick.level], since_refit + costs[pick.level]
        z, refit = problem(pick.x[None], first + pick.level), since_refit >= COSTS[1] / 2
        model = model.update(pick.x[None], z, level=pick.level, refit=refit)
        since_refit *= not refit


def botorch(problem, designs, reference, rng):
    """qLogNEHVI on the top level, with 10 restarts from 512 samples. BoTorch maximises."""
    import torch
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(int(rng.integers(2**31)))
    x, spent = torch.tensor(designs[-1]), 0
    bounds = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])

    @torch.no_grad()
    def mean(points):
        return -model.posterior(torch.tensor(points)[:, None]).mean[:, 0].numpy()

    while True:
        model = SingleTaskGP(x, -torch.tensor(problem(x.numpy(), 1)))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        yield spent, x.numpy(), mean
        gain = qLogNoisyExpectedHypervolumeImprovement(
            model, [-float(worst) for worst in reference], x, prune_baseline=True
        )
        pick, _ = optimize_acqf(gain, bounds, q=1, num_restarts=10, raw_samples=512)
        x, spent = torch.cat([x, pick]), spent + COSTS[1]


def costs_to_reach(steps, problem, reference, pool, wanted):
    """Until the predicted front, and until the runs themselves, have the wanted true hypervolume.

    The third figure is the median seconds of a step, with its fit.
    """
    reached, seconds, start = [np.inf, np.inf], [], time.perf_counter()
    for spent, runs, mean in steps:
        seconds.append(time.perf_counter() - start)
        found = [runs, runs]
        if np.isinf(reached[0]):
            points = np.vstack([pool, runs])
            found[0] = points[non_dominated(mean(points))]
        for i, x in enumerate(found):
            if hypervolume(problem(x, 1), reference) >= wanted:
                reached[i] = min(reached[i], spent)
        if max(reached) < np.inf or spent >= MOST_SPENT:
            return *reached, np.median(seconds)
        start = time.perf_counter()


def compare(problem, methods, seeds):
    """All methods start from designs of the same cost."""
    width, reference, sizes = PROBLEMS[problem]
    pool, first_cost = qmc.Sobol(width, rng=0).random(2**14), np.dot(sizes, COSTS)
    dense = (1.1 * qmc.Sobol(width, rng=1).random(2**21) - 0.05).clip(0, 1)  # with the box's faces
    wanted = SHARE * hypervolume(problem(dense, 1), reference)
    pool = (1.1 * pool - 0.05).clip(0, 1)
    for method in methods:
        rows = []
        for seed in seeds:
            counts = sizes if method == "both" else [first_cost // COSTS[1]]
            designs = mf.designs.nested(counts, [(0, 1)] * width, seed=seed)
            loop = botorch if method == "botorch" else ours
            steps = loop(problem, designs, reference, np.random.default_rng(seed))
            found = costs_to_reach(steps, problem, reference, pool, wanted)
            rows.append(np.add(found, [first_cost, first_cost, 0]))
            print(f"  seed {seed}: {rows[-1].round(2)}", flush=True)
        (predicted, run, seconds), worst = np.median(rows, axis=0), np.max(rows, axis=0)
        figures = {"predicted front": predicted, "worst": worst[0], "runs": run}
        show(f"{problem.__name__}, {method}", figures | {"worst runs": worst[1], "step": seconds})


def main():
    problems, methods = {p.__name__: p for p in PROBLEMS}, ["both", "top", "botorch"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=problems, default=[*problems])
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        compare(problems[part], args.methods, args.seeds)


if __name__ == "__main__":
    main()
