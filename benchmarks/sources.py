"""Several unordered sources together, beside each one alone and BoTorch's multi-task model."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmfgp as mf
from benchmarks.baselines import peers
from benchmarks.functions import hartmann, hartmann_low
from benchmarks.isolation import show

PRESETS = {"plain": None, "auto": "auto"}


def spin_splitting(folder, seed):
    """Tables whose last column is the output: the sources, the top level, and the test rows."""
    rng, folder = np.random.default_rng(seed), folder / "spin_splitting"
    paths = sorted(folder.glob("source_*.csv"))
    sources = [pd.read_csv(path).sample(150, random_state=rng) for path in paths]
    high = pd.read_csv(folder / "high.csv").sample(30, random_state=rng)
    return [*sources, high, pd.read_csv(folder / "test.csv")]


def hoip(folder, seed):
    """100 rows of each source, and 30 at the top. It tests the categories that all fits see."""
    rng = np.random.default_rng(seed)
    *sources, high = (
        pd.read_csv(folder / "hoip" / f"{name}.csv").sample(frac=1, random_state=rng)
        for name in ("low", "source2", "high")
    )
    sources, high, test = [table[:100] for table in sources], high[:30], high[30:]
    for source in sources:
        test = test[test.isin(pd.concat([source, high]).to_dict("list")).iloc[:, :-1].all(axis=1)]
    return [*sources, high, test]


def mfbox(folder, seed):
    """Six top rows, and one wavenumber, which moves along the spectrum with the seed."""
    columns = [*range(5), 5 + (9 + 19 * seed) % 95]
    *sources, high, test = (
        pd.read_csv(folder / "mfbox" / f"{name}.csv").iloc[:, columns]
        for name in ("low", "source2", "high", "test")
    )
    return [*sources, high.sample(6, random_state=seed), test]


def simulated(second_source, folder, seed):
    """Hartmann's function, with its usual cheap version and a "useless" source or a "copy"."""
    rng = np.random.default_rng(seed)

    def table(function, n):
        x = rng.random((n, 3))
        return pd.DataFrame(x, columns=[*"abc"]).assign(z=rng.normal(function(x), 0.03))

    good, high, test = table(hartmann_low, 90), table(hartmann, 12), table(hartmann, 500)
    if second_source == "copy":
        return [good, good.assign(z=rng.normal(good.z, 0.003)), high, test]
    return [good, table(lambda x: np.sin(x @ [3, -4, 2] + seed), 90), high, test]


def graded(z, mean, variance):
    return np.sqrt(np.mean((mean - z) ** 2)) / z.std(), mf.metrics.coverage(z, mean, variance)


def ours(levels, test, preset):
    p = mf.fit(levels, ordered=False, preset=preset).predict(test)
    return graded(test.iloc[:, -1].to_numpy(), p.mean, p.variance + p.noise_variance)


def botorch(levels, test):
    """Categories are one-hot columns."""
    from benchmarks.baselines import multitask

    tables = [*levels, test]
    wide = pd.get_dummies(pd.concat(tables, keys=range(len(tables))).iloc[:, :-1], dtype=float)
    *pairs, (x, z) = (
        (wide.loc[k].to_numpy(float), t.iloc[:, -1].to_numpy()) for k, t in enumerate(tables)
    )
    mean, variance, noise = peers.botorch(pairs, multitask.closure_of)(x)
    return graded(z, mean, variance + noise)


def summary(method, designs):
    """Means over the designs. The best single source is chosen for each design afterwards."""
    if method == "botorch":
        errors, covers = np.transpose([botorch(levels, test) for *levels, test in designs])
        return {"all": errors.mean(), "cover95": covers.mean()}
    fit = partial(ours, preset=PRESETS[method])
    errors, covers = np.transpose([fit(levels, test) for *levels, test in designs])
    singles = np.array(
        [[fit([s, high], test)[0] for s in sources] for *sources, high, test in designs]
    )
    return {
        "all": errors.mean(),
        "cover95": covers.mean(),
        "average single": singles.mean(),
        "best single": singles.min(1).mean(),
        "worst ratio to best": (errors / singles.min(1)).max(),
    }


def main():
    makers = {make.__name__: make for make in (spin_splitting, hoip, mfbox)}
    makers |= {name: partial(simulated, name) for name in ("useless", "copy")}
    methods = [*PRESETS, "botorch"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds spin_splitting, hoip and mfbox")
    parser.add_argument("--parts", nargs="+", choices=makers, default=[*makers])
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        designs = [makers[part](args.folder, seed) for seed in range(args.seeds)]
        for method in args.methods:
            show(f"{part}, {method}, RMSE / sd", summary(method, designs))


if __name__ == "__main__":
    main()
