"""The accuracy suite: families of designs, scored by their predictive distributions.

`arena.csv` holds the scores that a method is compared with: those of the plain model (seeds 0 to
5), and of the peers (seeds 0 to 2; a fit that failed has no row).
`--save` writes rows in the same form. The plain model is fitted afresh where it has no row.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks import families, measured
from benchmarks.baselines import peers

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


def suites(folder):
    """Those that had a say in the preset's design, and then the one that had none."""
    if folder is None:
        return {"simulated": families.SIMULATED}
    held_out = measured.held_out(folder)
    further = {
        name: make for name, make in measured.further(folder).items() if name not in held_out
    }
    return {
        "simulated": families.SIMULATED,
        "measured": measured.arena(folder),
        "solvers": measured.solvers(folder),
        "further": further,
        "held_out": held_out,
    }


def predicted(method, case, **options):
    """The mean at the test rows, and the quantiles (199, rows) of a new observation there."""
    if method in PEERS:
        mean, variance, noise = getattr(peers, method)(case.levels)(case.x_test)
        sd = np.sqrt(np.maximum(variance + noise, 0))
        return mean, mean + sd * norm.ppf(PROBABILITIES)[:, None]
    import jaxmfgp as mf  # here, so that the peers can run where it is not installed

    model = mf.fit(case.levels, preset="auto" if method == "auto" else None, **options)
    p = model.predict(case.x_test)
    return p.mean, p.quantile(PROBABILITIES, noisy=True)


def grade(case, mean, quantiles):
    """CRPS is in units of the outputs' spread."""
    truth, z = case.z_test if case.y_test is None else case.y_test, case.z_test
    excess, shares = z - quantiles, PROBABILITIES[:, None]
    inside = ((quantiles[:99] <= z) & (z <= quantiles[::-1][:99])).mean(1)
    return {
        "error": np.mean((truth - mean) ** 2) / truth.var(),
        "crps": 2 * np.mean(np.maximum(shares * excess, (shares - 1) * excess)) / z.std(),
        "cover": inside[4],
        "iae": np.mean(np.abs(inside - (1 - 2 * PROBABILITIES[:99]))),
    }


def scored(method, make, seeds, **options):
    """One row for each design. A peer that fails on a design gets none."""
    rows = {}
    for seed in seeds:
        case = make(seed)
        try:
            rows[seed] = grade(case, *predicted(method, case, **options))
        except Exception as error:
            if method not in PEERS:
                raise
            print(f"{method} failed on seed {seed}: {error!r}")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("seed")


def ratios(name, make, scores):
    """Each design's CRPS, divided by that of each stored method."""
    theirs = STORED[STORED.family == name].pivot(index="seed", columns="method", values="crps")
    theirs = theirs.reindex(index=scores.index, columns=["plain", *PEERS])
    if missing := [*theirs.index[theirs.plain.isna()]]:
        theirs.loc[missing, "plain"] = scored("plain", make, missing).crps
    return theirs.rdiv(scores.crps, axis=0)


def family_row(scores, ratios):
    """Ratios are geometric means over designs. The best peer is this family's."""
    means = np.exp(np.log(ratios).mean())
    return {
        "crps/plain": means["plain"],
        "crps/best_peer": means[PEERS].max(),
        "crps/smt": means["smt_mfk"],
        "cover": scores.cover.mean(),
        "iae": scores.iae.median(),
        "worst/plain": ratios.plain.max(),
    }


def with_totals(table):
    totals = np.exp(np.log(table).mean())
    totals[["cover", "iae"]] = table[["cover", "iae"]].mean()
    totals["worst/plain"] = table["worst/plain"].max()
    return pd.concat([table, totals.to_frame("all").T])


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="suites or families; by default, all")
    parser.add_argument("--data", type=Path, help="the folder of the measured sets")
    parser.add_argument(
        "--method", default="auto", choices=["auto", "plain", *filter(vars(peers).get, PEERS)]
    )
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--without", nargs="+", default=[], choices=SWITCHED_OFF)
    parser.add_argument(
        "--save", type=Path, help="append the scores to this file, and compare none"
    )
    return parser.parse_args()


def main():
    args = arguments()
    warnings.simplefilter("ignore")
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    options, against_plain = {name: SWITCHED_OFF[name] for name in args.without}, []
    for suite, members in suites(args.data).items():
        rows = {}
        for name, make in members.items():
            if args.names and not {suite, name} & {*args.names}:
                continue
            scores = scored(args.method, make, seeds, **options)
            if args.save:
                labelled = pd.concat({(name, args.method): scores})
                labelled.to_csv(args.save, mode="a", header=False, float_format="%.5g")
                continue
            compared = ratios(name, make, scores)
            rows[name] = family_row(scores, compared)
            against_plain.extend(compared.plain)
        if rows:
            table = with_totals(pd.DataFrame(rows).T).rename_axis(columns=suite)
            print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
    if against_plain:
        worse = sum(ratio > 1.5 for ratio in against_plain)
        print(f"{worse} of {len(against_plain)} designs are over 1.5 times the plain model's CRPS.")


if __name__ == "__main__":
    main()
