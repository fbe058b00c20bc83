"""The preset on noise-free solvers with small nested designs, beside the best published figures.

The six problems and their sizes are those of Heo and Sung (Technometrics, 2025,
doi:10.1080/00401706.2024.2376173), who compare three methods on them. The best of their medians was
read from the box plots, and is good to about 10%. Their Latin hypercubes come from R, and ours from
SciPy, so the designs are alike but not the same.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import qmc

import jaxmfgp as mf
from benchmarks import functions
from benchmarks.arena import PROBABILITIES, grade
from benchmarks.cases import Case, park_high, park_low
from benchmarks.families import wave


def branin_middle(x):
    return 10 * np.sqrt(functions.branin(x + 2 / 15)) + 30 * x[:, 0] - 135 * x[:, 1] - 9


def branin_low(x):
    moved = 1.2 * x + np.array([-0.6, 0.4]) / 15
    return 10 * np.sqrt(functions.branin(moved)) + 36 * x[:, 0] - 207 * x[:, 1] - 26.8


def franke(x):
    a, b = 9 * x[:, 0], 9 * x[:, 1]
    exponents = [
        ((a - 2) ** 2 + (b - 2) ** 2) / 4,
        (a + 1) ** 2 / 49 + (b + 1) / 10,
        ((a - 7) ** 2 + (b - 3) ** 2) / 4,
        (a - 4) ** 2 + (b - 7) ** 2,
    ]
    return np.array([0.75, 0.75, 0.5, -0.2]) @ np.exp(-np.array(exponents))


def franke_middle(x):
    return np.cos(3.5 * np.pi * franke(x)) / np.exp(1.4 * franke(x))


def franke_high(x):
    return np.sin(2 * np.pi * franke_middle(x))


def squared_wave(x):
    return (x[:, 0] - np.sqrt(2)) * wave(x) ** 2


# The number of inputs, each level's function and rows, and the best published median CRPS.
PROBLEMS = {
    "perdikaris": (1, {wave: 13, squared_wave: 8}, 0.088),
    "branin": (2, {branin_low: 20, branin_middle: 15, functions.branin: 10}, 15.1),
    "park": (4, {park_low: 40, park_high: 20}, 0.017),
    "borehole": (8, {functions.borehole_low: 80, functions.borehole: 40}, 0.12),
    "currin": (2, {functions.currin_low: 20, functions.currin: 10}, 0.225),
    "franke": (2, {franke: 20, franke_middle: 15, franke_high: 10}, 0.30),
}


def sample(d, sizes, seed):
    """Each level has a Latin hypercube, whose nearest rows give way to those from above."""
    rng, above, levels = np.random.default_rng(seed), np.zeros((0, d)), []
    for function, n in reversed(sizes.items()):
        x = qmc.LatinHypercube(d, optimization="random-cd", rng=rng).random(n)
        for row in above:
            x = np.delete(x, KDTree(x).query(row)[1], axis=0)
        above = np.vstack([x, above])
        levels.insert(0, (above, function(above)))
    x_test = rng.random((1000, d))
    return Case(levels, x_test, None, [*sizes][-1](x_test))


def scores(case, **options):
    """Those of the function itself, without noise, and in its own units."""
    p = mf.fit(case.levels, **options).predict(case.x_test)
    graded = grade(case, p.mean, p.quantile(PROBABILITIES))
    return graded["crps"] * case.z_test.std(), graded["cover"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--known", action="store_true", help="tell the fit that there is no noise")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    noise, rows = 0 if args.known else "estimate", {}
    for name, (d, sizes, published) in PROBLEMS.items():
        cases = (sample(d, sizes, seed) for seed in range(args.seeds))
        crps, cover = np.transpose([scores(case, noise=noise) for case in cases])
        rows[name] = {"crps/published": np.median(crps) / published, "cover": cover.mean()}
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
