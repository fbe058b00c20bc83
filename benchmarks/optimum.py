"""Does racing cost the optimum? Each level's log-likelihood against 20 full-size starts."""

import argparse

import numpy as np

import jaxmfgp as mf
from benchmarks.functions import PROBLEMS

SIZES = [(110, 15), (250, 30)]


def designs(first_seed):
    for problem in [mf.problems.sine, mf.problems.park, *PROBLEMS.values()]:
        for seed in range(first_seed, first_seed + 10):
            yield problem.name, seed, problem.sample(SIZES[seed % 2], seed=seed)


def reached(levels, **options):
    model = mf.fit(levels, inference="plugin", **{"preset": None} | options)
    return np.array([report.log_likelihood for report in model.reports])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    gaps = []
    for name, seed, levels in designs(parser.parse_args().first_seed):
        gaps.append(reached(levels) - reached(levels, search="full", seed=1))
        if gaps[-1].min() < -0.1:
            print(f"{name}, seed {seed}: {gaps[-1].round(2)}")
    print(f"Every level within 0.1, or better: {(np.min(gaps, 1) >= -0.1).sum()} of {len(gaps)}")
    print(f"Some level better by more than 0.1: {(np.max(gaps, 1) > 0.1).sum()}")


if __name__ == "__main__":
    main()
