"""The accuracy suite: families of two-level designs, scored by their predictive distributions.

`arena.csv` holds the scores of release 0.1's default fit ("released", seeds 0 to 5) and of four
peers (seeds 0 to 2; a fit that failed or took over 100 s has no row). On other seeds the default is
fitted afresh, and the peers are left out.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmfgp as mf
from benchmarks import families, measured

PROBABILITIES = np.arange(1, 200) / 200
PEERS = ["smt_mfk", "emukit", "emukit_nonlinear", "botorch"]
STORED = pd.read_csv(Path(__file__).with_suffix(".csv"))
SWITCHED_OFF = {
    "kernel": "gaussian",
    "warp": False,
    "output_transform": "none",
    "link": "linear",
    "roughness": False,
    "varying_noise": False,
    "robust": False,
}


def grade(case, **options):
    """CRPS is in units of the outputs' spread."""
    start = time.perf_counter()
    model = mf.fit(case.levels, **options)
    seconds, p = time.perf_counter() - start, model.predict(case.x_test)
    truth, z = case.z_test if case.y_test is None else case.y_test, case.z_test
    quantiles, shares = p.quantile(PROBABILITIES, noisy=True), PROBABILITIES[:, None]
    excess = z - quantiles
    inside = ((quantiles[:99] <= z) & (z <= quantiles[::-1][:99])).mean(1)
    return {
        "error": np.mean((truth - p.mean) ** 2) / truth.var(),
        "crps": 2 * np.mean(np.maximum(shares * excess, (shares - 1) * excess)) / z.std(),
        "cover": inside[4],
        "iae": np.mean(np.abs(inside - (1 - 2 * PROBABILITIES[:99]))),
        "seconds": seconds,
    }


def family_row(name, make, seeds, **options):
    """Ratios are geometric means over designs. The best peer is this family's."""
    scores = pd.DataFrame([grade(make(seed), **options) for seed in seeds], index=seeds)
    theirs = STORED[STORED.family == name].pivot(index="seed", columns="method", values="crps")
    theirs = theirs.reindex(index=seeds, columns=["released", *PEERS])
    for seed in theirs.index[theirs.released.isna()]:
        theirs.loc[seed, "released"] = grade(make(seed))["crps"]
    ratios = np.exp(np.log(theirs.rdiv(scores.crps, axis=0)).mean())
    return scores[["error", "crps", "iae", "seconds"]].median().to_dict() | {
        "cover": scores.cover.mean(),
        "crps/released": ratios["released"],
        "crps/best_peer": ratios[PEERS].max(),
    }


def switch_off(names):
    """Options for `fit`. The hypotheses have none, so they lose their odds instead."""
    from jaxmfgp._fitting.hypotheses import LOG_ODDS

    LOG_ODDS.update({name: -np.inf for name in names if name in LOG_ODDS})
    return {name: SWITCHED_OFF[name] for name in names if name in SWITCHED_OFF}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of the measured sets")
    parser.add_argument("--preset")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--without", nargs="+", default=[], choices=[*SWITCHED_OFF, "noise-free", "unrelated"]
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    real = measured.arena(args.data) if args.data else {}
    known, options = families.SIMULATED | real, switch_off(args.without)
    seeds, rows = range(args.first_seed, args.first_seed + args.seeds), {}
    for name in args.families or known:
        rows[name] = family_row(name, known[name], seeds, preset=args.preset, **options)
    table = pd.DataFrame(rows).T
    stored = table[table.index.isin(STORED.family)]
    for label, part in {
        "all stored": stored,
        "measured": table[table.index.isin(real)],
    }.items():
        if len(part):
            table.loc[label] = np.exp(np.log(part).mean())
            table.loc[label, ["iae", "cover"]] = part[["iae", "cover"]].mean()
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
