"""A three-level fit of the helium-benzene energies, beside fits that have fewer levels."""

import argparse
from pathlib import Path

import numpy as np

import jaxmfgp as mf
from benchmarks import cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with low.csv, mid.csv and high.csv")
    parser.add_argument("--sizes", nargs=3, type=int, default=[600, 120, 20])
    args, rng, levels = parser.parse_args(), np.random.default_rng(0), []
    for name, n in zip(("low", "mid", "high"), args.sizes, strict=True):
        x, z = cases.table(args.folder, name)
        train, test = np.split(rng.permutation(len(z)), [n])
        levels.append((x[train], z[train]))
    for label, used in (("three levels", levels), ("low, high", levels[::2]), ("high", levels[2:])):
        scores = mf.metrics.score(mf.fit(used, preset=None).predict(x[test]), z[test])
        print(f"{label}: 1 - Q2 {1 - scores.q2:.2g}, coverage {scores.picp:.0%}")


if __name__ == "__main__":
    main()
