"""Categorical inputs against one-hot columns and SMT, and inputs that a cheap level lacks."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmfgp as mf


def perovskites(folder, n, seed):
    table = pd.read_csv(folder / "hoip" / "high.csv").sample(frac=1, random_state=seed)
    train, test = table[:n], table[n:]
    return [train], test[test.isin(train.to_dict("list")).iloc[:, :-1].all(axis=1)]


def materials(sizes, seed, *, are_alike):
    """Eight materials: in three families, or each with a response of its own."""
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(8, 3))
    if are_alike:
        traits = traits[np.arange(8) % 3] + 0.1 * rng.normal(size=(8, 3))

    def table(n, level, noise):
        (a, b), kind = rng.random((2, n)), rng.permutation(n) % 8
        p, q, r = traits[kind].T
        z = np.sin(4 * a + 0.7 * p) + (1 + 0.5 * q) * b**2 + 0.5 * r
        z = 1.3 * z + 0.4 * a + 0.2 * p * b if level else z
        labels = [f"m{k}" for k in kind]
        return pd.DataFrame({"a": a, "b": b, "material": labels, "z": rng.normal(z, noise)})

    return [table(n, level, 0.05) for level, n in enumerate(sizes)], table(400, 1, 0.05)


def ours(levels, test, **options):
    p = mf.fit(levels, **{"preset": None} | options).predict(test)
    return p.mean, mf.metrics.score(p, test.iloc[:, -1]).picp


def one_hot(levels, test):
    tables = [*levels, test]
    wide = pd.get_dummies(pd.concat(tables, keys=range(len(tables))).iloc[:, :-1], dtype=float)
    *levels, test = (wide.loc[k].assign(z=own.iloc[:, -1]) for k, own in enumerate(tables))
    return ours(levels, test)


def smt(levels, test, kernel):
    """Under CONT_RELAX its `MFK` takes all levels. Its other kernels get only the top one."""
    from smt.applications import MFK
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    table, variables = pd.concat([*levels, test]).iloc[:, :-1], []
    for name, column in table.items():
        if column.dtype.kind == "f":
            variables.append(FloatVariable(0, 1))
        else:
            table[name], labels = pd.factorize(column)
            variables.append(CategoricalVariable(list(labels)))
    *inputs, points = np.split(table.to_numpy(float), np.cumsum([*map(len, levels)]))
    outputs = [level.iloc[:, -1].to_numpy() for level in levels]
    options = {
        "design_space": DesignSpace(variables),
        "categorical_kernel": MixIntKernelType[kernel],
    }
    options |= {"eval_noise": True, "hyper_opt": "Cobyla", "n_start": 3, "print_global": False}
    if kernel == "CONT_RELAX" and len(levels) > 1:
        model = MFK(**options)
        model.set_training_values(inputs[0], outputs[0], name=0)
    else:
        model = MixedIntegerKrigingModel(surrogate=KRG(**options))
    model.set_training_values(inputs[-1], outputs[-1])
    model.train()
    return model.predict_values(points).ravel(), np.nan


def concrete(folder, seed):
    low, high = (pd.read_csv(folder / "concrete" / f"{name}.csv") for name in ("low", "high"))
    high = high.sample(frac=1, random_state=seed)
    return [low.sample(200, random_state=seed), high[:30]], high[30:]


def compare(label, make, methods, seeds):
    for name, method in methods.items():
        scores = []
        for seed in range(seeds):
            levels, test = make(seed)
            mean, cover = method(levels, test)
            scores.append((1 - mf.metrics.q2(test.iloc[:, -1], mean), cover))
        errors, covers = np.transpose(scores)
        error, cover = np.exp(np.log(errors).mean()), covers.mean()
        print(f"{label:28} {name:16} 1 - Q2 {error:.4f}, coverage {cover:.0%}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the measured sets")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument(
        "--smt", nargs="+", default=[], help="its kernels, such as GOWER CONT_RELAX"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    methods = {"categories": ours, "one-hot": one_hot}
    methods |= {f"SMT {kernel}": partial(smt, kernel=kernel) for kernel in args.smt}
    for sizes in ((48, 12), (160, 24)):
        for alike in (True, False):
            label = f"{'families' if alike else 'unrelated'} {sizes}"
            compare(label, partial(materials, sizes, are_alike=alike), methods, args.seeds)
    if args.data:
        for n in (50, 100, 200):
            compare(f"hoip {n}", partial(perovskites, args.data, n), methods, args.seeds)
        methods = {
            "all inputs": ours,
            "with the preset": partial(ours, preset="auto"),
            "high only": lambda levels, test: ours(levels[1:], test),
            "shared inputs": lambda levels, test: ours([own[[*levels[0]]] for own in levels], test),
        }
        compare("concrete 200/30", partial(concrete, args.data), methods, 2 * args.seeds)


if __name__ == "__main__":
    main()
