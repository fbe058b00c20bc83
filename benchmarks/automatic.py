"""The automatic preset beyond the arena: two sets with varying noise."""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxmfgp as mf
from benchmarks import cases
from benchmarks.isolation import isolated, show


def proper_scores(model, x, z):
    """-(z - m)²/s² - log s², noise included: higher is better."""
    p = model.predict(x)
    variance, (lower, upper) = p.variance + p.noise_variance, p.interval(noisy=True)
    return np.c_[-((z - p.mean) ** 2) / variance - np.log(variance), (lower <= z) & (z <= upper)]


def ato(folder, preset):
    start = time.perf_counter()
    model = mf.fit([cases.table(folder, "high")], preset=preset)
    seconds = time.perf_counter() - start
    score, cover = proper_scores(model, *cases.table(folder, "test")).mean(0)
    return {"score": score, "cover": cover, "seconds": seconds}


def motorcycle(folder, preset):
    (x, z), rows = cases.table(folder, "high"), []
    folds = np.random.default_rng(0).permutation(len(z)) % 10
    for held in folds == np.arange(10)[:, None]:
        rows.append(proper_scores(mf.fit([(x[~held], z[~held])], preset=preset), x[held], z[held]))
    return dict(zip(("score", "cover"), np.vstack(rows).mean(0), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the measured sets")
    args = parser.parse_args()
    for measure in (ato, motorcycle):
        for preset in ("auto", None):
            result = isolated(measure, args.data / measure.__name__, preset)
            show(f"{measure.__name__}, preset={preset}", result)


if __name__ == "__main__":
    main()
