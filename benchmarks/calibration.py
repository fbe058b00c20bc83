"""Accuracy and coverage beside the paper's estimator and three libraries, on the same designs."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.baselines import paper_numpy, peers

ANALYTIC = [
    ("sine", 100, 5),
    ("sine", 100, 10),
    ("sine", 100, 20),
    ("park", 150, 20),
    ("park", 150, 40),
]
MEASURED = [("precip_europe", 400, 40), ("he_benzene", 300, 30), ("cof_xe_kr", 200, 30)]


def ours(levels, **options):
    import jaxmfgp as mf

    model = mf.fit(levels, **{"preset": None} | options)

    def predict(x):
        p = model.predict(x)
        return p.mean, p.variance, p.noise_variance

    return predict


def paper(levels):
    fit = paper_numpy.fit_recursive(*levels[0], *levels[1])
    return lambda x: (*fit.predict(x), fit.noise_variance)


METHODS = {
    "jaxmfgp": ours,
    "jaxmfgp coupled": partial(ours, method="coupled"),
    "paper": paper,
    "smt": peers.smt_mfk,
    "emukit": peers.emukit,
    "botorch": peers.botorch,
}


def designs(data, first_seed):
    for name, n_low, n_high in ANALYTIC:
        for seed in range(first_seed, first_seed + 40):
            yield f"{name} {n_low}/{n_high}", seed, getattr(cases, name)(n_low, n_high, seed)
    for name, n_low, n_high in MEASURED if data else []:
        for seed in range(first_seed, first_seed + 10):
            yield f"{name} {n_low}/{n_high}", seed, cases.split(data / name, n_low, n_high, seed)


def score(method, case):
    try:
        with warnings.catch_warnings(action="ignore"):
            return cases.scores(case, *METHODS[method](case.levels)(case.x_test))
    except Exception as error:  # a failure on one design is itself a result
        return {"failure": repr(error)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of the measured data sets")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--results", type=Path, default=Path("calibration.jsonl"), help="resumed if it exists"
    )
    args = parser.parse_args()
    args.results.touch()
    rows = [json.loads(line) for line in args.results.read_text().splitlines()]
    done = {(row["case"], row["seed"], row["method"]) for row in rows}
    for method in args.methods:
        for name, seed, case in designs(args.data, args.first_seed):
            if (name, seed, method) not in done:
                rows.append({"case": name, "seed": seed, "method": method, **score(method, case)})
                with args.results.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    table = pd.DataFrame(rows).groupby(["case", "method"])
    summary = table.agg(
        fitted=("error", "count"),
        cover95=("cover95", "mean"),
        latent95=("latent95", "mean"),
        error=("error", "median"),
        iae_pi=("iae_pi", "median"),
    )
    print(
        summary.to_string(
            float_format=partial(np.format_float_positional, precision=3, fractional=False)
        )
    )


if __name__ == "__main__":
    main()
