"""What observed gradients gain: on an airfoil, a molecule, two analytic levels, and many inputs."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import jaxmfgp as mf
from benchmarks import cases
from benchmarks.functions import borehole, borehole_low, hartmann, hartmann_low
from benchmarks.isolation import isolated, show

PRESETS = {"plain": None, "auto": "auto"}


def measured(folder, level):
    gradients = np.loadtxt(folder / f"{level}_gradients.csv", delimiter=",", skiprows=1)
    return *cases.table(folder, level), gradients


def airfoil(folder, seed):
    """Each level's inputs, outputs and gradients, and then the test rows."""
    rows = measured(folder / "naca0012_adjoint", "high")
    train, test = np.split(np.random.default_rng(seed).permutation(len(rows[0])), [20])
    return [[part[train] for part in rows]], [part[test] for part in rows[:2]]


def molecule(folder, seed):
    """The cheap method at 30 geometries, and the costly one at 10 of those. The other 15 test."""
    low, high = (measured(folder / "ch4n_forces", level) for level in ("low", "high"))
    train, test = np.split(np.random.default_rng(seed).permutation(len(low[0])), [30])
    levels = [[part[train] for part in low], [part[train[:10]] for part in high]]
    return levels, [part[test] for part in high[:2]]


def analytic(functions, width, sizes, seed):
    rng, steps, levels = np.random.default_rng(seed), 1e-6 * np.eye(width), []
    for f, n in zip(functions, sizes, strict=True):
        x = mf.designs.lhs(n, [(0, 1)] * width, seed=rng)
        levels.append((x, f(x), np.stack([(f(x + h) - f(x - h)) / 2e-6 for h in steps], axis=1)))
    return levels, (x := rng.random((500, width)), functions[-1](x))


def three_hartmanns(function, x):
    """Nine inputs, all of which matter."""
    return sum(function(part) for part in np.split(x, 3, axis=1))


def ridges(x):
    """Fifty inputs: a plane, and curvature along six directions."""
    rng, u = np.random.default_rng(0), 2 * x - 1
    slopes = rng.normal(size=50) * np.exp(-3 * rng.random(50))
    directions = rng.normal(size=(6, 50)) * np.abs(slopes) ** 0.5
    along = u @ (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T
    plane = u @ slopes / np.linalg.norm(slopes)
    return plane + along**2 @ (0.6 * 0.7 ** np.arange(6)) + 0.1 * np.sin(3 * along[:, 0])


def scored(case, with_gradients, preset):
    """`with_gradients` are the levels that get theirs."""
    levels, (x, z) = case
    given = [
        mf.Level(*level[:2], gradients=level[2] if k in with_gradients else None)
        for k, level in enumerate(levels)
    ]
    start = time.perf_counter()
    model = mf.fit(given, preset=preset)
    seconds, p = time.perf_counter() - start, model.predict(x)
    error = np.sqrt(np.mean((p.mean - z) ** 2)) / z.std()
    return {"rmse/sd": error, "cover95": mf.metrics.score(p, z).picp, "seconds": seconds}


def compare(label, make, variants, args):
    for name in args.presets:
        for with_gradients in variants:
            runs = [scored(make(s), with_gradients, PRESETS[name]) for s in range(args.seeds)]
            errors, covers = ([run[key] for run in runs] for key in ("rmse/sd", "cover95"))
            summary = {"rmse/sd": np.mean(errors), "worst": max(errors)}
            summary |= {"cover95": np.mean(covers), "least": min(covers)}
            show(f"{label}, {name}, gradients at {with_gradients}", summary)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["airfoil", "molecule", "analytic", "wide", "large"]
    parser.add_argument("folder", type=Path, help="holds naca0012_adjoint and ch4n_forces")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=[*PRESETS])
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mf.FitWarning)
    if "airfoil" in args.parts:
        compare("airfoil", partial(airfoil, args.folder), [[], [0]], args)
    if "molecule" in args.parts:
        compare("molecule", partial(molecule, args.folder), [[], [0], [0, 1]], args)
    if "analytic" in args.parts:
        make = partial(analytic, (borehole_low, borehole), 8, (16, 6))
        compare("borehole", make, [[], [0], [0, 1]], args)
        functions = [partial(three_hartmanns, f) for f in (hartmann_low, hartmann)]
        compare("Hartmann", partial(analytic, functions, 9, (40, 12)), [[], [0]], args)
    if "wide" in args.parts:
        compare("10 rows of 50 inputs", partial(analytic, [ridges], 50, [10]), [[], [0]], args)
    for name in args.presets if "large" in args.parts else ():
        case = analytic([ridges], 50, [100], 0)
        show(f"100 rows of 50 inputs, {name}", isolated(scored, case, [0], PRESETS[name]))


if __name__ == "__main__":
    main()
