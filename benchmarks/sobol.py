"""Sobol indices and their intervals, against the true functions and SMT's MFK with SALib."""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import jaxmfgp as mf
from benchmarks.baselines.peers import smt_mfk


def ishigami(x, a=7.0, b=0.1):
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


ISHIGAMI = mf.problems.Problem(
    name="ishigami",
    functions=(lambda x: 0.9 * ishigami(x, 6.0, 0.08) + 0.3 * x[:, 0], ishigami),
    noise_sds=(0.4, 0.2),
    bounds=[(-np.pi, np.pi)] * 3,
)
CASES = {"park": (mf.problems.park, (150, 20)), "ishigami": (ISHIGAMI, (150, 20))}


def true_indices(problem):
    laws = [stats.uniform(lower, upper - lower) for lower, upper in problem.bounds]
    found = stats.sobol_indices(
        func=lambda x: problem.functions[-1](x.T), n=2**19, dists=laws, rng=0
    )
    return np.r_[found.first_order, found.total_order]


def smt_with_salib(levels, bounds):
    from SALib.analyze import sobol as analyse
    from SALib.sample import sobol as sample

    names = [f"x{i}" for i in range(len(bounds))]
    space = {"num_vars": len(bounds), "names": names, "bounds": bounds}
    mean = smt_mfk(levels, mean_only=True)(sample.sample(space, 4096, calc_second_order=False))
    found = analyse.analyze(space, mean, calc_second_order=False)
    values, reach = np.r_[found["S1"], found["ST"]], np.r_[found["S1_conf"], found["ST_conf"]]
    return values, values - reach, values + reach


def ours(levels, bounds, clock, **options):
    start = time.perf_counter()
    model, middle = mf.fit(levels, **{"preset": None} | options), time.perf_counter()
    found = mf.sensitivity(model, bounds)
    clock.append((middle - start, time.perf_counter() - middle))
    return np.r_[found.first, found.total], *np.c_[found.first_interval, found.total_interval]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--preset")
    parser.add_argument("--smt", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (problem, sizes) in CASES.items():
        truth, clock = true_indices(problem), []
        designs = [problem.sample(sizes, seed=args.first_seed + k) for k in range(args.seeds)]
        results = {"jaxmfgp": [ours(d, problem.bounds, clock, preset=args.preset) for d in designs]}
        if args.smt:
            results["SMT, SALib"] = [smt_with_salib(d, problem.bounds) for d in designs]
        for method, found in results.items():
            values, lower, upper = np.swapaxes(found, 0, 1)
            error = np.median(np.abs(values - truth).max(1))
            cover = ((lower <= truth) & (truth <= upper))[:, truth > 0.02].mean()
            print(f"{name}, {method}: median largest error {error:.4f}, coverage {cover:.1%}")
        print("  warm fit {:.2f} s, indices {:.2f} s".format(*np.median(clock, 0)), flush=True)


if __name__ == "__main__":
    main()
