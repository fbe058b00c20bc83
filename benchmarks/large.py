"""A large lowest level: scaling, the cost in accuracy, the choice of approximation, and SMT."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.baselines import peers
from benchmarks.isolation import isolated, show


def park(n, seed=0):
    """The same 40 high rows and test set, whatever the number of low rows."""
    case = cases.park(2, 40, seed)
    return case._replace(levels=[cases.park(n, 2, seed + 1000).levels[0], case.levels[1]])


def ours(n, approximation="auto", seeds=1, preset=None):
    import jaxmfgp as mf

    fit, rows = mf.fit, []
    for seed in range(seeds):
        case, start = park(n, seed), time.perf_counter()
        model = fit(case.levels, approximation=approximation, preset=preset)
        seconds, p = time.perf_counter() - start, model.predict(case.x_test)
        rows.append(
            {"seconds": seconds, **cases.scores(case, p.mean, p.variance, p.noise_variance)}
        )
    errors, covered = ([row[name] for row in rows] for name in ("error", "cover95"))
    return {
        "first_seconds": rows[0]["seconds"],
        "error": np.mean(errors),
        "cover95": np.mean(covered),
    }


def smt(n):
    peers.import_smt()
    case, start = park(n), time.perf_counter()
    predict = peers.smt_sparse(case.levels)
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "error": cases.scores(case, predict(case.x_test), 1.0, 0.0)["error"],
    }


def rough_field(n, scales):
    """A Gaussian field on the unit cube by random Fourier features, with noise of sd 0.1."""
    rng = np.random.default_rng(0)
    frequencies, phases = rng.normal(size=(3, 1000)) / np.vstack(scales), rng.uniform(0, 7, 1000)
    x = rng.random((n, 3))
    parts = [np.cos(part @ frequencies + phases).sum(1) for part in np.array_split(x, 50)]
    y = np.concatenate(parts) / np.sqrt(500)
    return x, y + 0.1 * rng.normal(size=n), y


def by_approximation(x, z, truth, approximation, preset=None):
    """The lowest level alone, with 500 rows held out."""
    import jaxmfgp as mf

    test, train = np.split(np.random.default_rng(0).permutation(len(z)), [500])
    start = time.perf_counter()
    model = mf.fit([(x[train], z[train])], approximation=approximation, preset=preset)
    return {
        "seconds": time.perf_counter() - start,
        "error": 1 - mf.metrics.q2(truth[test], model.predict_mean(x[test])),
        "by_neighbours": "nearest neighbours" in str(model),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["scaling", "exact", "choice", "smt"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sst", type=Path, help="the folder of the sea-surface data")
    args = parser.parse_args()
    for n in (600, 10**4, 10**5, 10**6) if "scaling" in args.parts else ():
        show(f"Park {n}/40, 5 designs", isolated(ours, n, "auto", 5))
    if "scaling" in args.parts:
        show("Park 1000000/40, 5 designs, preset", isolated(ours, 10**6, "auto", 5, "auto"))
    for approximation in ("exact", "inducing") if "exact" in args.parts else ():
        show(f"Park 5000/40, {approximation}", isolated(ours, 5000, approximation))
    if "choice" in args.parts:
        x, z = park(10**5).levels[0]
        fields = {"Park, 100000 rows": (x, z, cases.park_low(x))}
        for scales in ((0.2, 0.2, 0.05), (0.1, 0.1, 0.05)):
            fields[f"field {scales}, 100000 rows"] = rough_field(10**5, scales)
        if args.sst:
            x, z = cases.sst(args.sst).levels[0]
            fields["sea surface"] = (x, z, z)
        for name, field in fields.items():
            for approximation in ("inducing", "vecchia", "auto"):
                show(f"{name}, {approximation}", isolated(by_approximation, *field, approximation))
            show(f"{name}, preset", isolated(by_approximation, *field, "auto", "auto"))
    for n in (10**4, 10**5) if "smt" in args.parts else ():
        show(f"Park {n}/40, jaxmfgp", isolated(ours, n))
        show(f"Park {n}/40, SMT's SMFK", isolated(smt, n, limit=300))


if __name__ == "__main__":
    main()
